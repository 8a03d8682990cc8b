"""A function of tensors, taken through each kind of generated code with nothing in between.

A filter would compare a new kernel with torch and fall back, and so hide where the two differ.
"""

import shutil

import pytest
import torch

from tests.support import gpu
from tests.support.filters import some
from torchmbf.kernels import Span, passes
from torchmbf.kernels.native import source
from torchmbf.kernels.native.compiler import Compiler
from torchmbf.kernels.recording import steps
from torchmbf.kernels.unrolling.operations import KNOWN

# One more than the widest vector, so that each variant has a whole vector and a part of one.
RUNS = POINTS = 17
CONTRACTING = ("-O2", "-march=native", "-ffp-contract=fast")
# The compiler, and what is added to its flags.
NATIVE = {
    "gcc": ("gcc", ""),
    "clang": ("clang", ""),
    "gcc-uncontracted": ("gcc", "-ffp-contract=off"),
}


def cases(*quick, engines=("gcc", "clang", "scalar")):
    """Run a test for each engine and type, through the fixture `dtype`. Only some are quick."""
    every = [f"{engine} {name}" for engine in engines for name in ("float32", "float64")]
    slow = [case for case in every if case not in quick]
    return pytest.mark.parametrize("dtype", some(every, slow), indirect=True)


def select(engine, monkeypatch, folder):
    """Have `evaluate` use one of `NATIVE`, or `"scalar"`: the C of exports and of CUDA."""
    name, flags = NATIVE.get(engine, ("g++", ""))
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not installed")
    if engine == "scalar":
        gpu.StandIn(monkeypatch, gpu.build_driver(folder), *CONTRACTING)
    else:
        monkeypatch.setenv("CC", name)
        monkeypatch.setenv("TORCHMBF_CFLAGS", flags)
        # Both variants are built, whatever they cost.
        monkeypatch.setattr(source, "_cost", lambda *_: 1)
        monkeypatch.setattr(source, "_LARGEST_SHARED_WORKSPACE", 2**30)


def spread(points):
    """Points `[M, ...]` as `[RUNS, T, POINTS, ...]`, with the first ones again to fill it."""
    count = -(-len(points) // (RUNS * POINTS)) * RUNS * POINTS
    return points[torch.arange(count) % len(points)].unflatten(0, (RUNS, -1, POINTS))


def evaluate(function, inputs, pulls=None):
    """For each variant of the kernel, the list `function(*inputs)` and the inputs' gradients.

    All tensors are `[B, T, ...]`. If the next axis has `POINTS`, vectors can run along it.
    """

    def step(carry, given):
        return list(carry), list(function(*given))

    span, target = Span(*inputs[0].shape[:2]), passes.find_target(torch.device("cpu"))
    carry = [inputs[0].new_zeros(span.runs, POINTS)]
    given = passes.Arguments(carry, inputs, [], [])
    first = [x[:, 0].detach().requires_grad_(pulls is not None) for x in inputs]
    forward = steps.record(step, carry, first, None, KNOWN)
    kernel = passes.forward_kernel(target, forward)
    if pulls is not None:
        backward = steps.record_backward(step, carry, first, None, KNOWN)
        reverse = passes.backward_kernel(target, backward, [True] * len(pulls))
    found = {}
    assert kernel.variant(2**20) == isinstance(target, Compiler), "a variant would go untested"
    for variant in {0, kernel.variant(2**20)}:
        results = passes.forward(kernel, variant, forward, span, given, pulls is not None)
        gradients = None
        if pulls is not None:
            assert reverse.variant(2**20) >= variant, "a variant would go untested"
            use = (reverse, variant, backward, span)
            gradients = passes.backward(*use, given, results, [None, *pulls])[1:]
        found[variant] = results.outputs, gradients
    return found
