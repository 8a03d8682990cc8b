"""A dispatch mode that concerns its own thread alone, and telling the user's code from ours."""

from pathlib import Path
from types import FrameType
from typing import Any, Self

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode


class LocalMode(TorchDispatchMode):
    """torch's own `with` saves and restores flags of the process, which threads would garble."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports its compiler, which takes seconds.

    def __enter__(self) -> Self:
        _push_mode(self)
        return self

    def __exit__(self, *error: Any) -> None:
        _pop_mode()


def is_in_foreign_mode() -> bool:
    """Whether this thread is under a dispatch mode that is not one of ours."""
    count = torch._C._len_torch_dispatch_stack()
    return count > 0 and not all(
        isinstance(torch._C._get_dispatch_stack_at(place), LocalMode) for place in range(count)
    )


def package(module: str | None) -> str:
    """The top of a module's dotted name."""
    return (module or "").partition(".")[0]


def line(frame: FrameType) -> str:
    """Where a frame stands, for a message."""
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
