"""Every filter smooths: by the default, or by a smoother of its own."""

import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_mean,
    assert_same_result,
    doubles,
    no_warning,
    seeded,
)
from tests.support.filters import ALL, CONSISTENT, build, each, run, smooth, some
from tests.support.models import Coupled, as_model, custom, measurements, random_system
from tests.support.own_filters import InHalves, InOneStep
from torchmbf.smoothers import BackwardSimulation

SYSTEM = random_system()
Y = measurements(as_model(SYSTEM), runs=2)
Y[0, 1, 0] = Y[1, 2] = torch.nan


@pytest.fixture(autouse=True)
def fused_only_if_asked(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")


@each([name for name in ALL if name not in CONSISTENT])
def test_the_last_step_and_the_likelihood_are_the_filters(name):
    y = measurements(Coupled())
    filtered, smoothed = (call(name, Coupled(), y, lengths=[4, 3]) for call in (run, smooth))
    assert_equal(smoothed.step_log_likelihood, filtered.step_log_likelihood)
    for field in ("mean", "cov"):
        found, own = getattr(smoothed, field), getattr(filtered, field)
        assert_equal(found[0, 3], own[0, 3])
        assert_equal(found[1, 2:], own[1, 2:])
        assert (found[:, 0] != own[:, 0]).all()


@each(["DBF", "SDBF", "MPF", "MBFA", "IMM", "EnKF"])
def test_smoothing_lowers_the_error(name):
    model = mbf.models.DampedAgent()
    data = model.simulate(160, 10, generator=seeded())
    both = [call(name, model, data.observations, 50) for call in (run, smooth)]
    filtered, smoothed = ((out.mean - data.states).norm(dim=-1).mean(1) for out in both)
    assert (filtered - smoothed).mean() > 4 * (filtered - smoothed).std() / 160**0.5


@pytest.mark.parametrize("own", [InHalves, InOneStep])
def test_an_ekf_of_ones_own_smooths_as_the_librarys(own):
    y = measurements(Coupled())
    y[0, 1, 0] = torch.nan
    assert_same_result(own(Coupled()).smooth(y), mbf.EKF(Coupled()).smooth(y))


def test_the_default_is_the_textbook_recursion_on_a_filters_moments():
    fading = InOneStep(as_model(SYSTEM), fading=1.5)
    filtered, found = fading(Y), fading.smooth(Y)
    mean, cov = filtered.mean[:, -1], filtered.cov[:, -1]
    for k in (2, 1, 0):
        now, spread = filtered.mean[:, k], filtered.cov[:, k]
        predicted = SYSTEM.F @ spread @ SYSTEM.F.T + SYSTEM.Q
        gain = spread @ SYSTEM.F.T @ predicted.inverse()
        mean = now + (gain @ (mean - now @ SYSTEM.F.T)[..., None])[..., 0]
        cov = spread + gain @ (cov - predicted) @ gain.mT
        assert_equal(found.mean[:, k], mean)
        assert_equal(found.cov[:, k], cov)


def test_a_filter_without_a_covariance_or_moments_is_told_what_to_define():
    class Bare(InOneStep):
        def recurse(self, predicted, context):
            predicted, report = super().recurse(predicted, context)
            return predicted, {name: report[name] for name in ("mean", "log_likelihood")}

    with pytest.raises(TypeError, match=r"report 'cov'.*state_moments"):
        Bare(as_model(SYSTEM)).smooth(Y)


@pytest.mark.parametrize("name", ["EKF", "UKF", "BootstrapPF", "RBPF", "AdaptiveDBF"])
def test_a_subclass_smooths_with_its_own_step(name):
    class Offset(getattr(mbf, name)):
        def recurse(self, predicted, context):
            observation = context.observation._replace(value=context.observation.value - 1)
            return super().recurse(predicted, context._replace(observation=observation))

    model = as_model(SYSTEM, linear=[0])
    found = Offset(model).smooth(Y + 1, generator=seeded())
    assert_same_result(found, getattr(mbf, name)(model).smooth(Y, generator=seeded()))


def test_a_wrapper_smooths_and_may_choose_backward_simulation():
    class Wrapper(mbf.Filter):
        def __init__(self, inner):
            super().__init__(inner.model)
            self.inner = inner

        def start(self, prior, draws):
            return self.inner.start(prior, draws)

        def recurse(self, predicted, context):
            return self.inner.recurse(predicted, context)

    class Simulating(Wrapper):
        def make_smoother(self):
            return BackwardSimulation(self)

    ekf, bootstrap = mbf.EKF(as_model(SYSTEM)), mbf.BootstrapPF(as_model(SYSTEM), 20)
    assert_same_result(Wrapper(ekf).smooth(Y), exact.smoothed(SYSTEM, Y))
    both = (each.smooth(Y, generator=seeded()) for each in (Simulating(bootstrap), bootstrap))
    assert_same_result(*both)
    with pytest.raises(ValueError, match="report 'particles'"):
        Simulating(ekf).smooth(Y)


def test_an_imm_of_equal_modes_is_the_kalman_smoother_with_its_paths():
    imm = mbf.IMM([mbf.EKF(as_model(SYSTEM)), mbf.UKF(as_model(SYSTEM))], [[0.9, 0.1], [0.3, 0.7]])
    out, whole = imm.smooth(Y, generator=seeded(), num_paths=3000), exact.whole_path(SYSTEM, Y[0])
    assert_same_result(out, exact.smoothed(SYSTEM, Y))
    offsets = out.particles[0].transpose(0, 1).flatten(1) - whole.mean
    assert_mean(offsets, 0.0)
    assert_mean(offsets[:, :, None] * offsets[:, None], whole.cov)


def test_an_imm_is_exact_when_the_state_forgets_its_past():
    levels, switching = doubles([0.3, 3.0]), doubles([[0.9, 0.1], [0.2, 0.8]])
    modes = [custom(lambda x, step: 0 * x, lambda x, step: x, [0], [1], [q], [0.5]) for q in levels]
    y = doubles([0.1, 2.5, -0.3, 0.2, 3.0])
    imm = mbf.IMM([mbf.EKF(mode) for mode in modes], switching)
    out = imm.smooth(y.view(1, 5, 1), generator=seeded(), num_paths=4000)

    sequences = torch.tensor(list(itertools.product(range(2), repeat=5)))
    variances = torch.cat([torch.ones(32, 1), levels[sequences[:, 1:]]], 1)
    fits = torch.distributions.Normal(0, (variances + 0.5).sqrt()).log_prob(y).sum(1)
    weights = (fits + switching[sequences[:, :-1], sequences[:, 1:]].log().sum(1)).softmax(0)
    mean = weights @ (y * variances / (variances + 0.5))
    assert_equal(out.mode_probabilities[0, :, 1], weights @ sequences.double())
    assert_equal(out.mean[0, :, 0], mean)
    assert_mean(out.particles[0, :, :, 0].T, mean)


def test_an_imm_that_never_switches_weighs_each_modes_smoother():
    systems = (SYSTEM, SYSTEM._replace(Q=4 * SYSTEM.Q))
    out = mbf.IMM([mbf.EKF(as_model(system)) for system in systems], torch.eye(2)).smooth(Y)
    each = [exact.smoothed(system, Y) for system in systems]
    weights = torch.stack([one.log_likelihood for one in each], -1).softmax(-1)[:, None]
    assert_equal(out.mode_probabilities, weights.expand(-1, 4, -1))
    assert_equal(out.mean, (torch.stack([one.mean for one in each], -1) * weights[:, None]).sum(-1))


def test_the_ensemble_smoother_tends_to_the_exact_one():
    out = mbf.EnKF(as_model(SYSTEM), 150).smooth(Y[:1].expand(20, -1, -1), generator=seeded())
    right = exact.smoothed(SYSTEM, Y[:1])
    assert_mean(out.mean, right.mean[0])
    assert_mean(out.cov, right.cov[0])
    assert_equal(out.std.square(), out.cov.diagonal(dim1=-2, dim2=-1))


def test_the_local_ensemble_smoother_lowers_the_error():
    ring = mbf.models.Lorenz96(size=20)
    data, letkf = ring.simulate(12, 60, generator=seeded()), mbf.EnKF(ring, 7, 1.04, radius=4.0)
    both = [call(data.observations, generator=seeded()) for call in (letkf, letkf.smooth)]
    filtered, smoothed = ((out.mean - data.states).norm(dim=-1).mean(1) for out in both)
    assert (filtered - smoothed).mean() > 4 * (filtered - smoothed).std() / 12**0.5


def test_the_local_ensemble_smoother_forms_no_matrix_over_the_entries():
    class Largest(TorchDispatchMode):
        numbers = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            self.numbers = max(self.numbers, result.numel() if torch.is_tensor(result) else 0)
            return result

    ring = mbf.models.Lorenz96(size=1000)
    data, letkf = ring.simulate(1, 3, generator=seeded()), mbf.EnKF(ring, 7, 1.04, radius=4.0)
    with Largest() as seen:
        smoothed = letkf.smooth(data.observations, generator=seeded())
    assert smoothed.cov is None
    assert 0 < seen.numbers < 1000**2 / 2


@pytest.mark.parametrize(
    "name", some(["EKF", "AdaptiveDBF", "IMM", "EnKF", "DBF", "RBPF"], ["RBPF"])
)
def test_the_gradients_of_moments_and_paths_are_right(name):
    def results(y):
        chosen = build(name, Coupled(), 6, mbf.Resampler(gradient="none"))
        out = chosen.smooth(y, generator=seeded(), num_paths=2)
        return out.mean, out.cov, out.particles

    y = measurements(Coupled(), runs=1, steps=3).detach().requires_grad_()
    assert torch.autograd.gradcheck(results, y, fast_mode=True)


SLOW = ["RBPF", "GuidedPF", "IMM", "EnKF", "DBF"]


@pytest.mark.parametrize("name", some(["BootstrapPF", *SLOW], SLOW))
def test_both_passes_run_fused(name):
    model = custom(
        lambda x, step: torch.stack([x[..., 0].sin() + x[..., 1], x[..., 1] / 2], -1),
        lambda x, step: x[..., :1],
        *([0.5, 0.0], [1.0, 1.0], [0.2, 0.1], [0.3]),
        linear=[1],
    )
    y, found = measurements(model), []
    prior = torch.full([2, 2], 0.3, dtype=y.dtype, requires_grad=name == "BootstrapPF")
    count = 5 if name == "EnKF" else 20
    for chosen in (build(name, model, count), build(name, model, count).compile()):
        with no_warning():
            out = chosen.smooth(
                y, lengths=[4, 3], initial_mean=prior, generator=seeded(), num_paths=17
            )
        slopes = torch.autograd.grad(out.mean.sum(), prior) if prior.requires_grad else ()
        found.append((out.mean, out.cov, out.particles, *slopes))
    torch.testing.assert_close(*found)
