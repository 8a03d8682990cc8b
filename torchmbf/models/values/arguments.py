"""Checking and converting the arguments of a model's constructor."""

import inspect
import operator
import warnings
from collections.abc import Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn

from torchmbf.linalg import Entries
from torchmbf.models.arrays import unmasked
from torchmbf.models.values.learning import holds


def warn_of_copies(cls: type[nn.Module]) -> None:
    """Have the constructor of a class of ours warn of an `nn.Parameter` that it only copies."""
    construct = vars(cls).get("__init__")
    if construct is None or not cls.__module__.startswith("torchmbf."):
        return

    @wraps(construct)
    def checked(self: nn.Module, *args: Any, **options: Any) -> None:
        construct(self, *args, **options)
        if next(c for c in type(self).__mro__ if _is_our_constructor(c)) is not cls:
            return  # The subclass knows the arguments by the names under which they were given.
        names = list(inspect.signature(construct).parameters)[1:]
        for name, value in (dict(zip(names, args, strict=False)) | options).items():
            if not all(holds(self, parameter) for parameter in _parameters_in(value)):
                warnings.warn(
                    f"{cls.__name__} takes only the value of the nn.Parameter in {name}, so that "
                    "gets no gradient; optimise .parameters() instead, after choosing among them "
                    "with .learn(), or pass plain numbers",
                    stacklevel=2,
                )

    cls.__init__ = checked  # type: ignore[method-assign]


def _is_our_constructor(cls: type) -> bool:
    return "__init__" in vars(cls) and cls.__module__.startswith("torchmbf.")


def _parameters_in(value: Any) -> list[nn.Parameter]:
    if isinstance(value, list | tuple):
        return [found for x in value if type(x) is not float for found in _parameters_in(x)]
    return [value] if isinstance(value, nn.Parameter) and value.requires_grad else []


def common_type(values: Sequence[Any]) -> list[Tensor]:
    """Tensors of one floating type: float64 if any tensor given has it, else torch's default.

    They are on the device of the first tensor that is not on the CPU, if there is one.
    """
    tensors = [value for value in values if isinstance(value, Tensor)]
    floating = {tensor.dtype for tensor in tensors} & {torch.float32, torch.float64}
    dtype = max(floating, key=lambda kind: kind.itemsize, default=torch.get_default_dtype())
    devices = [tensor.device for tensor in sorted(tensors, key=lambda tensor: tensor.is_cpu)]
    device = devices[0] if devices else None
    return [torch.as_tensor(unmasked(value), dtype=dtype, device=device) for value in values]


def checked_entries(name: str, entries: Sequence[int], size: int) -> Entries:
    """Distinct indices below `size`, as a tuple."""
    try:
        given = entries.tolist() if hasattr(entries, "tolist") else list(entries)
        chosen = tuple(-1 if isinstance(entry, bool) else operator.index(entry) for entry in given)
    except TypeError:
        raise TypeError(f"{name} takes lists of entry numbers; got {entries!r}") from None
    if len(set(chosen)) != len(chosen) or not all(0 <= entry < size for entry in chosen):
        raise ValueError(f"{name} must list distinct entries from 0 to {size - 1}; got {given}")
    return chosen


def checked_partition(blocks: Sequence[Sequence[int]], size: int) -> tuple[Entries, ...]:
    """Blocks that hold each entry below `size` once."""
    parts = tuple(checked_entries("blocks", block, size) for block in blocks)
    if sorted(sum(parts, ())) != list(range(size)) or not all(parts):
        raise ValueError(f"blocks must hold each of the {size} state entries once; got {parts}")
    return parts


def checked_labels(name: str, labels: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    """One label for each entry, if any are given."""
    if labels is not None and len(labels) != size:
        raise ValueError(f"{name} must have {size} entries, but has {len(labels)}")
    return None if labels is None else tuple(labels)
