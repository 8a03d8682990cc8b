"""Trained weights load into the same model whether or not `learn` was called on it."""

import io

import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchmbf as mbf
from torchmbf.models import LinearGaussian

NAMES = ("process_cov", "observation_cov", "gain", "offset", "correlation")
CHOICES = {
    "nothing": {},
    "defaults": dict.fromkeys(NAMES),
    "others": {"process_cov": "diagonal", "gain": "free", "net.bias": "free"},
    "scalar": {"process_cov": "scalar", "correlation": "positive"},
}


def build(choice, cov=None):
    model = LinearGaussian(
        process_cov=torch.tensor([[2.0, 0.5], [0.5, 1.0]]) if cov is None else cov
    )
    model.register_constant("gain", [2.0, 3.0])
    model.register_constant("offset", 1.0, "free", unit=0.1)
    model.register_constant("correlation", 0.3, "bounded")
    model.net = nn.Linear(2, 2)
    return model.learn(**CHOICES[choice])


@torch.no_grad()
def trained(model):
    source = torch.Generator().manual_seed(0)
    for parameter in (p for p in model.parameters() if p.requires_grad):
        parameter += 0.3 * torch.randn(parameter.shape, generator=source)
    return model


def values(model):
    return [getattr(model, name) for name in NAMES] + [model.net.weight, model.net.bias]


@pytest.mark.parametrize("saved", CHOICES)
@pytest.mark.parametrize("loading", CHOICES)
def test_the_values_arrive_and_what_is_learned_stays(saved, loading):
    source, target = trained(build(saved)), trained(trained(build(loading)))
    learned, state = target.learned().keys(), source.state_dict()
    target.load_state_dict(state)
    torch.testing.assert_close(values(target), values(source))
    assert target.learned().keys() == learned
    assert state.keys() == source.state_dict().keys()


@pytest.mark.parametrize(("saved", "loading"), [("defaults", "nothing"), ("nothing", "others")])
def test_also_from_a_file_into_a_network_that_holds_the_model_twice(saved, loading):
    source, target = (
        nn.ModuleDict({"imm": mbf.IMM.from_noise_levels(model)})
        for model in (trained(build(saved)), build(loading).double())
    )
    file = io.BytesIO()
    torch.save(dict(source.state_dict()), file)
    file.seek(0)
    target.load_state_dict(torch.load(file, weights_only=True))
    torch.testing.assert_close(values(target.imm.model.float()), values(source.imm.model))


def test_also_for_a_covariance_that_was_given_as_a_parameter():
    source, plain = trained(build("nothing", nn.Parameter(torch.eye(2)))), build("nothing")
    again = build("nothing", nn.Parameter(3 * torch.eye(2)))
    plain.load_state_dict(source.state_dict())
    again.load_state_dict(plain.state_dict())
    torch.testing.assert_close([plain.process_cov, again.process_cov], [source.process_cov] * 2)


@pytest.mark.parametrize("names_forms", [True, False])
def test_under_the_same_forms_the_free_numbers_are_kept(names_forms):
    source, target = trained(build("defaults")), build("defaults")
    state = {k: x for k, x in source.state_dict().items() if names_forms or "form_and" not in k}
    target.load_state_dict(state)
    assert all(map(torch.equal, source.parameters(), target.parameters()))


def test_a_state_dict_serves_functional_call():
    source, target = mbf.EKF(trained(build("defaults"))), mbf.EKF(build("defaults"))
    y = torch.ones(1, 2, 1)
    torch.testing.assert_close(functional_call(target, source.state_dict(), y).mean, source(y).mean)


def test_what_does_not_fit_is_still_refused():
    state = build("nothing").state_dict()
    with pytest.raises(RuntimeError, match="correlation is learned as bounded, but lies outside"):
        build("defaults").load_state_dict(state | {"correlation": torch.tensor(2.0)})
    with pytest.raises(RuntimeError, match="size mismatch"):
        build("defaults").load_state_dict(state | {"gain": torch.ones(3)})
    with pytest.raises(RuntimeError, match=r"Unexpected key.*gain"):
        LinearGaussian().load_state_dict(build("defaults").state_dict())
