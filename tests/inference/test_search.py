"""The search on losses whose minimum is known in closed form, from any start and in any units."""

import math
import subprocess
import sys
from functools import partial

import pytest
import torch
from torch import nn

from torchmbf.inference.curvature import is_near_minimum
from torchmbf.inference.free_numbers import FreeNumbers
from torchmbf.inference.losses import Terms
from torchmbf.inference.minimizer import Minimizer
from torchmbf.inference.objective import Objective
from torchmbf.models import LinearGaussian

GROUPS, SIZE = 30, 4


def minimize(module, loss):
    """The end of a search, and whether it claims a minimum."""

    def score(truncate):
        yield Terms(loss(module).reshape(1), torch.tensor([100]))

    minimizer = Minimizer(Objective(FreeNumbers(module), score), smooth=True, warms_up=False)
    for _ in range(300):
        if (search := minimizer.step()).finished:
            return search, is_near_minimum(search.point, search.curvature)
    return search, False


def numbers(*start):
    module = nn.Module()
    module.x = nn.Parameter(torch.tensor(start, dtype=torch.float64))
    return module


def test_it_finds_the_end_of_rosenbrocks_valley():
    module = numbers(-1.2, 1.0)
    minimize(module, lambda m: 1e3 * (100 * (m.x[1] - m.x[0] ** 2) ** 2 + (1 - m.x[0]) ** 2))
    assert module.x.tolist() == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("errors", [(1e-5, 10.0), (1e-12, 1e12), (1e9, 1e9)])
def test_numbers_in_any_units_get_their_values_and_standard_errors(errors):
    errors, module = torch.tensor(errors, dtype=torch.float64), numbers(0.0, 0.0)
    target = errors * torch.tensor([30.0, -5.0])
    search, converged = minimize(module, lambda m: ((m.x - target) / errors).square().sum() / 2)
    assert converged
    assert ((module.x - target) / errors).abs().max() < 0.03
    torch.testing.assert_close(search.curvature.inverse.diagonal(), errors**2, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("start", "value"),
    [
        ((-60.0, 0.0), lambda x: x[0].exp()),
        ((-60.0, 0.0), lambda x: nn.functional.softplus(x[0])),
        ((300.0, 0.0), lambda x: 4 * x[0].sigmoid()),
        ((0.0, 0.0), lambda x: x[0] ** 2),
        ((0.0, 0.0), lambda x: x[0] * x[1]),
    ],
    ids=["exp", "softplus", "sigmoid", "square", "product"],
)
def test_a_plateau_or_a_saddle_of_the_users_own_making_is_left(start, value):
    module = numbers(*start)
    _, converged = minimize(module, lambda m: 50 * (value(m.x) - 2) ** 2)
    assert converged
    assert value(module.x).item() == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("form", "start"), [("bounded", 1 - 1e-7), ("positive", 1e-30), ("free", 1e12)]
)
def test_each_form_finds_its_way_back_from_where_it_is_clamped_or_too_coarse(form, start, dtype):
    model = LinearGaussian().to(dtype)
    model.register_constant("value", start, form)
    _, converged = minimize(model.learn("value"), lambda m: 50 * (1 + (m.value - 0.3) ** 2).log())
    assert converged
    assert model.value.item() == pytest.approx(0.3, abs=0.005)


def test_a_valley_too_flat_for_the_hessian_is_followed():
    def loss(m):
        return (m.x[0] - m.x[1]) ** 2 / 2 + (1e-8 * m.x.sum() - 9) ** 2 / 2

    search, converged = minimize(numbers(0.0, 0.0), loss)
    assert converged
    assert search.point.loss < 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_likelihood_without_a_maximum_does_not_converge(dtype):
    model = LinearGaussian().to(dtype).learn("observation_cov")
    _, converged = minimize(model, lambda m: 50 * m.observation_cov.log().sum())
    assert not converged


def groups(size, spread):
    """Draws around group means, which in turn are drawn around 3 and are correlated."""
    source = torch.Generator().manual_seed(1)
    between = torch.tensor([[1.5, -1.3], [0.0, 1.0]])[:size, :size] * spread
    means = torch.randn(GROUPS, 1, size, generator=source) @ between
    y = (torch.randn(GROUPS, SIZE, size, generator=source) + means + 3).double()
    return y if spread else y - 0.5 * (y.mean(1, keepdim=True) - 3)


