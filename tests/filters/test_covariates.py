"""Covariates: each reading brings its own row of the measurement matrix, and its variance."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_mean, no_warning, randn, seeded
from tests.support.filters import ALL, KALMAN, build, each
from tests.support.models import custom, random_system

SYSTEM = random_system(2, 3)


def slots(read=lambda step: step.covariates):
    def observe(x, step):
        return (read(step)[..., :2] * x[..., None, :]).sum(-1)

    methods = {"observation_noise": lambda self, step: read(step)[..., 2].diag_embed()}
    given = (SYSTEM.mean, SYSTEM.cov, SYSTEM.Q, SYSTEM.R, methods)
    return custom(lambda x, step: x @ SYSTEM.F.T.to(x), observe, *given, linear=[0])


def recording():
    y, covariates = randn(2, 4, 3), randn(2, 4, 3, 3, seed=1)
    covariates[..., 2] = covariates[..., 2].exp()
    y[0, 0, 1:] = y[1, 2] = torch.nan
    return y, covariates.masked_fill(y.isnan()[..., None], torch.nan)


def system_of(covariates):
    covariates = covariates.nan_to_num(7)
    return SYSTEM._replace(H=covariates[..., :2], R=covariates[..., 2].diag_embed())


@each(KALMAN)
def test_smoothing_is_exact(name):
    y, covariates = recording()
    out = build(name, slots()).smooth(y, covariates=covariates, lengths=[4, 3])
    for run, length in enumerate([4, 3]):
        right = exact.smoothed(system_of(covariates[run, :length]), y[run, None, :length])
        assert_equal(out.mean[run, :length], right.mean[0])
        assert_equal(out.cov[run, :length], right.cov[0])
        assert_equal(out.log_likelihood[run], right.log_likelihood[0])


@each(ALL)
@torch.no_grad()
def test_covariates_act_as_the_same_numbers_in_the_controls(name):
    y, covariates = (x[:, :2] for x in recording())
    packed = build(name, slots(lambda step: step.control.unflatten(-1, (3, 3))))
    right = packed(y, controls=covariates.nan_to_num(1).flatten(2), generator=seeded())
    with no_warning():
        out = build(name, slots())(y, covariates=covariates, generator=seeded())
    assert_equal(out.mean, right.mean)


def test_gradients_reach_the_covariates_and_are_zero_for_missing_readings():
    (y, covariates), ekf = recording(), mbf.EKF(slots())
    covariates.requires_grad_()
    found = ekf(y, covariates=covariates).log_likelihood[0]
    right = exact.smoothed(system_of(covariates[0]), y[:1]).log_likelihood[0]
    assert_equal(*(torch.autograd.grad(x, covariates)[0] for x in (found, right)))


@torch.no_grad()
def test_a_compiled_stream_equals_the_sequence_and_marks_a_lacking_covariate():
    (y, covariates), ekf = recording(), mbf.EKF(slots())
    whole, state = ekf(y, covariates=covariates), ekf.compile().init(2)
    covariates[1, 3, 0, 2] = torch.nan
    with no_warning():
        for k in range(4):
            state, estimate = ekf.update(state, y[:, k], covariates=covariates[:, k])
            state = ekf.predict(state)
            assert_equal(estimate.mean[0], whole.mean[0, k])
    assert estimate.failed.tolist() == [False, True]


def test_a_forecast_is_of_the_readings_whose_covariates_are_given():
    y, covariates = recording()
    future = mbf.EKF(slots()).forecast(y[:, :2], 2, covariates=covariates)
    right = (covariates[:, 2:, :, :2] * future.mean[:, :, None]).sum(-1)
    torch.testing.assert_close(future.observation_mean, right, equal_nan=True)


def test_a_simulation_has_the_readings_whose_covariates_are_given():
    y, covariates = recording()
    data = slots().simulate(2000, covariates=covariates.repeat(1000, 1, 1, 1), generator=seeded())
    assert torch.equal(data.observations[:2].isnan(), y.isnan())
    errors = data.observations[::2, 1] - data.states[::2, 1] @ covariates[0, 1, :, :2].T
    assert_mean(errors.square(), covariates[0, 1, :, 2])


def test_a_step_with_covariates_still_unpacks_into_four():
    def read(step):
        _index, _time, dt, _control = step
        return step._replace(dt=2 * dt).covariates

    y, covariates = recording()
    out = mbf.UKF(slots(read))(y, covariates=covariates)
    assert_equal(out.mean, mbf.UKF(slots())(y, covariates=covariates).mean)


def test_bad_covariates_are_refused():
    (y, covariates), ekf = recording(), mbf.EKF(slots())
    with pytest.raises(ValueError, match="if it needs covariates, pass covariates="):
        ekf(y)
    with pytest.raises(ValueError, match=r"shape \[runs=2, steps=4, measurements=3, values\]"):
        ekf(y, covariates=covariates[..., 0])
    with pytest.raises(ValueError, match=r"covariates\[0, 0, 1, 0\] is not finite"):
        ekf(y.nan_to_num(), covariates=covariates)
    with pytest.raises(ValueError, match=r"covariates\[0, 1, 0\] is not finite"):
        ekf.step(ekf.init(2), y[:, 1], covariates=covariates[:, 0])
