"""Gram-Schmidt in place, for the uncompiled steps of a sequence that need no gradients.

There, making views and allocating results take as long as the arithmetic. A workspace does both
once for each shape. Its operations are those of `factorizations`, so the results are the same.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmbf.linalg.layout import entries_first

Blocks = Sequence[Sequence[Tensor]]

# Beyond this many matrices the arithmetic dominates, and a workspace would only hold on to memory.
_MOST_MATRICES = 2**14


class Workspace:
    """The memory and the operations that project the first `count` rows out of a block matrix."""

    def __init__(self, blocks: Blocks, count: int, resolution: float, passes: int) -> None:
        parts = [part for row in blocks for part in row]
        batch = [max(part.shape[axis] for part in parts) for axis in (0, 1)]
        heights = [row[0].shape[2] for row in blocks]
        height, width = sum(heights), max(sum(part.shape[3] for part in row) for row in blocks)
        # A row's coefficients stand in front of it, so that one division serves both.
        table = parts[0].new_zeros(height, height + width, *batch)
        columns, rows = table.split([height, width], 1)

        self._places: list[Tensor] = []
        self._operations: list[Callable[[], Any]] = []
        for row, band in zip(blocks, rows.split(heights), strict=True):
            widths = [part.shape[3] for part in row]
            *places, blank = entries_first(band).split([*widths, width - sum(widths)], -1)
            self._places += places
            if blank.numel():
                self._do(blank.zero_)
        self._plan(table, count, resolution, passes)
        self._columns, self._rest = columns[:count].permute(2, 3, 1, 0), entries_first(rows[count:])

    def __call__(self, blocks: Blocks) -> tuple[Tensor, Tensor]:
        """The coefficients, and the rows left over."""
        for place, part in zip(self._places, [p for row in blocks for p in row], strict=True):
            place.copy_(part)
        for operation in self._operations:
            operation()
        return self._columns.clone(), self._rest.clone()

    def _do(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        self._operations.append(partial(function, *arguments, **options))

    def _plan(self, table: Tensor, count: int, resolution: float, passes: int) -> None:
        do, height, batch = self._do, len(table), table.shape[2:]
        rows = table[:, height:]
        terms, sums = rows.new_empty(rows.shape), rows.new_empty(height, 1, *batch)
        floors, norm = rows.new_empty(count, 1, *batch), rows.new_empty(1, *batch)
        null, infinity = torch.empty_like(norm, dtype=torch.bool), rows.new_full((), torch.inf)

        def dot(left: Tensor, right: Tensor, out: Tensor) -> None:
            do(torch.mul, left, right, out=terms[: len(left)])
            do(torch.sum, terms[: len(left)], 1, True, out=out)

        dot(rows[:count], rows[:count], floors)
        do(floors.mul_, rows.new_full((), resolution))
        for index, row in enumerate(rows[:count]):
            column, below = table[index, index:height, None], rows[index + 1 :]
            dot(rows[index:], row, column)
            do(torch.le, column[0], floors[index], out=null)
            do(torch.where, null, infinity, column[0], out=norm)
            do(norm.sqrt_)
            do(table[index, index:].div_, norm)
            if len(below):
                do(below.addcmul_, column[1:], row, value=-1)
                if passes > 1:
                    dot(below, row, sums[: len(below)])
                    do(below.addcmul_, sums[: len(below)], row, value=-1)


_workspaces: ContextVar[dict[Any, Workspace | None] | None] = ContextVar("workspaces", default=None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """A stretch in which this thread keeps its workspaces."""
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    token = _workspaces.set(None if transformed else {})
    try:
        yield
    finally:
        _workspaces.reset(token)


def find(blocks: Blocks, count: int, resolution: float, passes: int) -> Workspace | None:
    """The workspace for this problem, if it may have one."""
    kept = None if torch.compiler.is_compiling() else _workspaces.get()
    if kept is None:
        return None
    parts = [part for row in blocks for part in row]
    if torch.is_grad_enabled() and any(part.requires_grad for part in parts):
        return None
    key = (count, resolution, passes, parts[0].dtype, *[part.shape for part in parts])
    if key not in kept:
        # A shape that comes only once, as a first step's do, would not repay the planning.
        kept[key] = None
    elif kept[key] is None and max(p.shape[:2].numel() for p in parts) <= _MOST_MATRICES:
        kept[key] = Workspace(blocks, count, resolution, passes)
    return kept[key]
