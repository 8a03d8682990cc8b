"""Iterated smoothing against a batch optimiser."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_same_result, doubles, no_warning, seeded
from tests.support.filters import build
from tests.support.models import custom, measurements


def swing(x, step):
    return torch.stack([x[..., 0] + 0.3 * x[..., 1], x[..., 1] - x[..., 0].sin()], -1)


def sight(x, step):
    return torch.stack([x[..., 0].sin(), x[..., 0] + 0.2 * x[..., 1] ** 2], -1)


MODEL = custom(swing, sight, [0.8, 0.0], [0.3, 0.3], [0.01, 0.04], [0.04, 0.09])
Y = measurements(MODEL, runs=2, steps=6)
Y[0, 2, 0], Y[0, 4, 1] = torch.nan, Y[0, 4, 1] + 1.5


def residuals(path, y, weights):
    x = path.view(-1, 2)
    misses = (y.nan_to_num() - sight(x, None)) / doubles([0.2, 0.3]) * weights.sqrt()
    moves = (x[1:] - swing(x[:-1], None)) / doubles([0.1, 0.2])
    return torch.cat([(x[0] - doubles([0.8, 0.0])) / 0.3**0.5, moves.flatten(), misses.flatten()])


def jacobian(path, *data):
    return torch.func.jacfwd(residuals)(path, *data)


@pytest.mark.parametrize(
    ("name", "rule"),
    [("EKF", None), ("UKF", mbf.Huber()), ("EKF", mbf.Gate(2.0)), ("AdaptiveDBF", None)],
)
def test_iterations_reach_the_most_probable_path(name, rule):
    out = build(name, MODEL, outliers=rule).smooth(Y[:1], generator=seeded(), iterations=14)
    weights = (Y[0] == Y[0]).double() if rule is None else out.observation_weights[0].nan_to_num()
    assert rule is None or weights[4, 1] < 1

    def function(path):
        return residuals(doubles(path), Y[0], weights).numpy()

    best = doubles(least_squares(function, np.zeros(12), "3-point", xtol=1e-14, ftol=None).x)
    slopes = jacobian(best, Y[0], weights)
    cov = (slopes.T @ slopes).inverse().view(6, 2, 6, 2).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    assert_equal(out.mean[0], best.view(6, 2), 1e-6)
    assert_equal(out.cov[0], cov, 1e-6)


def test_an_iteration_is_one_gauss_newton_step_on_each_runs_own_length():
    first, second = (mbf.EKF(MODEL).smooth(Y, lengths=[6, 4], iterations=n) for n in (1, 2))
    for run, length in enumerate([6, 4]):
        path, y = first.mean[run, :length].flatten(), Y[run, :length]
        data = (y, (y == y).double())
        step = torch.linalg.pinv(jacobian(path, *data)) @ residuals(path, *data)
        assert step.abs().max() > 1e-3
        assert_equal(second.mean[run, :length].flatten(), path - step)
    assert_equal(second.log_likelihood, first.log_likelihood)


def test_iterations_cross_the_cut_of_an_angle():
    def smoothed(start):
        functions = (lambda x, step: x + 0.1 * (2 * x).sin(), lambda x, step: x)
        angles = {"state_angles": [0], "observation_angles": [0]}
        model = custom(*functions, [start], [0.1], [0.05], [0.1], **angles)
        y = doubles([0.2, -0.3, 0.3, -0.2]).view(1, 4, 1) + start
        return mbf.EKF(model).smooth(y, iterations=3).mean

    assert_equal(smoothed(math.pi).sin(), -smoothed(0.0).sin())


def test_gradients_pass_through_the_points_of_linearisation():
    def results(y):
        out = mbf.EKF(MODEL).smooth(y, iterations=2)
        return out.mean, out.cov

    assert torch.autograd.gradcheck(results, Y[1:, :3].clone().requires_grad_(), fast_mode=True)


@pytest.mark.exhaustive
def test_iterations_run_fused():
    with no_warning():
        found = mbf.EKF(MODEL).compile().smooth(Y, lengths=[6, 4], iterations=3)
    assert_same_result(found, mbf.EKF(MODEL).smooth(Y, lengths=[6, 4], iterations=3))


def test_what_cannot_be_iterated_is_refused():
    with pytest.raises(ValueError, match="iterations"):
        mbf.EKF(MODEL).smooth(Y, iterations=0)
    for name in ("IMM", "EnKF"):
        with pytest.raises(ValueError, match=f"which {name} is not meant for"):
            build(name, MODEL).smooth(Y, iterations=2)
    with pytest.raises(ValueError, match="likelihood of its own"):
        mbf.BootstrapPF(mbf.models.StochasticVolatility()).smooth(Y[..., :1], iterations=2)
