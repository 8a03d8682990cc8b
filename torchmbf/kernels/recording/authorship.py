"""Whose code asked for an operation, and so how closely a kernel has to keep to it."""

import sys
from typing import Any

import torch

from torchmbf.kernels.recording.tape import Rigor

_PASSING_ON = ("torch", "contextlib", "functools")
# These two compute on their own account. The rest of this package acts for its caller.
_OWN_ACCOUNT = (f"{__package__}.steps", f"{__package__}.dense")


class Authorship:
    """Follows the operations of one recording.

    Autograd numbers its nodes as it makes them, just before or just after their operation. That
    tells which of a backward pass's operations differentiate the user's.
    """

    def __init__(self) -> None:
        self._users_nodes: set[int] = set()
        self._count, self._previous = torch.autograd._get_sequence_nr(), Rigor.FREE

    def rigor(self) -> Rigor:
        """That of the operation which is being dispatched."""
        node = torch._C._current_autograd_node()
        derived = node is not None and node._sequence_nr() in self._users_nodes
        rigor = Rigor.EXACT if _is_users() else Rigor.ROUNDED if derived else Rigor.FREE
        count = torch.autograd._get_sequence_nr()
        if rigor or self._previous:
            self._users_nodes.update(range(self._count, count))
        self._count, self._previous = count, rigor
        return rigor


def _is_users() -> bool:
    """Whether the innermost caller, looking through torch and the recorder, is not this library."""
    frame: Any = sys._getframe(1)
    while frame:
        module = frame.f_globals.get("__name__", "")
        package = module.partition(".")[0]
        records = module.startswith(f"{__package__}.") and module not in _OWN_ACCOUNT
        if package not in _PASSING_ON and not records:
            return package != "torchmbf"
        frame = frame.f_back
    return True
