"""Compiling a filter's step."""

import inspect
import logging
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import torch

from torchmbf import linalg as la
from torchmbf.filters.failures import warn
from torchmbf.filters.replay import Graph, recorded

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

# Allocating from Python would outweigh small kernels, and would keep other threads waiting.
_WRAPPER = {"cpp_wrapper": True, "cpp_wrapper_build_separate": True}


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
        tuned, known = (
            _INDUCTOR | (_WRAPPER if _wants_wrapper(examples) else {}),
            backend.list_options(),
        )
        # They only affect speed, and other versions of torch may not have them all.
        settings = {name: value for name, value in tuned.items() if name in known} | own
        with _quietly():
            compiled = backend.compile(graph, examples, settings)
        return recorded(compiled)

    chosen["backend"] = inductor
    return torch.compile(step, **chosen)


def _wants_wrapper(examples: list[Any]) -> bool:
    on_cpu = all(x.is_cpu for x in examples if isinstance(x, torch.Tensor))
    return on_cpu and (torch.get_num_threads() == 1 or not torch.is_grad_enabled())


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide what torch says about its own workings, which a user can do nothing about."""
    log = logging.getLogger("torch._inductor.ir")

    def matters(record: logging.LogRecord) -> bool:
        return "missing a c-shim" not in str(record.msg)

    log.addFilter(matters)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*_prims_common.check", FutureWarning)
            yield
    finally:
        log.removeFilter(matters)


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
