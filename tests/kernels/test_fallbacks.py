"""Which calls are fused, and what happens to those that cannot be."""

import logging
import math
import warnings

import pytest
import torch
from lightning import Callback

import torchmbf as mbf
from tests.support.checks import assert_same_result, randn
from tests.support.fused import fused_scan
from tests.support.pendulum import Pendulum
from torchmbf import kernels
from torchmbf.kernels import reference
from torchmbf.kernels.native import kernel
from torchmbf.kernels.unrolling import elementwise
from torchmbf.training import fit

pytestmark = pytest.mark.usefixtures("quick_builds")
OBSERVATIONS = 0.3 * randn(2, 5, 1)


@torch.no_grad()
def test_the_rule_depends_on_the_call_alone(fused_steps, monkeypatch):
    monkeypatch.setattr(reference, "has_end", lambda span: False)
    chosen = mbf.EKF(Pendulum().double())
    for runs, steps in [(1, 20), (1, 500), (1, 21), (30_000, 17), (30_000, 5)]:
        chosen(torch.zeros(runs, steps, 1))
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    chosen(torch.zeros(30_000, 18, 1))
    chosen.compile()(torch.zeros(1, 4, 1))
    assert [steps for steps in fused_steps if steps > 3] == [500, 17, 4]


@torch.no_grad()
def test_runs_that_can_share_a_large_covariance_stay_in_torch(fused_steps, caplog):
    mbf.EKF(mbf.models.LinearGaussian(torch.eye(10), torch.ones(1, 10)))(
        torch.zeros(9000, 51, 1), keep=()
    )
    assert not fused_steps
    assert not caplog.records


def test_a_fit_counts_its_epochs(fused_steps):
    observations = Pendulum().simulate(2, 17, generator=torch.Generator().manual_seed(0))
    for epochs, fused in [(1, False), (30, True)]:
        fit(mbf.BootstrapPF(Pendulum(), 8), observations, epochs=epochs, max_steps=1)
        assert (17 in fused_steps) == fused


def test_the_validations_that_end_a_fit_are_fused_too(fused_steps):
    observations, counts = (
        Pendulum().simulate(2, 17, generator=torch.Generator().manual_seed(0)),
        [],
    )

    class Counts(Callback):
        def on_fit_end(self, *_):
            counts.append(fused_steps.count(17))

    fit(mbf.BootstrapPF(Pendulum(), 8), observations, epochs=30, max_steps=1, callbacks=[Counts()])
    assert fused_steps.count(17) > counts[0]


class Unknown(Pendulum):
    def observe(self, x, step):
        return torch.special.bessel_j0(x[..., :1])


class Reading(Pendulum):
    def observe(self, x, step):
        return x[..., :1] * math.cos(step.time.flatten()[0].item())


class Counting(Pendulum):
    calls = 0

    def observation_noise(self, step):
        self.calls += 1
        return self.observation_cov


def line_of(kind):
    return f"test_fallbacks.py:{kind.observe.__code__.co_firstlineno + 1}"


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Unknown, f"special_bessel_j0 is not known at {line_of(Unknown)}"),
        (Reading, f"read into Python.* at {line_of(Reading)}"),
        (Counting, "changes an attribute"),
        (lambda: mbf.models.LinearGaussian(torch.eye(70), torch.ones(1, 70)), "LAPACK is faster"),
    ],
)
@torch.no_grad()
def test_what_cannot_be_fused_runs_in_torch_and_says_why_once(make, reason):
    plain, forced = mbf.UKF(make().double()), mbf.UKF(make().double()).compile()
    with pytest.warns(mbf.FilterWarning, match=f"UKF runs in torch, because .*{reason}") as said:
        results = [(forced(OBSERVATIONS), plain(OBSERVATIONS)) for _ in range(2)]
    assert len(said) == 1
    assert_same_result(*results[1])


@torch.no_grad()
def test_an_automatic_attempt_only_logs(caplog):
    chosen = mbf.UKF(Unknown())
    with warnings.catch_warnings(action="error"), kernels.planning(steps=1000):
        chosen(OBSERVATIONS), chosen(OBSERVATIONS)
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("torchmbf", logging.WARNING)
    assert line_of(Unknown) in record.getMessage()


@pytest.mark.parametrize("variable", ["CC", "CXX"])
def test_without_a_compiler_it_warns_and_runs_in_torch(variable, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))  # A warm one needs no compiler.
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, "no-such-compiler")
    with pytest.warns(mbf.FilterWarning, match="no C11 compiler .*no-such-compiler"):
        chosen = mbf.EKF(Pendulum()).compile()
    assert_same_result(chosen(OBSERVATIONS), mbf.EKF(Pendulum())(OBSERVATIONS))


def test_second_derivatives_are_taken_in_torch():
    def curvature(chosen):
        gravity = chosen.model.gravity
        total = chosen(OBSERVATIONS, lengths=[5, 3], truncate=3).log_likelihood.sum()
        (slope,) = torch.autograd.grad(total, gravity, create_graph=True)
        return torch.autograd.grad(slope, gravity)

    model = Pendulum().double()
    with pytest.warns(
        mbf.FilterWarning, match="gradients in torch, because .*differentiated again"
    ):
        found = curvature(mbf.EKF(model).compile())
    torch.testing.assert_close(found, curvature(mbf.EKF(model)))


def test_a_transform_sees_every_operation():
    def slope(chosen):
        return torch.func.grad(lambda y: chosen(y).log_likelihood.sum())(OBSERVATIONS)

    with pytest.warns(mbf.FilterWarning, match="under a transform"):
        found = slope(mbf.UKF(Pendulum().double()).compile())
    torch.testing.assert_close(found, slope(mbf.UKF(Pendulum().double())))


class Scheduled(Pendulum):
    def observe(self, x, step):
        return (
            x[..., :1]
            + x.new_tensor([0.0, 0.1, 0.2, 0.3, 0.2, 0.1])[step.index * step.index % 7 * 3 // 2]
        )


@torch.no_grad()
def test_an_index_out_of_range_raises_torchs_error():
    chosen = mbf.EKF(Scheduled().double()).compile()
    with warnings.catch_warnings(action="error"):
        assert_same_result(chosen(OBSERVATIONS[:, :2]), mbf.EKF(chosen.model)(OBSERVATIONS[:, :2]))
    with pytest.raises(IndexError):
        chosen(torch.zeros(1, 9, 1))


@pytest.mark.parametrize("gradients", [False, True])
def test_a_wrong_kernel_is_not_used(gradients, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_loaded", {})
    # The pendulum has a sine, and only its derivative has a cosine.
    wrong = "cos" if gradients else "sin"
    monkeypatch.setitem(elementwise.ARITHMETIC, wrong, lambda x: x.apply(wrong) * 1.001)
    model = Pendulum().double()

    def results(chosen):
        total = chosen(OBSERVATIONS).log_likelihood.sum()
        return total, torch.autograd.grad(total, model.gravity)

    with pytest.warns(mbf.FilterWarning, match="does not agree with torch"):
        found = results(mbf.UKF(model).compile())
    torch.testing.assert_close(found, results(mbf.UKF(model)))


def test_a_kernel_that_decides_wrongly_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_loaded", {})
    monkeypatch.setitem(elementwise.ARITHMETIC, "cos", lambda x: x.apply("cos") * 0.999)

    def step(carry, inputs):
        return carry, {"y": kernels.decision(inputs[0].cos() == 1).float()}

    with pytest.raises(kernels.NotFusableError, match="does not agree with torch"):
        fused_scan(step, torch.zeros(2, 1), [torch.zeros(2, 4, 1)])
