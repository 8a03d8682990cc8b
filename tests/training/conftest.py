import pytest
import torch

from torchmbf.models import LinearGaussian


@pytest.fixture
def runs():
    """Ten short runs of the default linear model, whose measurement variance is 1."""
    return LinearGaussian().double().simulate(10, 5, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def make_model():
    """The default linear model, learning a measurement variance that starts too high."""
    return lambda: LinearGaussian(observation_cov=[[9.0]]).double().learn("observation_cov")
