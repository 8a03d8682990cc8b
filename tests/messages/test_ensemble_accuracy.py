"""The ensemble updates under a vague prior, against the joint Gaussian in 120 digits."""

import pytest
import torch

from tests.support import hard_systems, precise
from tests.support.checks import randn
from torchmbf.messages import ensemble
from torchmbf.messages.gaussian import Gaussian


@pytest.mark.parametrize("rank", [4, 12, 13, 30])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("local", [False, True])
def test_the_error_grows_with_the_ratio_of_deviations_and_not_its_square(rank, dtype, local):
    eps, eye = torch.finfo(dtype).eps, torch.eye(3).double()
    ratio = eps**-0.5
    root, readings = (ratio * randn(3, rank)).to(dtype), randn(1, 2, seed=1).to(dtype)
    roots = precise.Roots(0 * eye[0], root, eye, eye, eye[:2], eye[:2, :2])
    exact = precise.moments(roots, readings).filtered

    given = (
        Gaussian(root.new_zeros(1, 1, 3), root[None, None]),
        root[None, None, :2],
        readings[None],
    )
    if local:
        nearby = torch.arange(2).expand(3, 2)
        found = ensemble.transform_locally(*given, nearby, torch.ones(3, 2).double())[0]
    else:
        found = ensemble.transform(*given)[0]
    moments = found.mean[0], found.cov[0], exact.log_likelihood
    assert hard_systems.error("vague", moments, exact) < 30 * eps * ratio
