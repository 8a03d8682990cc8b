"""Running any step both fused and in torch."""

import os
from functools import partial

import torch

from torchmbf import kernels
from torchmbf.execution.engine import Engine


def fuse_everything(monkeypatch):
    """Make every filter fuse every call, with the least optimisation, and log what it cannot."""
    start = Engine.__init__

    def forced(self, name):
        start(self, name)
        self.forced = True

    def log(self, reason):
        if reason is not None:
            kernels.log_once(f"{os.environ['PYTEST_CURRENT_TEST']}: {self.name} {reason}")

    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    monkeypatch.setattr(Engine, "__init__", forced)
    monkeypatch.setattr(Engine, "_tell", log)


def never(reason):
    raise AssertionError(reason)


def fused_scan(step, carry, inputs, **span):
    """The reports `[B, T, ...]` of `step(carry, inputs)`. Falling back to torch is an error."""
    size = kernels.Span(*inputs[0].shape[:2], **span)
    return kernels.Fuser(kernels.Owner(never)).scan(partial(step), carry, inputs, size)[1]


def plain_scan(step, carry, inputs):
    reports = []
    for index in range(inputs[0].shape[1]):
        carry, report = step(carry, tuple(values[:, index] for values in inputs))
        reports.append(report)
    return {name: torch.stack([report[name] for report in reports], 1) for name in reports[0]}


def gradients(report, tensors):
    """Those of an irregularly weighted sum of everything that is reported."""
    terms = [x.flatten() for x in report.values() if x.requires_grad]
    total = torch.cat(terms)
    weights = torch.arange(len(total), dtype=total.dtype).cos()
    return torch.autograd.grad(total @ weights, tensors, materialize_grads=True)
