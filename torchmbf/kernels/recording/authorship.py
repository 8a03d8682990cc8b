"""Whose code asked for the operation that is being recorded."""

import sys
from typing import Any

_PASSING_ON = ("torch", "contextlib", "functools")
# These two compute on their own account. The rest of this package acts for its caller.
_OWN_ACCOUNT = (f"{__package__}.steps", f"{__package__}.dense")


def is_users() -> bool:
    """Whether the innermost caller, looking through torch and the recorder, is not this library.

    A user's code may count on each rounding, on NaN and on the sign of a zero. The library's own
    is written to bear contraction and the folding of zeros, on which a kernel's speed rests.
    """
    frame: Any = sys._getframe(1)
    while frame:
        module = frame.f_globals.get("__name__", "")
        package = module.partition(".")[0]
        records = module.startswith(f"{__package__}.") and module not in _OWN_ACCOUNT
        if package not in _PASSING_ON and not records:
            return package != "torchmbf"
        frame = frame.f_back
    return True