def group_loss(y, mean, between, within):
    """The negative log-likelihood of that model, from square-root factors of both covariances."""

    def gaussian(root, residuals, count):
        lower = torch.linalg.qr(root.T).R.T
        whitened = torch.linalg.solve_triangular(lower, residuals.T, upper=False)
        return count * lower.diagonal().abs().log().sum() + whitened.square().sum() / 2

    scatter = (y - y.mean(1, keepdim=True)).flatten(0, 1)
    of_means = torch.cat([between, within / math.sqrt(SIZE)], 1)
    inner = gaussian(within, scatter, GROUPS * (SIZE - 1))
    return inner + gaussian(of_means, y.mean(1) - mean, GROUPS)


def model_loss(y, model):
    roots = map(model.covariance_root, ("process_cov", "observation_cov"))
    return group_loss(y, model.initial_mean, *roots)


def fit_groups(y, between, within):
    eye = torch.eye(y.shape[-1], dtype=y.dtype)
    model = LinearGaussian(eye, eye, between * eye, within * eye, 0 * eye[0], eye)
    model.learn("initial_mean", "process_cov", "observation_cov")
    return minimize(model, partial(model_loss, y))


def least_group_loss(y):
    """By the analysis of variance, which holds where the groups' covariance is positive."""
    within = (y - y.mean(1, keepdim=True)).flatten(0, 1)
    within = within.T @ within / (GROUPS * (SIZE - 1))
    between = torch.atleast_2d(y.mean(1).T.cov(correction=0)) - within / SIZE
    return group_loss(y, y.mean((0, 1)), *map(torch.linalg.cholesky, (between, within))).item()


STARTS = [
    (1, 1e-12, 1),
    (1, 1, 1e-12),
    (1, 1e-24, 1e-24),
    (1, 1e20, 1e-8),
    (1e9, 1, 1),
    (1e-9, 1, 1),
    (1e9, 1e18, 1e18),
]


@pytest.mark.parametrize(
    ("size", "dtype"),
    [
        (1, torch.float32),
        pytest.param(1, torch.float64, marks=pytest.mark.exhaustive),
        pytest.param(2, torch.float32, marks=pytest.mark.exhaustive),
        pytest.param(2, torch.float64, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.parametrize(("unit", "between", "within"), STARTS)
def test_covariances_are_found_from_any_start_in_any_unit(unit, between, within, size, dtype):
    y = unit * groups(size, spread=1)
    search, converged = fit_groups(y.to(dtype), between, within)
    assert converged
    assert search.point.loss == pytest.approx(least_group_loss(y), abs=0.02)


def test_a_nearly_singular_covariance_with_the_wrong_correlation_is_left():
    y, eye = groups(2, spread=1), torch.eye(2, dtype=torch.float64)
    start = torch.tensor([[1e-20, (1 - 1e-9) * 1e-10], [(1 - 1e-9) * 1e-10, 1.0]], dtype=eye.dtype)
    model = LinearGaussian(eye, eye, start, eye, y.mean((0, 1)), eye)
    model.learn("process_cov", "observation_cov")
    search, converged = minimize(model, partial(model_loss, y))
    assert converged
    assert search.point.loss == pytest.approx(least_group_loss(y), abs=0.02)


def test_a_covariance_that_was_given_as_a_parameter_leaves_its_plateau_too():
    y, one = groups(1, spread=1), torch.ones(1, 1, dtype=torch.float64)
    model = LinearGaussian(one, one, nn.Parameter(1e-20 * one), one, y.mean((0, 1)), one)
    search, converged = minimize(model.learn("observation_cov"), partial(model_loss, y))
    assert converged
    assert model_loss(y, model).item() == search.point.loss
    assert search.point.loss == pytest.approx(least_group_loss(y), abs=0.02)


@pytest.mark.parametrize("between", [1e-20, 1.0, 1e10])
def test_a_variance_whose_best_value_is_zero_converges_too(between):
    y = groups(1, spread=0)
    std = y.std(correction=0).view(1, 1)
    search, converged = fit_groups(y, between, 1.0)
    assert converged
    least = group_loss(y, y.mean(), 0 * std, std).item()
    assert search.point.loss == pytest.approx(least, abs=0.02)


def test_inference_loads_no_lightning():
    program = (
        "import importlib, pkgutil, sys, torchmbf.inference as package\n"
        "for module in pkgutil.walk_packages(package.__path__, 'torchmbf.inference.'):\n"
        "    importlib.import_module(module.name)\n"
        "assert 'torchmbf.inference.minimizer' in sys.modules\n"
        "print([name for name in sys.modules if 'lightning' in name])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
