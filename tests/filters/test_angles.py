"""Entries that are angles: nothing may depend on where the circle is cut."""

import math

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_mean, doubles, randn, seeded
from tests.support.filters import ALL, CONSISTENT, KALMAN, PARTICLE, SMOOTHERS, build, each
from tests.support.models import custom, measurements

DEGREE = math.pi / 180


def turn(angle):
    return torch.atan2(angle.sin(), angle.cos())


def compass(heading, wraps=False, linear=(1,), bend=0.0):
    """A heading and its rate. With `wraps`, the model's own functions return wrapped angles."""
    cut = turn if wraps else lambda angle: angle

    def transition(x, step):
        angle, rate = x.split(1, -1)
        return torch.cat([cut(angle + rate), 0.9 * rate + bend * (angle - heading).sin()], -1)

    def observe(x, step):
        return cut(x[..., :1] + bend * (3 * (x[..., :1] - heading)).cos() - bend)

    return custom(
        transition,
        observe,
        [heading, 0.0],
        [0.04, 0.01],
        [0.01, 0.01],
        [0.04],
        linear=linear,
        blocks=[[0], [1]],
        state_angles=[0],
        observation_angles=[0],
    )


def assert_turned(near_cut, near_zero):
    assert (near_cut.mean[..., 0].abs() <= math.pi).all()
    assert_equal(turn(near_cut.mean[..., 0] - near_zero.mean[..., 0] - math.pi), 0.0, 1e-8)
    assert_equal(near_cut.mean[..., 1], near_zero.mean[..., 1], 1e-8)
    assert_equal(near_cut.cov, near_zero.cov, 1e-8)
    assert_equal(near_cut.log_likelihood, near_zero.log_likelihood, 1e-8)


def both_sides(call, **options):
    y = 0.2 * randn(3, 3, 1)
    return call(compass(math.pi, **options), turn(y + math.pi)), call(compass(0.0, **options), y)


@each([*KALMAN, *CONSISTENT, "AdaptiveDBF"])
def test_between_179_and_minus_179_degrees_lies_180(name):
    y = torch.full((40, 1, 1), -179 * DEGREE, dtype=torch.float64)
    out = build(name, compass(179 * DEGREE), 1000)(y, generator=seeded())
    assert_mean(turn(out.mean[:, 0, 0] - math.pi), 0.0)
    residual = torch.distributions.Normal(doubles(0.0), doubles(0.08).sqrt())
    assert_mean(out.log_likelihood, residual.log_prob(doubles(2 * DEGREE)))


@each(ALL)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"wraps": True, "bend": 0.5},
        {"linear": [0], "wraps": True},
    ],
    ids=str,
)
def test_half_a_turn_turns_the_estimate_and_nothing_else(name, options):
    def call(model, y):
        return build(name, model)(y, generator=seeded(), keep=["cov", "nis"])

    near_cut, near_zero = both_sides(call, **options)
    assert_turned(near_cut, near_zero)
    assert_equal(near_cut.nis, near_zero.nis, 1e-8)


@each(SMOOTHERS)
@pytest.mark.parametrize("wraps", [False, True])
def test_smoothers_cross_the_cut(name, wraps):
    assert_turned(
        *both_sides(lambda model, y: build(name, model).smooth(y, generator=seeded()), wraps=wraps)
    )


@each(PARTICLE)
def test_transport_averages_particles_across_the_cut(name):
    def call(model, y):
        resampler = mbf.Resampler(gradient="transport", iterations=5)
        return build(name, model, resampler=resampler)(y, generator=seeded())

    assert_turned(*both_sides(call, wraps=True))


@each(["EKF", "DBF", "SDBF"])
def test_iterations_cross_the_cut(name):
    def call(model, y):
        return getattr(mbf, name)(model, iterations=3)(y, generator=seeded())

    assert_turned(*both_sides(call, wraps=True, bend=0.5))


def test_simulated_angles_are_wrapped():
    y = measurements(compass(math.pi), runs=50)
    assert y.abs().max() <= math.pi
    assert y.min() < -3 < 3 < y.max()
