"""Intervals of many time constants: right with `stiff=True`, and warned of otherwise."""

import re

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_same_result, doubles, no_warning
from torchmbf.models import integrate, integrate_noise


class Decay(mbf.Model):
    """`dx = -rate·x dt + dW`, whose variance settles at `1 / (2 rate)`."""

    def __init__(self, rate=1.0, **options):
        super().__init__(doubles([0.0]), [[0.5]], [[1.0]], [[0.25]])
        self.rate, self.options = torch.nn.Parameter(doubles(rate)), options

    def derivative(self, x, step):
        return -self.rate * x

    def transition(self, x, step):
        return integrate(self.derivative, x, step, **self.options)

    def process_noise(self, x, step):
        return integrate_noise(self.derivative, x, step, self.process_cov, **self.options)

    def observe(self, x, step):
        return x


def after(gap, model, kind=mbf.EKF):
    return kind(model)([[[1.0], [1.2], [np.nan]]], times=[0.0, 0.1, 0.1 + gap])


def step_of(dt, dtype=torch.float64):
    dt = torch.full((1, 1, 1), dt, dtype=dtype)
    return mbf.Step(torch.tensor(0), torch.zeros_like(dt), dt, None)


@pytest.mark.parametrize("kind", [mbf.EKF, mbf.UKF])
@pytest.mark.parametrize("gap", [20.0, 5000.0])
def test_a_stiff_decay_forgets_its_state_over_a_gap(kind, gap):
    with no_warning():
        out = after(gap, Decay(stiff=True, substeps=1), kind)
    assert_equal(out.mean[0, 2], 0.0, 1e-8)
    assert_equal(out.cov[0, 2], 0.5, 1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
@pytest.mark.parametrize("dt", [0.0, 1e-3, 1.0, 30.0])
def test_a_stiff_linear_equation_is_exact(dt, dtype, tolerance):
    slope, push, density = np.array([[0, 1], [-4, -3.0]]), np.array([0, 2.0]), np.diag([0, 0.3])
    flow, rest = expm(slope * dt), -np.linalg.solve(slope, push)
    settled = solve_continuous_lyapunov(slope, -density)
    matrix, force, noise = (torch.tensor(x, dtype=dtype) for x in (slope, push, density))
    given = (lambda x, step: x @ matrix.T + force, matrix.new_ones(1, 1, 2), step_of(dt, dtype))
    assert_equal(integrate(*given, stiff=True)[0, 0], rest + flow @ (1 - rest), tolerance)
    right = settled - flow @ settled @ flow.T
    assert_equal(integrate_noise(*given, noise, stiff=True)[0, 0], right, tolerance)


def test_a_stiff_forced_pendulum_converges_at_second_order():
    def derivative(x, step):
        return torch.cat([x[..., 1:], step.time.cos() - 4 * x[..., :1].sin()], -1)

    def rate(time, x):
        return [x[1], np.cos(time) - 4 * np.sin(x[0])]

    right = doubles(solve_ivp(rate, (0, 0.8), [1, 0.5], rtol=1e-12, atol=1e-13).y[:, -1])
    given = (derivative, doubles([[[1, 0.5]]]), step_of(0.8))
    coarse, fine = ((integrate(*given, substeps=n, stiff=True) - right).norm() for n in (8, 16))
    assert (coarse / fine).log2().round() == 2


def test_the_gradient_over_a_gap_is_that_of_the_settled_variance():
    model = Decay(2.0, stiff=True, substeps=1)
    after(20.0, model).cov[0, 2].sum().backward()
    assert_equal(model.rate.grad, -1 / (2 * 2.0**2), 1e-8)


@torch.no_grad()
def test_a_stiff_model_is_fused():
    model = Decay(stiff=True, substeps=1)
    with no_warning():
        fused = after(20.0, model, lambda model: mbf.EKF(model).compile())
    assert_same_result(fused, after(20.0, model))


@pytest.mark.parametrize("gap", [8.0, 20.0, 100.0])
def test_too_long_a_gap_is_warned_of_with_substeps_that_suffice(gap):
    with pytest.warns(mbf.FilterWarning, match=f"interval of {gap:g}; multiply") as heard:
        assert abs(after(gap, Decay()).cov[0, 2].item() - 0.5) > 0.025
    factor = int(re.search(r"substeps by (\d+)", str(heard[0].message))[1])
    with no_warning():
        assert_equal(after(gap, Decay(substeps=4 * factor)).cov[0, 2], 0.5, 0.025)


def test_a_gap_that_the_pieces_resolve_is_not_warned_of():
    with no_warning():
        assert_equal(after(4.0, Decay()).cov[0, 2], 0.5, 0.025)


def test_the_check_follows_the_models_values_and_each_runs_own_times():
    model, y = Decay([[[0.01]], [[0.01]]]), torch.zeros(2, 3, 1)
    times = [[0.0, 1.0, 2.0], [0.0, 20.0, 21.0]]
    with no_warning():
        mbf.EKF(model)(y, times=times)
        model.rate.data[0] = 1.0
        mbf.EKF(model)(y, times=times)
    model.rate.data[1] = 1.0
    with pytest.warns(mbf.FilterWarning, match="interval of 20"):
        mbf.EKF(model).smooth(y, times=times)


def test_a_state_at_rest_does_not_hide_an_unstable_transition():
    class Quiet(Decay):
        process_noise = mbf.Model.process_noise

    with pytest.warns(mbf.FilterWarning, match="interval of 20"):
        after(20.0, Quiet())


def test_a_simulation_warns_too():
    with pytest.warns(RuntimeWarning, match="Decay: integrate .* interval of 20") as heard:
        Decay().simulate(2, times=[0.0, 20.0])
    assert heard[0].filename == __file__


@pytest.mark.parametrize("model", [mbf.models.Lorenz63(order=None), mbf.models.Lorenz96()])
def test_the_built_in_equations_pass_at_their_own_interval_only(model):
    y = torch.zeros(1, 2, model.observation_size)
    with no_warning():
        mbf.EnKF(model, 5)(y)
    with pytest.warns(mbf.FilterWarning, match="integrate"):
        mbf.EnKF(model, 5)(y, times=[0.0, 20 * model.dt])
