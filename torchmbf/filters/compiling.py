"""Compiling a filter's step."""

import inspect
import os
import shutil
import sys
from collections.abc import Callable
from typing import Any

import torch

from torchmbf import linalg as la
from torchmbf.filters.failures import warn

# Dynamo has checked the sizes already. Short sums fuse if unrolled.
_INDUCTOR = {
    "size_asserts": False,
    "cpp.enable_floating_point_contract_flag": "fast",
    "unroll_reductions_threshold": 13,
}


def compile_step(step: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """`step` as one graph. Each batch size, type and choice of outputs compiles once."""
    # These take and return only tensors, so the slow tracing of their Python can be skipped.
    torch.compiler.allow_in_graph(
        [f for f in vars(la).values() if inspect.isfunction(f) and f is not la.others]
    )
    defaults = {
        "fullgraph": True,
        "dynamic": False,
        "isolate_recompiles": True,
        "recompile_limit": 64,
    }
    if "mode" not in options and options.get("backend", "inductor") == "inductor":
        options = options | {"options": _INDUCTOR | options.get("options", {})}
    return torch.compile(step, **defaults | options)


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
