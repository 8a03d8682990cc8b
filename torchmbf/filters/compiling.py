"""Compiling a filter's step."""

import inspect
import os
import shutil
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch

from torchmbf import linalg as la
from torchmbf.filters.failures import warn
from torchmbf.filters.replay import Graph, recorded
from torchmbf.linalg.layout import UNROLL_LIMIT

_DEFAULTS: dict[str, Any] = {
    "backend": "inductor",
    "fullgraph": True,
    "dynamic": False,
    "isolate_recompiles": True,
    "recompile_limit": 64,
}

# Dynamo has checked the sizes already. Short sums fuse if unrolled, and long formulas if allowed.
_INDUCTOR = {
    "size_asserts": False,
    "cpp.enable_floating_point_contract_flag": "fast",
    "unroll_reductions_threshold": 13,
    "realize_cpu_opcount_threshold": 200,
    "realize_cpu_acc_reads_threshold": 64,
}


# Where tensors are small, allocating them from Python and waking threads outweigh the arithmetic.
_SMALL = {"cpp_wrapper": True, "cpp_wrapper_build_separate": True, "cpp.min_chunk_size": 2**16}


def compile_step(step: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """`step` as one graph. Each batch size, type and choice of outputs compiles once."""
    # These take and return only tensors, so the slow tracing of their Python can be skipped.
    torch.compiler.allow_in_graph(
        [f for f in vars(la).values() if inspect.isfunction(f) and f is not la.others]
    )
    chosen = _DEFAULTS | options
    if "mode" in chosen or chosen["backend"] != "inductor":
        return torch.compile(step, **chosen)
    own = chosen.pop("options", {})

    def inductor(graph: torch.fx.GraphModule, examples: list[Any]) -> Graph:
        backend = import_module("torch._inductor")
        tuned, known = _INDUCTOR | (_SMALL if _is_small(graph) else {}), backend.list_options()
        # They only affect speed, and other versions of torch may not have them all.
        settings = {name: value for name, value in tuned.items() if name in known} | own
        with warnings.catch_warnings():
            # torch warns about its own use of one of its private functions.
            warnings.filterwarnings("ignore", ".*_prims_common.check", FutureWarning)
            compiled = backend.compile(graph, examples, settings)
        return recorded(compiled)

    chosen["backend"] = inductor
    return torch.compile(step, **chosen)


def _is_small(graph: torch.fx.GraphModule) -> bool:
    values = [node.meta.get("example_value") for node in graph.graph.nodes]
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    # A wrapper in C++ would call LAPACK through Python, and say so at length.
    unrolled = all(min(x.shape[-2:]) <= UNROLL_LIMIT for x in tensors if x.dim() == 4)
    return unrolled and all(x.is_cpu and x.numel() <= 2**16 for x in tensors)


def can_compile(device: torch.device, options: dict[str, Any]) -> bool:
    """Whether the tools for this device are there. Warns if they are not."""
    if device.type != "cpu" or options.get("backend", "inductor") != "inductor":
        return True
    compiler = os.environ.get("CXX") or {"darwin": "clang++", "win32": "cl"}.get(
        sys.platform, "g++"
    )
    if shutil.which(compiler) is None:
        warn(f"no C++ compiler found (looked for {compiler}; set CXX), so running uncompiled")
        return False
    return True
