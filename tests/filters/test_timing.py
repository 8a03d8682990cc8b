"""Which step a time, a control or a noise level belongs to."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_mean, assert_same_result, doubles, seeded
from tests.support.filters import ALL, CONSISTENT, KALMAN, each, run, smooth
from tests.support.models import custom, measurements, random_system

BASE = random_system(2, 2)
TIMES = doubles([3.0, 3.5, 5.5, 5.5, 6.5])
DT = doubles([0.5, 2.0, 0.0, 1.0, 1.0])
IMPULSE = doubles([0.0, 4.0, 0.0, 0.0, 0.0])[None, :, None]


def varying():
    """A linear model in which everything changes from step to step, and its exact twin."""
    model = custom(
        lambda x, step: x @ BASE.F.T * (1 - 0.25 * step.index) + step.control * step.dt,
        lambda x, step: x @ BASE.H.T + 0.1 * step.time,
        BASE.mean,
        BASE.cov,
        BASE.Q,
        BASE.R,
        {
            "process_noise": lambda self, x, step: self.process_cov * (0.5 + step.dt[..., None]),
            "observation_noise": lambda self, step: self.observation_cov * (1 + step.index),
        },
        linear=[1],
    )
    index = torch.arange(5)[:, None, None]
    return model, BASE._replace(
        F=BASE.F * (1 - 0.25 * index),
        Q=BASE.Q * (0.5 + DT[:, None, None]),
        R=BASE.R * (1 + index),
        drive=IMPULSE[0] * DT[:, None],
        offset=0.1 * TIMES[:, None],
    )


def inputs(runs):
    return {"times": TIMES, "controls": IMPULSE.expand(runs, -1, -1)}


def test_simulation_follows_the_joint_law():
    model, system = varying()
    data = model.simulate(20_000, generator=seeded(), **inputs(20_000))
    mean, cov = exact.joint_law(system, 5)
    deviations = torch.cat([data.states.flatten(1), data.observations.flatten(1)], 1) - mean
    assert_mean(deviations, 0.0)
    assert_mean(deviations[:, None] * deviations[..., None], cov)


@each([*KALMAN, "AdaptiveDBF"])
def test_filters_equal_the_joint_posterior(name):
    model, system = varying()
    y = measurements(model, steps=5, **inputs(2))
    assert_same_result(run(name, model, y, **inputs(2)), exact.filtered(system, y))


@each(KALMAN)
def test_smoothers_equal_the_joint_posterior(name):
    model, system = varying()
    y = measurements(model, steps=5, **inputs(2))
    assert_same_result(smooth(name, model, y, **inputs(2)), exact.smoothed(system, y))


@pytest.mark.parametrize(
    ("name", "call", "oracle", "particles"),
    [
        *[(name, run, exact.filtered, 1000) for name in (*CONSISTENT, "MPF")],
        ("BootstrapPF", smooth, exact.smoothed, 250),
    ],
)
def test_particle_methods_converge_to_the_joint_posterior(name, call, oracle, particles):
    model, system = varying()
    y = measurements(model, runs=1, steps=5, **inputs(1))
    out = call(name, model, y.expand(24, -1, -1), particles, **inputs(24))
    assert_mean(out.mean, oracle(system, y).mean[0])
    assert_mean(out.cov, oracle(system, y).cov[0])


@each(ALL)
def test_known_inputs_shift_the_estimate_by_exactly_their_own_effect(name):
    model, system = varying()
    y, times = measurements(model, steps=5, **inputs(2)), torch.stack([TIMES, TIMES])
    quiet = system._replace(drive=0.0, offset=0.1 * (TIMES[:, None] + 7))
    effect = exact.joint_law(system, 5)[0] - exact.joint_law(quiet, 5)[0]
    on_states, on_measurements = effect.view(2, 5, 2)
    driven = run(name, model, y, **inputs(2))
    out = run(name, model, y - on_measurements, times=times + 7, controls=torch.zeros(2, 5, 1))
    assert_equal(driven.mean, out.mean + on_states)
    assert_equal(driven.log_likelihood, out.log_likelihood)


@each(ALL)
def test_each_run_has_its_own_times_controls_and_prior(name):
    model, _ = varying()
    y = measurements(model, steps=5, **inputs(2))
    own = {
        "times": torch.stack([TIMES, 2 * TIMES]),
        "controls": torch.cat([IMPULSE, IMPULSE.roll(2, 1)]),
        "initial_mean": doubles([[0.0, 1.0], [2.0, -1.0]]),
    }
    out = run(name, model, y, **own)
    for index in range(2):
        same = run(name, model, y, **{key: value[[index] * 2] for key, value in own.items()})
        assert_equal(out.mean[index], same.mean[index])
    model.initial_mean.data = own["initial_mean"][1]
    assert_equal(out.mean[1], run(name, model, y, **own | {"initial_mean": None}).mean[1])


def test_unix_times_keep_their_intervals_in_float32():
    model = mbf.models.DampedAgent()
    y, times = measurements(model), doubles([0.0, 0.05, 0.2, 0.25])
    assert_same_result(
        run("EKF", model, y, times=times + 1.7e9), run("EKF", model, y, times=times), 1e-4
    )


def test_without_times_the_model_s_own_interval_is_used():
    model = custom(
        lambda x, step: x + step.dt,
        lambda x, step: x * step.time,
        [1.0],
        [0.0],
        [0.0],
        [0.0],
        dt=0.25,
    )
    data = model.simulate(1, 3)
    assert_equal(data.states.flatten(), [1.0, 1.25, 1.5])
    assert_equal(data.observations.flatten(), [0.0, 0.25 * 1.25, 0.5 * 1.5])


def restless():
    """The noise of both entries grows with the nonlinear one, which is the first."""

    def process_noise(self, x, step):
        return self.process_cov * (0.2 + x[..., :1, None].square())

    return custom(
        lambda x, step: x @ BASE.F.T,
        lambda x, step: x @ BASE.H.T,
        [1.5, 0.0],
        BASE.cov,
        BASE.Q,
        BASE.R,
        {"process_noise": process_noise},
        linear=[1],
    )


@each([*CONSISTENT, "MPF"])
def test_noise_that_depends_on_the_state_is_averaged_over_it(name):
    out = run(name, restless(), torch.full((40, 2, 2), torch.nan), 1000)
    expected = BASE.F @ BASE.cov @ BASE.F.T + BASE.Q * (0.2 + 1.5**2 + BASE.cov[0, 0])
    assert_mean(out.cov[:, 1], expected)


@each(ALL)
def test_noise_that_depends_on_a_known_state_equals_that_constant_noise(name):
    def make(methods, process):
        moments = [1.5, 0.0], [0.0, 1.0], process, BASE.R
        return custom(lambda x, step: x, lambda x, step: x, *moments, methods, linear=[1])

    methods = {"process_noise": lambda self, x, step: self.process_cov * x[..., :1, None] ** 2}
    dependent, constant = make(methods, [0.0, 1.0]), make(None, [0.0, 2.25])
    y = measurements(constant)
    assert_equal(measurements(dependent), y)
    assert_same_result(run(name, dependent, y), run(name, constant, y))
