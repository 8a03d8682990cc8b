"""On each kind of model, each filter's calls work or are refused, as the guide's table says."""

import pytest
import torch
from torch import nn
from torch.distributions import Poisson

import torchmbf as mbf
from tests.support import exported
from tests.support.checks import assert_equal, assert_sound, seeded
from tests.support.filters import ALL, build
from tests.support.laws import made_of
from torchmbf.training import Batch, fit

pytestmark = pytest.mark.exhaustive
PARTICLES = {"BootstrapPF", "RBPF", "MPF"}
BY_MOMENTS = {"EKF", "UKF", "IMM", "EnKF", "AdaptiveDBF"}
# Each kind's methods, the filters that take it, and those of them that cannot smooth it.
KINDS = {
    "normal": (
        {"sample_transition": lambda self, x, _, noise: x * (self.p + 0.1 * noise.normal(2))},
        {*PARTICLES, *BY_MOMENTS, "AdaptiveMBF"},
        {"BootstrapPF", "RBPF"},
    ),
    "counts": (
        {"sample_transition": lambda self, x, _, noise: noise.binomial(x.abs(), self.p) + 1},
        {*PARTICLES, "EnKF"},
        PARTICLES,
    ),
    "likelihood": (
        {"likelihood": lambda self, x, _: Poisson(1 + x.square())},
        {*PARTICLES, *BY_MOMENTS, "GuidedPF"},
        set(),
    ),
    "score": (
        {"observation_log_prob": lambda self, x, y, _: -(x - y).square().sum(-1)},
        PARTICLES,
        set(),
    ),
}
Y = torch.tensor([[[3, 2], [torch.nan] * 2, [2, 4]]], dtype=torch.float64)


def model_of(kind):
    plain = {"transition": lambda self, x, _: self.p * x, "observe": lambda self, x, _: x}
    plain |= {"process_cov": [0.3, 0.3], "observation_cov": [1.0, 1.0], "blocks": [[0], [1]]}
    return made_of([3.0, 2.0], [0.2, 0.2], {"p": 0.8}, **plain | KINDS[kind][0])


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", KINDS)
def test_the_table_holds(kind, name, monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    if name not in KINDS[kind][1]:
        with pytest.raises(ValueError, match=r"(needs|takes) .*; use "):
            build(name, model_of(kind))
        return
    chosen = build(name, model_of(kind).learn("p"))
    out = chosen(Y, keep=["cov", "nis", "predicted"], generator=seeded())
    assert_sound(out)
    out.log_likelihood.sum().backward()
    assert 0 < chosen.model.parametrizations.p.original.grad.abs() < torch.inf

    stream = chosen.stream(generator=seeded())
    stream.update(Y[0, 0])
    stream.predict(1.0)
    stream.update(Y[0, 2])
    assert torch.as_tensor(stream.mean).isfinite().all()
    if kind != "score":
        assert chosen.forecast(Y, 1, generator=seeded()).observation_cov.isfinite().all()
    for call in (chosen.smooth, mbf.FixedLag(chosen, 1)):
        if name in KINDS[kind][2]:
            with pytest.raises(ValueError, match=r"sample_transition.*EnKF"):
                call(Y)
        else:
            assert_sound(call(Y, generator=seeded()))


def guided():
    torch.manual_seed(0)
    return mbf.GuidedPF(model_of("score"), 20, proposal=nn.Linear(4, 4).double())


@pytest.mark.parametrize(
    "make",
    [
        lambda: mbf.EKF(model_of("normal")),
        lambda: mbf.UKF(model_of("likelihood")),
        lambda: mbf.AdaptiveDBF(model_of("likelihood"), 20),
        guided,
    ],
)
def test_the_export_equals_python(make, tmp_path):
    chosen = make()
    chosen.export(tmp_path)
    printed = exported.printed(exported.build(tmp_path), exported.lines(Y), 7)
    assert_equal(printed, chosen(Y, generator=seeded(7)).mean[0])


def test_a_fit_trains_a_proposal_and_cuts_a_sampled_model_into_windows():
    chosen = guided()
    before, states = chosen.proposal.weight.detach().clone(), Y.nan_to_num(2)
    module = mbf.training.FilterModule(chosen, loss="squared_error")
    result = fit(module, Batch(Y, states), epochs=3)
    assert result.values["proposal.weight"].shape == before.shape
    assert result.history[1]["loss"] != result.history[0]["loss"]

    data = mbf.training.FilterData(Batch(states.repeat(1, 2, 1)), window=3)
    result = fit(mbf.BootstrapPF(model_of("counts").learn("p")), data, epochs=1)
    assert result.history[1]["loss"] != result.history[0]["loss"]
