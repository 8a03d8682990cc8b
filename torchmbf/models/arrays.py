"""Reading lists and NumPy arrays, in which a masked entry stands for NaN."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

_PLAIN = {float, int, bool}


def unmasked(value: Any) -> Any:
    """The value with NaN for its masked entries, which may lie in lists of any depth.

    NumPy and torch both drop such masks, and take the numbers that were hidden under them.
    """
    if isinstance(value, Tensor | str | bytes | np.generic):
        return value
    if isinstance(value, Sequence):
        return value if _PLAIN.issuperset(map(type, value)) else [unmasked(x) for x in value]
    # A variable of a netCDF file is no array, but gives a masked one.
    array = np.asanyarray(value) if hasattr(value, "__array__") else value
    return np.ma.filled(array + 0.0, np.nan) if np.ma.is_masked(array) else value


def as_array(value: Any) -> np.ndarray:
    """Numbers as a contiguous array of a floating type, with NaN where they were masked."""
    return np.asarray(np.asarray(unmasked(value)) + 0.0, order="C")
