"""A step through `torch.compile`, for a GPU or for whoever gives it options."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf.execution.history import Report
from torchmbf.execution.loop import Advance
from torchmbf.models.step import packed

_DEFAULTS: dict[str, Any] = {
    "fullgraph": True,
    "dynamic": False,
    "isolate_recompiles": True,
    "recompile_limit": 64,
}


class Compiler:
    """Compiles steps. Each batch size, type and choice of outputs is one graph, for any length."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._call = torch.compile(_call, **_DEFAULTS | options)

    def __call__(self, advance: Advance) -> Advance:
        return partial(self._step, advance)

    def _step(self, advance: Advance, carry: Any, inputs: tuple[Any, ...]) -> tuple[Any, Report]:
        torch.compiler.cudagraph_mark_step_begin()
        inputs = tuple(None if value is None else packed(value) for value in inputs)
        # A CUDA graph writes every step's results into the same memory.
        return tree_map(Tensor.clone, self._call(advance, carry, inputs))


def _call(advance: Advance, carry: Any, inputs: tuple[Any, ...]) -> tuple[Any, Report]:
    return advance(carry, inputs)
