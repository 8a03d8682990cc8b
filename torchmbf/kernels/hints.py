"""What a step can tell the recorder. Outside a recording, none of it has any effect."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

# Is told of each hint by its name and arguments, and returns what the step goes on with.
Listener = Callable[..., Any]

_recorder: ContextVar[Listener | None] = ContextVar("recorder", default=None)
_decider: ContextVar[Callable[[Tensor], Tensor] | None] = ContextVar("decider", default=None)
_listing = ContextVar("listing", default=False)


@contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Set a context variable for a while."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def listening(recorder: Listener) -> Any:
    """A context in which hints go to this recorder."""
    return setting(_recorder, recorder)


def deciding(decider: Callable[[Tensor], Tensor]) -> Any:
    """A context in which this function may overrule each `decision` of a step in torch."""
    return setting(_decider, decider)


def is_recording() -> bool:
    """Whether the step is being recorded for a kernel."""
    return not torch.compiler.is_compiling() and _recorder.get() is not None


def listing() -> Any:
    """A context in which a step runs in torch, to show what a kernel of it would have to do."""
    return setting(_listing, True)


def stands_for_kernel() -> bool:
    """Whether the step is being recorded or listed, and so must do the same for any values."""
    return is_recording() or (not torch.compiler.is_compiling() and _listing.get())


def _tell(name: str, *args: Any) -> Any:
    recorder = _recorder.get()
    assert recorder is not None
    return recorder(name, *args)


def decision(choice: Tensor) -> Tensor:
    """Mark a discrete choice that rounding could tip, such as that of ancestors.

    The backward pass recomputes each step, and takes these from the forward pass.
    """
    if torch.compiler.is_compiling():
        return choice
    if is_recording():
        return _tell("decision", choice)
    decider = _decider.get()
    return choice if decider is None else decider(choice)


def sparse(parameter: Tensor) -> Tensor:
    """Let a kernel skip a frozen parameter's zeros, at the price of a rebuild if they change."""
    if is_recording():
        _tell("sparse", parameter)
    return parameter


def looped(tensor: Tensor, axis: int) -> Tensor:
    """Have a kernel treat an axis as one loop, however short, and so all that follows from it.

    That holds for what a step carries too, if the step passes it through here as it comes in.
    A step that gives this hint or `unrolled` is compiled in loops: its large matrices are neither
    unrolled nor left to LAPACK, which suits a step that has much other work.
    """
    return _Relay.apply(tensor, axis, True) if is_recording() and tensor.numel() else tensor


def unrolled(tensor: Tensor, axis: int) -> Tensor:
    """Have a kernel unroll an axis, unless that takes too much code."""
    return _Relay.apply(tensor, axis, False) if is_recording() and tensor.numel() else tensor


def is_in_loops() -> bool:
    """Whether the step is being recorded, and has given the hint `looped` or `unrolled`."""
    return is_recording() and _tell("is_in_loops")


class _Relay(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tensor: Tensor, axis: int, is_loop: bool) -> Tensor:
        context.axis, context.like = axis % tensor.dim(), tensor.detach()
        return _tell("relay", tensor, context.axis, is_loop)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _tell("relay", gradient, context.axis, context.like), None, None


def operation(name: str, shapes: Sequence[Sequence[int]], *args: Any) -> tuple[Tensor, ...]:
    """Put an operation on the tape that only kernels have. It has no derivative of its own."""
    return _tell("primitive", name, shapes, *args)
