"""Running any step both fused and in torch."""

import os
import re
from contextvars import ContextVar
from functools import partial

import torch

from torchmbf import kernels
from torchmbf.execution.engine import Engine
from torchmbf.kernels.emit.vector import VectorDialect
from torchmbf.kernels.native import cache, compiler, kernel


def fuse_everything(monkeypatch):
    """Make every filter fuse every call, with the least optimisation, and list what it cannot."""
    start = Engine.__init__

    def forced(self, name):
        start(self, name)
        self.forced = True

    def log(self, reason):
        if reason is not None:
            # A test would pass in torch, and show nothing of its kernel.
            assert not re.search("failed with status|no C11 compiler|stored or loaded", reason), (
                reason
            )
            with (cache.folder() / "fallbacks.txt").open("a", encoding="utf-8") as file:
                print(os.environ["PYTEST_CURRENT_TEST"], self.name, reason, file=file)
            kernels.log_once(f"{os.environ['PYTEST_CURRENT_TEST']}: {self.name} {reason}")

    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0 -ftoplevel-reorder" if is_gcc() else "-O0")
    monkeypatch.setattr(cache, "_trim", lambda *_: None)  # It would evict what later tests share.
    build_variants_on_demand(monkeypatch)
    monkeypatch.setattr(Engine, "__init__", forced)
    monkeypatch.setattr(Engine, "_tell", log)


def is_gcc():
    """Unless told to reorder functions, gcc at -O0 compiles the unused ones of the headers too."""
    return "-fno-dse" in compiler.find().command


def build_variants_on_demand(monkeypatch):
    """Leave out a kernel's variant for many runs, over half of its code, until a call chooses it.

    Each call still takes the variant that it would have taken, and runs the same code.
    """
    load, key, functions = kernel.load, cache.key, VectorDialect.functions
    partial_build = ContextVar("partial_build", default=False)

    def functions_unless_deferred(self, name, blocks):
        if name == "step1" and partial_build.get():
            return {name: [f"BLOCK({name}) {{", "__builtin_trap();", "}"]}
        return functions(self, name, blocks)

    def load_partly(routine):
        token = partial_build.set(True)
        try:
            loaded = load(routine)
        finally:
            partial_build.reset(token)

        def variant(runs):
            if chosen := kernel.Kernel.variant(loaded, runs):
                loaded.work = load(routine).work
                vars(loaded).pop("variant", None)
            return chosen

        loaded.variant = variant
        return loaded

    monkeypatch.setattr(cache, "key", lambda *facts: key(*facts, partial_build.get()))
    monkeypatch.setattr(VectorDialect, "functions", functions_unless_deferred)
    monkeypatch.setattr(kernel, "load", load_partly)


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
