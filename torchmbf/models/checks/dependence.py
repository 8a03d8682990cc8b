"""Finding out what a function depends on, whatever the parameters, controls and step may be.

A NaN in an input reaches every result that is computed from it, even through a factor that happens
to be zero now. Only a branch can hide it, so a function that branches is taken to depend on all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchmbf.linalg import Entries
from torchmbf.models.step import Step
from torchmbf.models.vmapped import all_slices

_HIDE_NAN = {"sign", "sgn", "heaviside", "fmax", "fmin", "nan_to_num", "where", "grid_sample"}
_LEAVE_TORCH = {"item", "tolist", "numpy", "__bool__", "__int__", "__index__", "__float__"}


class _BranchWatch(TorchFunctionMode):
    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        discrete = isinstance(result, Tensor) and not result.is_floating_point()
        self.found |= (discrete and name != "clone") or name in _HIDE_NAN | _LEAVE_TORCH
        return result


class _ReadWatch(TorchFunctionMode):
    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self.watched, self.found = set(map(id, tensors)), False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") != "__get__":  # a shape or a type is no value
            self.found |= any(id(leaf) in self.watched for leaf in tree_leaves((args, kwargs)))
        return func(*args, **(kwargs or {}))


class CallWatch(TorchFunctionMode):
    """Notes in `found` whether a torch function of one of these names is called."""

    def __init__(self, *names: str) -> None:
        super().__init__()
        self.names, self.found = names, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found |= getattr(func, "__name__", "") in self.names
        return func(*args, **(kwargs or {}))


def reads(
    method: Callable[[Tensor, Step], Any], x: Tensor, step: Step, names: Sequence[str]
) -> bool:
    """Whether the method uses any of these fields of the step."""
    given = step._asdict() | {"covariates": step.covariates}
    own = {name: value.clone() for name, value in given.items() if value is not None}
    with _ReadWatch([own[name] for name in names if name in own]) as watch:
        method(x.clone(), step._replace(**own))
    return watch.found


def branches(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether evaluating the function compares, selects or reads a value."""
    with _BranchWatch() as watch:
        function(x)
    return watch.found


def depends_on(function: Callable[[Tensor], Tensor], x: Tensor, entries: Entries) -> bool:
    """Whether a function that does not branch reads these entries of `x`."""
    tainted = x.clone()
    tainted[..., entries] = torch.nan
    return bool(all_slices(function(tainted)).isnan().any())
