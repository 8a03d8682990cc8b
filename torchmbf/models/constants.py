"""Values that follow from a model's parameters alone, computed once for a whole sequence."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import torch

Method = TypeVar("Method", bound=Callable[..., Any])

_known: ContextVar[dict[Any, Any] | None] = ContextVar("known", default=None)


@contextmanager
def unchanging() -> Iterator[None]:
    """A context in which no parameter changes."""
    token = _known.set({})
    try:
        yield
    finally:
        _known.reset(token)


def constant(method: Method) -> Method:
    """Let a method of the parameters and of hashable arguments run once in such a context."""

    @wraps(method)
    def remembering(*arguments: Any) -> Any:
        known = None if torch.compiler.is_compiling() else _known.get()
        if known is None:
            return method(*arguments)
        key = (method, torch.is_grad_enabled(), *arguments)
        if key not in known:
            known[key] = method(*arguments)
        return known[key]

    return cast(Method, remembering)
