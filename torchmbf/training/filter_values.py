"""What a filter learns beside its model's values, such as an IMM's switching and other modes."""

import warnings
from typing import Any
from weakref import WeakSet

from torch import Tensor

from torchmbf.data import DataError
from torchmbf.filters.base import Filter
from torchmbf.training.values import read_values, write_values

# Values loaded from an earlier fit are still stored if they are now frozen.
_loaded: WeakSet[Filter] = WeakSet()


def learned_by_filter(filter: Filter) -> dict[str, Tensor]:
    """The learned values that are not its model's: as it names them, or else its parameters."""
    plain = {name: x.detach().clone() for name, x in _own_parameters(filter) if x.requires_grad}
    return filter.learned() or plain


def describe_values(filter: Filter) -> dict[str, Any]:
    """The entry `filter` of a checkpoint, if it needs one."""
    if filter not in _loaded and not any(x.requires_grad for _, x in _own_parameters(filter)):
        return {}
    return {"filter": {"class": type(filter).__name__, "values": _own_values(filter)}}


def stored_values(path: object, checkpoint: dict[str, Any], target: object) -> dict[str, Tensor]:
    """The entry's values, checked against `target`. If that is of another class, it warns."""
    if (entry := checkpoint.get("filter")) is None:
        return {}
    try:
        kind, values = entry["class"], entry["values"]
        shapes = {name: value.shape for name, value in values.items()}
    except (AttributeError, KeyError, TypeError):
        raise DataError(f"{path}: its entry 'filter' is incomplete") from None
    if not isinstance(target, Filter) or type(target).__name__ != kind:
        message = f"{path} also holds fitted values of its {kind}, which only such a filter loads"
        warnings.warn(message, stacklevel=3)
        return {}
    if shapes != {name: value.shape for name, value in _own_values(target).items()}:
        raise DataError(f"{path} does not match the filter: its {kind} has other parts or sizes")
    return values


def adopt_values(values: dict[str, Tensor], filter: Filter) -> None:
    """Give the filter the result of `stored_values`."""
    if values:
        write_values(filter, values)
        _loaded.add(filter)


def _own_parameters(filter: Filter) -> list[tuple[str, Tensor]]:
    shared = set(filter.model.parameters())
    return [(name, x) for name, x in filter.named_parameters() if x not in shared]


def _own_values(filter: Filter) -> dict[str, Tensor]:
    modules = filter.named_modules(remove_duplicate=False)
    shared = tuple(f"{name}." for name, module in modules if module is filter.model)
    return {name: x for name, x in read_values(filter).items() if not name.startswith(shared)}
