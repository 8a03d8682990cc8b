"""When a factorisation goes to LAPACK, and how it gets there.

LAPACK cannot skip a dependent row. So its result is inspected, and the matrices that it got wrong
are factorised again elementwise. That reads values, which only the CPU can do without waiting, and
it is hidden in an operator of torch's, so that `vmap` and `torch.compile` meet no branch.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmbf.linalg.layout import UNROLL_LIMIT

# Up to this many matrices, LAPACK's time for each is less than that of dispatching the operations
# of an elementwise loop, if it has at least this many turns.
_FEW_MATRICES, _FEWEST_ROWS = 128, 3

_LIBRARY = torch.library.Library("torchmbf", "FRAGMENT")


def is_faster(is_eager: bool, matrix: Tensor, rows: int) -> bool:
    """Whether LAPACK beats an elementwise loop over so many rows of these matrices."""
    return rows > UNROLL_LIMIT or (rows >= _FEWEST_ROWS and are_few(is_eager, matrix))


def are_few(is_eager: bool, *operands: Tensor) -> bool:
    """Whether the time goes into dispatching operations, so that the fewest are the fastest."""
    for operand in operands:
        shape = operand.shape
        if not is_eager or shape[0] * shape[1] > _FEW_MATRICES:
            return False
    return operands[0].is_cpu


def operator(schema: str, function: Callable[..., Any], empty: Callable[..., Any]) -> Any:
    """Register `function(matrices, *settings)` for the CPU. `empty` gives its results' shapes."""
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, function, "CPU")
    _LIBRARY.impl(name, empty, "Meta")
    registered = getattr(torch.ops.torchmbf, name).default

    def batched(_: Any, axes: tuple[Any, ...], matrices: Tensor, *settings: Any) -> Any:
        matrices = matrices.movedim(axes[0], 0)
        found = registered(matrices.flatten(0, 1), *settings)
        if isinstance(found, Tensor):
            return found.unflatten(0, matrices.shape[:2]), 0
        return tuple([part.unflatten(0, matrices.shape[:2]) for part in found]), (0,) * len(found)

    torch.library.register_vmap(registered, batched, lib=_LIBRARY)
    return registered
