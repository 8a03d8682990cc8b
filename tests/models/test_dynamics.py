"""Differential equations, and noise in the controls, against closed forms and SciPy."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_sound, doubles, no_warning, randn, seeded
from tests.support.filters import ALL, KALMAN, build, each
from tests.support.models import custom
from torchmbf.models import control_noise, integrate, integrate_noise

DENSITY = doubles([[0, 0], [0, 0.3]])
TIMES = doubles([0, 0.1, 0.1, 2.0])


def step_of(dt, control=None):
    dt = doubles(dt).view(-1, 1, 1)
    return mbf.Step(torch.tensor(0), torch.ones_like(dt), dt, control)


def pushed(x, step):
    return torch.cat([x[..., 1:], step.control.expand_as(x[..., 1:])], -1)


def cart(control_cov=0.5):
    def transition(x, step):
        return integrate(pushed, x, step, substeps=1)

    def noise(self, x, step):
        white = integrate_noise(pushed, x, step, self.process_cov, substeps=1)
        return white + control_noise(transition, x, step, control_cov * x.new_ones(1, 1))

    given = ([0, 1], [1, 1], DENSITY, [0.2], {"process_noise": noise})
    return custom(transition, lambda x, step: x[..., :1], *given, linear=[1])


def exact_cart(controls, control_cov):
    dt = torch.cat([TIMES.diff(), doubles([1])])[:, None, None]
    push = torch.cat([dt**2 / 2, dt], 1)
    white = 0.3 * dt ** doubles([[3, 2], [2, 1]]) / doubles([[3, 2], [2, 1]])
    eye = torch.eye(2, dtype=torch.float64)
    moves, noise = eye + dt * doubles([[0, 1], [0, 0]]), white + control_cov * push @ push.mT
    return exact.System(
        doubles([0, 1]), eye, moves, noise, eye[:1], doubles([[0.2]]), push[..., 0] * controls
    )


@each(KALMAN)
def test_uneven_intervals_give_the_exact_posterior_and_its_gradient(name):
    y, controls, cov = randn(1, 4, 1), randn(1, 4, 1, seed=1), doubles(0.5).requires_grad_()
    out = build(name, cart(cov)).smooth(y, times=TIMES, controls=controls)
    right = exact.smoothed(exact_cart(controls[0], cov), y)
    assert_equal(out.mean, right.mean)
    assert_equal(out.cov, right.cov)
    assert_equal(*(torch.autograd.grad(x.log_likelihood.sum(), cov)[0] for x in (out, right)))


@each(ALL[2:])
@torch.no_grad()
def test_every_filter_takes_such_a_model(name):
    inputs = {"times": TIMES[:2], "controls": randn(2, 2, 1), "generator": seeded()}
    y = cart().simulate(2, **inputs).observations
    chosen = build(name, cart())
    with no_warning():
        assert_sound(chosen(y, **inputs))


def test_a_forced_pendulum_converges_to_scipys_solution_at_the_stated_orders():
    def derivative(x, step):
        return torch.cat([x[..., 1:], step.time.cos() - 4 * x[..., :1].sin()], -1)

    def moments(time, values):
        slope, cov = np.array([[0, 1], [-4 * np.cos(values[0]), 0]]), values[2:].reshape(2, 2)
        growth = slope @ cov + cov @ slope.T + DENSITY.numpy()
        return [values[1], np.cos(time) - 4 * np.sin(values[0]), *growth.flat]

    right = doubles(
        solve_ivp(moments, (1, 1.8), [1, 0.5] + [0] * 4, rtol=1e-12, atol=1e-13).y[:, -1]
    )
    given = (derivative, doubles([[[1, 0.5]]]), step_of(0.8))
    states = [(integrate(*given, substeps=n).flatten() - right[:2]).norm() for n in (8, 16)]
    noises = [integrate_noise(*given, DENSITY, substeps=n).flatten() - right[2:] for n in (8, 16)]
    assert (states[0] / states[1]).log2().round() == 4
    assert (noises[0].norm() / noises[1].norm()).log2().round() == 2


@pytest.mark.parametrize(("white", "power"), [(False, 2), (True, 1)])
def test_an_error_in_the_speed_lies_along_each_heading(white, power):
    def transition(x, step):
        ahead = torch.cat([x[..., 2:].cos(), x[..., 2:].sin(), 0 * x[..., 2:]], -1)
        return x + ahead * step.control * step.dt

    x, step = randn(3, 5, 3), step_of([0, 0.5, 3], randn(3, 1, 1))
    ahead = torch.stack([x[..., 2].cos(), x[..., 2].sin(), 0 * x[..., 2]], -1)[..., None]
    right = 0.04 * step.dt[..., None] ** power * ahead * ahead.mT
    assert_equal(control_noise(transition, x, step, doubles([[0.04]]), white=white), right)


def test_bad_arguments_are_refused():
    x, step = randn(1, 1, 2), step_of(1.0, randn(1, 1, 1))
    with pytest.raises(ValueError, match="substeps must be a whole number"):
        integrate(pushed, x, step, substeps=0)
    with pytest.raises(ValueError, match="derivative must map states"):
        integrate(lambda x, step: x[..., :1], x, step)
    with pytest.raises(ValueError, match=r"density must be \[..., 2, 2\]"):
        integrate_noise(pushed, x, step, doubles([1, 1]))
    with pytest.raises(ValueError, match="control_noise needs controls"):
        control_noise(pushed, x, step_of(1.0), doubles([[1]]))
