"""What version 0.1 pickled, and its import paths, still work."""

import importlib
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_same_result, seeded
from tests.support.filters import ALL


def released():
    """Filters that version 0.1 saved with `torch.save`, each with a call's inputs and result."""
    return torch.load(Path(__file__).parent / "fixtures" / "release_0_1.pt", weights_only=False)


def test_pickled_filters_give_the_results_that_they_gave():
    saved = released()
    newer = {"EnKF", "IMM", "GuidedPF", "AdaptiveMBF"}
    assert {type(chosen).__name__ for chosen, _, _ in saved} == set(ALL) - newer
    for chosen, inputs, result in saved:
        assert_same_result(chosen(**inputs, generator=seeded()), result, 1e-7)


def test_pickled_models_can_be_converted_and_keep_learning():
    chosen, inputs, _ = released()[0]
    chosen.float()(**inputs).log_likelihood.sum().backward()
    assert set(chosen.model.learned()) == {"drag", "process_cov"}
    assert all(p.grad.any() for p in chosen.parameters() if p.requires_grad)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("agent", "DampedAgent"),
        ("linear_gaussian", "LinearGaussian"),
        ("mixed_growth", "MixedGrowth"),
        ("rss", "RssTracking"),
        ("sensor_network", "SensorNetwork"),
        ("terrain", "TerrainNavigation"),
        ("volatility", "StochasticVolatility"),
    ],
)
def test_built_in_models_keep_their_import_paths(module, name):
    wanted = getattr(mbf.models, name)
    assert getattr(importlib.import_module(f"torchmbf.models.{module}"), name) is wanted
    assert getattr(getattr(mbf.models, module), name) is wanted
