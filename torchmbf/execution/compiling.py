"""`torch.compile` on a step, for a GPU or for whoever gives it options, and around a filter."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf.execution.history import Report
from torchmbf.execution.loop import Advance
from torchmbf.models.step import packed

Method = TypeVar("Method", bound=Callable[..., Any])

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
        carry = tree_map(_in_one_layout, carry)
        # A CUDA graph writes every step's results into the same memory.
        return tree_map(Tensor.clone, self._call(advance, carry, inputs))


def _in_one_layout(tensor: Tensor) -> Tensor:
    """Entry by entry, whichever way the uncompiled steps left it: other strides would recompile."""
    if tensor.dim() < 3:
        return tensor
    return packed(tensor.movedim((0, 1), (-2, -1))).movedim((-2, -1), (0, 1))


def _call(advance: Advance, carry: Any, inputs: tuple[Any, ...]) -> tuple[Any, Report]:
    return advance(carry, inputs)


def outside_graphs(method: Method) -> Method:
    """Keep a `torch.compile` of the caller out of a call, which has an engine of its own.

    It would unroll the loop over time, and break its graph at each check of the inputs. So the
    graph breaks once, around the call, or holds it as an operator if it has to be whole.
    """
    # Unlike `torch.compiler.disable`, this imports torch's compiler only when it is called.
    untraced = torch._disable_dynamo(method)
    positional = method.__code__.co_varnames[1 : method.__code__.co_argcount]

    @wraps(method)
    def call(self: Any, *given: Any, **named: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return method(self, *given, **named)
        from torchmbf.execution import graphs

        if graphs.must_not_break() and len(given) <= len(positional):
            return graphs.call(method, self, dict(zip(positional, given, strict=False)) | named)
        return untraced(self, *given, **named)

    return cast(Method, call)
