"""A step that has changed in any way gives the changed result, and one that has not is reused."""

import os
import types
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.fused import never, plain_scan
from torchmbf import kernels
from torchmbf.kernels.native import compiler
from torchmbf.kernels.recording import steps

pytestmark = pytest.mark.usefixtures("quick_builds")
GLOBAL = 1.0
settings = types.ModuleType("settings")
settings.value = 1.0


def helper(default=1.0):
    return default


class Slotted:
    __slots__ = ("value",)


class Base(nn.Module):
    shared = 1.0


class Owner(Base):
    """Its step multiplies by one number from each place that a model could read."""

    def __init__(self):
        super().__init__()
        enclosed = 1.0

        def enclose(value):
            nonlocal enclosed
            enclosed = value

        self.enclose, self.enclosed = enclose, lambda: enclosed
        self.number, self.nested, self.array = 1.0, {"list": [1.0]}, np.ones(1)
        self.slotted, self.empty = Slotted(), []
        self.slotted.value = 1.0
        self.layer = nn.Identity()
        self.weight = nn.Parameter(torch.ones(2, 2), requires_grad=False)
        self.pattern = nn.Parameter(torch.eye(2), requires_grad=False)
        self.register_buffer("places", torch.tensor([0, 1]))
        self.plain = torch.tensor([[1.0, 0.0], [1.0, 1.0]])

    def factor(self):
        numbers = [self.number, self.nested["list"][0], float(self.array[0]), self.slotted.value]
        numbers += [self.shared, GLOBAL, settings.value, helper(), self.enclosed(), *self.empty]
        return float(np.prod(numbers)) * (1 if self.training else 2)

    def advance(self, carry, inputs):
        matrix = self.weight * self.plain @ kernels.sparse(self.pattern)
        return carry, {"y": self.layer(inputs[0] @ matrix)[:, self.places] * self.factor()}


CHANGES = {
    "attribute": lambda o, patch: setattr(o, "number", 2.0),
    "item": lambda o, patch: o.nested["list"].__setitem__(0, 2.0),
    "new item": lambda o, patch: o.empty.append(2.0),
    "array": lambda o, patch: o.array.fill(2),
    "slot": lambda o, patch: setattr(o.slotted, "value", 2.0),
    "closure": lambda o, patch: o.enclose(2.0),
    "mode": lambda o, patch: o.eval(),
    "class attribute": lambda o, patch: patch.setattr(Base, "shared", 2.0),
    "method": lambda o, patch: patch.setattr(Owner, "factor", lambda self: 2.0),
    "instance's method": lambda o, patch: setattr(o, "factor", lambda: 2.0),
    "global": lambda o, patch: patch.setitem(globals(), "GLOBAL", 2.0),
    "module": lambda o, patch: patch.setattr(settings, "value", 2.0),
    "default": lambda o, patch: patch.setattr(helper, "__defaults__", (2.0,)),
    "hook": lambda o, patch: o.layer.register_forward_hook(lambda *given: given[-1] * 2),
    "value": lambda o, patch: o.weight.data.mul_(2),
    "storage": lambda o, patch: setattr(o.weight, "data", o.weight * 2),
    "moved storage": lambda o, patch: o.weight.share_memory_().mul_(2),
    "strides": lambda o, patch: setattr(o.plain, "data", o.plain.T),
    "a zero": lambda o, patch: o.pattern.data.add_(3),
    "an index": lambda o, patch: o.places.numpy().fill(0),
}


def scanner(advance, streamed=False):
    fuser = kernels.Fuser(kernels.Owner(never))

    def scan(runs=2, length=3):
        inputs = torch.arange(1.0, runs * length * 2 + 1).view(runs, length, 2)
        span = kernels.Span(runs, length)
        found = fuser.scan(partial(advance), inputs[:, 0], [inputs], span, streamed)
        torch.testing.assert_close(found[1], plain_scan(advance, None, [inputs]))
        return found[1]["y"]

    return scan


@pytest.mark.parametrize(("calls", "streamed"), [(1, False), (3, False), (2, True)])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_calls_is_seen(change, calls, streamed, monkeypatch):
    scan = scanner((owner := Owner()).advance, streamed)
    before = [scan() for _ in range(calls)][-1]
    CHANGES[change](owner, monkeypatch)
    assert not torch.equal(scan(), before)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_variable_of_the_environment_is_seen(streamed, monkeypatch):
    scan = scanner(
        lambda carry, inputs: (carry, {"y": inputs[0] * float(os.environ["GAIN"])}), streamed
    )
    for gain in "12":
        monkeypatch.setenv("GAIN", gain)
        assert scan()[0, 0, 0] == float(gain)


def test_values_batch_size_and_length_neither_record_nor_build(monkeypatch):
    scan = scanner((owner := Owner()).advance)
    scan()
    monkeypatch.setattr(steps, "record", never)
    monkeypatch.setattr(compiler.Compiler, "build", never)
    owner.weight.data.add_(1)
    assert scan(runs=37, length=11).shape == (37, 11, 2)


def test_gradients_are_those_of_the_step_as_it_was_called():
    scan = scanner((owner := Owner()).advance)
    owner.weight.requires_grad_()
    results = [scan().sum() for _ in range(2)]
    expected = torch.autograd.grad(results[0], owner.weight)
    owner.number = 5.0
    owner.plain.mul_(2)
    torch.testing.assert_close(torch.autograd.grad(results[1], owner.weight), expected)
    assert (owner.number, owner.plain.max()) == (5, 2)
