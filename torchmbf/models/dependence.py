"""Finding out what a function depends on, whatever the parameters, controls and step may be.

A NaN in an input reaches every result that is computed from it, even through a factor that happens
to be zero now. Only a branch can hide it, so a function that branches is taken to depend on all.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmbf.linalg import Entries

_HIDE_NAN = {"sign", "sgn", "heaviside", "fmax", "fmin", "nan_to_num", "where", "grid_sample"}
_LEAVE_TORCH = {"item", "tolist", "numpy", "__bool__", "__int__", "__index__", "__float__"}


class _BranchWatch(TorchFunctionMode):
    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        discrete = isinstance(result, Tensor) and not result.is_floating_point()
        self.found |= discrete or getattr(func, "__name__", "") in _HIDE_NAN | _LEAVE_TORCH
        return result


def branches(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether evaluating the function compares, selects or reads a value."""
    with _BranchWatch() as watch:
        function(x)
    return watch.found


def depends_on(function: Callable[[Tensor], Tensor], x: Tensor, entries: Entries) -> bool:
    """Whether a function that does not branch reads these entries of `x`."""
    tainted = x.clone()
    tainted[..., entries] = torch.nan
    return bool(function(tainted).isnan().any())
