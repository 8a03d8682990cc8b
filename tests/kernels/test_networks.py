"""The networks and the adaptive filters, fused against torch, with a hard case in each run."""

import math

import pytest
import torch

import torchmbf as mbf
from tests.kernels.test_filters import KEEP, tensors
from tests.support import engines
from tests.support.checks import randn, seeded
from tests.support.fused import gradients
from torchmbf import kernels
from torchmbf.kernels.native.kernel import Kernel

pytestmark = pytest.mark.filterwarnings("error:.*in torch", "ignore:.*runs failed")
CASES = (
    *("plain", "starts blind", "always blind", "one sensor", "stuck clock", "long gap", "outlier"),
    *("jumps", "on the seam", "at the origin", "far away", "one step", "fails", "tiny control"),
)
STEPS = 14


class Turret(mbf.Model):
    """A bearing that wraps and a distance, each with its rate, in guarded code.

    One rate has no process noise, and one reading is far sharper than the prior.
    """

    def __init__(self):
        prior, noise, errors = torch.tensor(
            [[1.0, 0.1, 4.0, 0.1], [0.01, 0.0, 0.04, 0.01], [0.05, 1e-4, 0.1, 0.2]],
            dtype=float,
        ).diag_embed()
        super().__init__(
            [0.5, 0.2, 3.0, 0.1],
            prior,
            noise,
            errors,
            linear=[1, 3],
            blocks=[[0, 1], [2, 3]],
            state_angles=[0],
            observation_angles=[0],
        )
        self.height = torch.nn.Parameter(torch.tensor(1.3, dtype=float))

    def transition(self, x, step):
        bearing, turn, distance, speed = x.split(1, -1)
        rate = torch.where(step.control.abs() < 1e-8, 1e-8, step.control)
        drift = (1 - (rate * step.dt).cos()) / rate + 0 * (9 - step.control).log()
        moved = [bearing + step.dt * turn, turn, distance + step.dt * speed + drift, 0.9 * speed]
        return torch.cat(moved, -1)

    def observe(self, x, step):
        bearing, turn, distance, speed = x.split(1, -1)
        ground = distance.abs().maximum(self.height) ** 2 - self.height**2
        slant = (distance * distance + self.height**2).sqrt()
        return torch.cat([bearing, slant, turn + bearing.sin(), speed + (1 + ground).log10()], -1)


def awkward_call(model):
    runs, at = len(CASES), CASES.index
    gaps, controls = 0.3 + randn(runs, STEPS).abs() / 2, randn(runs, STEPS, 1, seed=1) / 4
    gaps[at("stuck clock"), 2:9], gaps[at("long gap"), 5] = 0, 30
    controls[at("tiny control"), 3:] = 0
    call = {"times": gaps.cumsum(1), "controls": controls}
    y = model.simulate(runs, generator=seeded(), **call).observations.detach()
    y[at("starts blind"), :5] = y[at("always blind")] = y[at("one sensor"), :, 1:] = math.nan
    y[at("outlier"), 6, 1] = 40
    y[at("jumps"), 3:, 1] += 12
    y[at("on the seam"), :, 0] = math.pi * (-1) ** torch.arange(STEPS).double()
    controls[at("fails"), 7] = 10
    means = model.initial_mean.detach().repeat(runs, 1)
    means[at("at the origin")], means[at("far away"), 2] = 0, 30
    means[at("on the seam"), 0] = -3.1
    lengths = torch.full([runs], STEPS)
    lengths[at("one step")] = 1
    return call | {"observations": y, "initial_mean": means, "lengths": lengths, "keep": KEEP}


def outcome(chosen, call):
    """The results, and the gradients of the runs that do not fail."""
    with kernels.planning(allowed=False):
        report = tensors(chosen(generator=seeded(3), **call))
        sound = call | {"controls": call["controls"].clamp(max=8)}
        given = [sound[name].clone().requires_grad_() for name in ("observations", "initial_mean")]
        sound["observations"], sound["initial_mean"] = given
        results = tensors(chosen(generator=seeded(3), **sound))
    learned = [x for x in chosen.parameters() if x.requires_grad]
    return report, gradients(results, given + learned)


FILTERS = {
    "DBF": lambda model: mbf.DBF(model, 20, iterations=2, outliers=mbf.Huber()),
    "SDBF": lambda model: mbf.SDBF(model, 20),
    "MPF": lambda model: mbf.MPF(model, 28),
    "MBFA": lambda model: mbf.MBFA(model, 28, outliers=mbf.Gate()),
    "AdaptiveDBF": lambda model: mbf.AdaptiveDBF(model, 20, pieces=2),
    "AdaptiveMBF": lambda model: mbf.AdaptiveMBF(model, 28, outliers=mbf.StudentT()),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FILTERS)
def test_values_and_gradients_in_both_variants(name, monkeypatch, tmp_path):
    engines.select("gcc", monkeypatch, tmp_path)
    if name != "MPF":
        monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")  # The others take long to optimise.
    model = Turret().learn("observation_cov")
    call = awkward_call(model)
    expected = outcome(FILTERS[name](model), call)
    assert expected[0]["failed"].tolist() == [case == "fails" for case in CASES]
    assert all(gradient.isfinite().all() and gradient.any() for gradient in expected[1])
    fused, found = FILTERS[name](model).compile(), {}
    for variant in (0, 1):
        monkeypatch.setattr(Kernel, "variant", lambda *_, variant=variant: variant)
        report, found[variant] = outcome(fused, call)
        torch.testing.assert_close(report, expected[0], rtol=1e-6, atol=1e-6, equal_nan=True)
    # Readings thousands of standard deviations off cost the gradients about ten digits.
    for each in found.values():
        torch.testing.assert_close(each, expected[1], rtol=1e-5, atol=1e-5)
