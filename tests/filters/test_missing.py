"""Measurements that are missing, and runs that end early."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_finite_gradients,
    assert_mean,
    assert_same_result,
    assert_sound,
    doubles,
    seeded,
)
from tests.support.filters import ALL, CONSISTENT, KALMAN, SMOOTHERS, build, each, run, smooth
from tests.support.models import Coupled, as_model, custom, measurements, random_system


@each(ALL)
@pytest.mark.parametrize("gaps", [[0, 2], [0, 1, 2, 3]], ids=str)
def test_a_step_with_no_measurement_adds_nothing_to_the_likelihood(name, gaps):
    model = Coupled()
    y = measurements(model)
    y[0, gaps] = torch.nan
    out = run(name, model, y)
    assert_sound(out)
    assert_equal(out.step_log_likelihood[0, gaps], 0.0)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum(), model)


@each([*KALMAN, *CONSISTENT, "MPF", "AdaptiveDBF"])
def test_with_no_measurement_the_estimate_is_the_prediction(name):
    system = random_system()
    y = torch.full((40, 3, 2), torch.nan)
    out, prediction = run(name, as_model(system), y, 1000), exact.filtered(system, y[:1])
    assert_mean(out.mean, prediction.mean[0])
    assert_mean(out.cov, prediction.cov[0])


@each(ALL)
@pytest.mark.parametrize("kept", [[0], [1, 2]], ids=str)
def test_missing_entries_with_correlated_noise_equal_the_reduced_model(name, kept):
    system = random_system(3, 3)
    whole = as_model(system).learn("observation_cov", "observation_matrix")
    reduced = as_model(system._replace(H=system.H[kept], R=system.R[kept][:, kept]))
    y = measurements(reduced)
    padded = torch.full((2, 4, 3), torch.nan, dtype=torch.float64)
    padded[..., kept] = y
    out, expected = (run(name, *x, keep=["cov", "nis"]) for x in [(whole, padded), (reduced, y)])
    assert_same_result(out, expected)
    assert_equal(out.nis, expected.nis)
    assert_finite_gradients(out.log_likelihood.sum(), whole)


@each(ALL)
def test_gaps_among_many_measurement_entries_equal_the_reduced_model(name):
    system = random_system(2, 16)
    reduced = as_model(system._replace(H=system.H[1::2], R=system.R[1::2, 1::2]))
    y = measurements(as_model(system), steps=2)
    y[..., ::2] = torch.nan
    assert_same_result(run(name, as_model(system), y), run(name, reduced, y[..., 1::2]))


@each(ALL)
def test_one_run_s_gaps_leave_the_others_unchanged(name):
    y = measurements(Coupled())
    complete = run(name, Coupled(), y)
    y[0, 1:3, :2] = torch.nan
    out = run(name, Coupled(), y)
    assert_equal(out.mean[1], complete.mean[1])
    assert_equal(out.log_likelihood[1], complete.log_likelihood[1])


@each(ALL)
def test_runs_of_unequal_length_equal_separate_calls(name):
    y, lengths = measurements(Coupled(), runs=3, steps=5), [3, 5, 1]
    times = doubles([0.0, 0.5, 0.7, 2.0, 2.1]).repeat(3, 1)
    padded, padded_times = y.clone(), times.clone()
    padded[0, 3:], padded[2, 1:], padded_times[0, 3:] = torch.inf, 1e30, torch.nan
    out = run(name, Coupled(), padded, times=padded_times, lengths=torch.tensor(lengths))
    for index, length in enumerate(lengths):
        alone = run(name, Coupled(), y[:, :length], times=times[:, :length])
        assert_equal(out.mean[index, :length], alone.mean[index])
        assert_equal(out.cov[index, :length], alone.cov[index])
        assert_equal(out.log_likelihood[index], alone.log_likelihood[index])
        assert (out.mean[index, length:] == out.mean[index, length - 1]).all()


@each(KALMAN)
def test_smoothing_runs_of_unequal_length_equals_separate_calls(name):
    y = measurements(Coupled(), steps=5)
    out, alone = smooth(name, Coupled(), y, lengths=[3, 5]), smooth(name, Coupled(), y[:1, :3])
    assert_equal(out.mean[:1, :3], alone.mean)
    assert_equal(out.cov[:1, :3], alone.cov)
    assert_equal(out.mean[1:], smooth(name, Coupled(), y[1:]).mean)


def test_backward_simulation_starts_each_run_at_its_own_end():
    system = random_system()
    y = measurements(as_model(system), runs=1)
    out = smooth("BootstrapPF", as_model(system), y.expand(24, -1, -1), 200, lengths=[2] * 24)
    assert_mean(out.mean[:, :2], exact.smoothed(system, y[:, :2]).mean[0])


@each(SMOOTHERS)
def test_a_single_step_can_be_smoothed(name):
    out = smooth(name, Coupled(), measurements(Coupled(), steps=1))
    assert_sound(out)
    assert out.mean.shape == (2, 1, 4)


@each(ALL)
def test_a_model_that_is_undefined_past_a_run_s_end_does_no_harm(name):
    """The first run ends at step 2, and its move would overflow from step 3 on."""
    rate = torch.nn.Parameter(doubles(0.9))

    def transition(x, step):
        return rate * x * (step.control * (step.index > 2)).exp()

    model = custom(
        transition, lambda x, step: x, [0.0, 0.0], [1.0, 1.0], [1.0, 1.0], [1.0, 1.0], linear=[1]
    )
    model.rate = rate
    controls = torch.zeros(2, 6, 1)
    controls[0, 2:] = 1e3
    out = run(name, model, torch.ones(2, 6, 2), controls=controls, lengths=[3, 6])
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum(), model)


@each(CONSISTENT)
def test_a_gap_adds_nothing_to_the_likelihood_when_weights_are_carried_over(name):
    y = measurements(Coupled())
    y[:, 2] = torch.nan
    pf = build(name, Coupled(), resampler=mbf.Resampler(threshold=0.2))
    assert_equal(pf(y, generator=seeded()).step_log_likelihood[:, 2], 0.0)
