"""Calling the methods that a user wrote."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmbf.models.step import CallError, Step


def call(method: Callable[..., Any], *arguments: Tensor | Step | None) -> Any:
    """Call a model's method on copies of `x` and `step`, so that it may write into them."""
    try:
        return method(*[_copy(argument) for argument in arguments])
    except (TypeError, AttributeError) as error:
        step = arguments[-1]
        missing = isinstance(step, Step) and step.control is None and "NoneType" in str(error)
        if not missing or isinstance(error, CallError):
            raise
        raise CallError(
            f"{getattr(method, '__qualname__', 'the model')} failed with step.control = None "
            f"({error}); if it needs controls, pass controls=[B, T, U], or control=[B, U] to step"
        ) from error


def _copy(argument: Tensor | Step | None) -> Any:
    if isinstance(argument, Step):
        return Step(*[_copy(field) for field in argument])
    return None if argument is None else argument.clone()
