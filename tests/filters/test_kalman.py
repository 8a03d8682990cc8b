"""Kalman filters and smoothers against the exact posterior and against the textbook."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.distributions import MultivariateNormal

import torchmbf as mbf
from tests.support import exact
from tests.support.algorithm1 import Equations
from tests.support.checks import assert_equal, assert_same_result, doubles
from tests.support.models import Coupled, as_model, custom, measurements, random_cov, random_system

FILTERS = {
    "EKF": mbf.EKF,
    "iterated EKF": lambda model: mbf.EKF(model, iterations=3),
    "UKF": mbf.UKF,
    "narrow UKF": lambda model: mbf.UKF(model, alpha=0.1, kappa=1.0),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
each_size = pytest.mark.parametrize("sizes", [(1, 1), (3, 2), (2, 5), (14, 3), (3, 14), (17, 15)])


@each_filter
@each_size
def test_filter_and_smoother_are_exact_on_a_linear_model(make, sizes):
    system = random_system(*sizes)
    model = as_model(system)
    y = measurements(model)
    assert_same_result(make(model)(y), exact.filtered(system, y))
    assert_same_result(make(model).smooth(y), exact.smoothed(system, y))


@each_filter
@pytest.mark.parametrize("sizes", [(4, 2), (16, 14)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 2e-3)])
def test_they_stay_exact_with_singular_covariances_and_gaps(make, sizes, dtype, tolerance):
    system = random_system(*sizes)._replace(
        cov=random_cov(sizes[0], 7, rank=2), Q=random_cov(sizes[0], 8, rank=1)
    )
    model = as_model(system)
    y = measurements(model)
    y[0, 1], y[1, 2, ::2] = torch.nan, torch.nan
    model.to(dtype)
    assert_same_result(make(model)(y), exact.filtered(system, y), tolerance)
    assert_same_result(make(model).smooth(y), exact.smoothed(system, y), tolerance)


def test_nis_is_the_squared_innovation_in_its_own_deviations():
    system = random_system()
    y = measurements(as_model(system), runs=1)
    mean, cov = exact.joint_law(system, 4)
    lower = torch.linalg.cholesky(cov[12:, 12:])
    whitened = torch.linalg.solve(lower, y.flatten() - mean[12:])
    nis = mbf.EKF(as_model(system))(y, keep=["nis"]).nis
    assert_equal(nis[0], whitened.view(4, 2).square().sum(-1))


def linearised(function, mean, cov):
    slope = jacobian(function, mean)
    return function(mean), slope @ cov @ slope.T, cov @ slope.T


def unscented(function, mean, cov, alpha=0.8, beta=2.0, kappa=1.0):
    size = len(mean)
    spread = alpha**2 * (size + kappa)
    columns = torch.linalg.cholesky(spread * cov).T
    points = torch.cat([mean[None], mean + columns, mean - columns])
    weights = doubles([1 - size / spread] + [0.5 / spread] * (2 * size))
    centre = weights @ function(points)
    weights[0] += 1 - alpha**2 + beta
    deviations = function(points) - centre
    return centre, deviations.T * weights @ deviations, (points - mean).T * weights @ deviations


def textbook(model, ys, transform):
    """The filter and the Rauch-Tung-Striebel smoother, in covariance form."""
    mean, cov, total, beliefs, moves = model.initial_mean, model.initial_cov, 0, [], []
    for k, y in enumerate(ys):
        equations = Equations(model, k)
        expected, spread, cross = transform(equations.h, mean, cov)
        spread = spread + model.observation_cov
        total = total + MultivariateNormal(expected, spread).log_prob(y)
        gain = cross @ spread.inverse()
        beliefs.append((mean + gain @ (y - expected), cov - gain @ cross.T))
        mean, cov, cross = transform(equations.f, *beliefs[-1])
        cov = cov + model.process_cov
        moves.append((mean, cov, cross @ cov.inverse()))
    later = beliefs[-1:]
    for (mean, cov), (ahead, spread, gain) in zip(beliefs[-2::-1], moves[-2::-1], strict=True):
        shift, change = later[0][0] - ahead, later[0][1] - spread
        later.insert(0, (mean + gain @ shift, cov + gain @ change @ gain.T))
    stacked = [[torch.stack(x)[None] for x in zip(*b, strict=True)] for b in (beliefs, later)]
    return [exact.Posterior(*moments, total[None]) for moments in stacked]


@pytest.mark.parametrize(
    ("make", "transform"),
    [(mbf.EKF, linearised), (lambda model: mbf.UKF(model, alpha=0.8, kappa=1.0), unscented)],
    ids=["EKF", "UKF"],
)
def test_they_equal_the_textbook_on_a_nonlinear_model(make, transform):
    model = Coupled()
    y = measurements(model, runs=1)
    filtered, smoothed = textbook(model, y[0], transform)
    assert_same_result(make(model)(y), filtered)
    assert_same_result(make(model).smooth(y), smoothed)


def test_the_iterated_ekf_finds_the_posterior_mode():
    model = custom(lambda x, step: x, lambda x, step: x**3, [1.0], [1.0], [1.0], [0.1])
    mode = mbf.EKF(model, iterations=20)(doubles([[[8.0]]])).mean.item()
    assert (mode - 1) + 3 * mode**2 * (mode**3 - 8) / 0.1 == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda model: mbf.EKF(model, iterations=0), "iterations"),
        (lambda model: mbf.UKF(model, alpha=0.0), "alpha"),
        (lambda model: mbf.UKF(model, kappa=-4.0), "kappa"),
        (lambda model: mbf.UKF(model, beta=0.5), "beta"),
    ],
)
def test_impossible_settings_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make(Coupled())
