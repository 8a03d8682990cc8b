"""Solving with lower-triangular factors that may be singular.

A row that depends on the rows above it has a null pivot: its diagonal entry, and the whole column
below that, is exactly zero. Solving leaves out such rows.
"""

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.linalg import lapack
from torchmbf.linalg.layout import entries_first


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonals of matrices, as vectors."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def inverse_pivots(lower: Tensor) -> Tensor:
    """One over each diagonal entry, and zero for a null pivot."""
    return torch.threshold(diagonal(lower), 0, torch.inf).reciprocal()


def solve(lower: Tensor, matrix: Tensor, transposed: bool = False) -> Tensor:
    """`L⁻¹ matrix`, or `L⁻ᵀ matrix`, with zeros in the rows whose pivot is null."""
    return _solve_any(lower, matrix, transposed)


def divisor(square: Tensor, floor: Tensor) -> Tensor:
    """A pivot from its square. It is infinite for a null pivot, so that dividing gives zeros."""
    return square.masked_fill(square <= floor, torch.inf).sqrt()


def from_columns(columns: list[Tensor]) -> Tensor:
    """Put columns of falling length, `[rows, ..., B, N]`, on and below the diagonal."""
    size, *rest = columns[0].shape
    zeros = columns[0].new_zeros(len(columns) - 1, *rest)
    pieces = [columns[0]]
    for index in range(1, len(columns)):
        pieces += [zeros[:index], columns[index]]
    return torch.cat(pieces).view(len(columns), size, *rest[-2:]).permute(2, 3, 1, 0)


def _substitute(lower: Tensor, matrix: Tensor, transposed: bool) -> Tensor:
    size, scales = lower.shape[-1], inverse_pivots(lower).unbind(-1)
    columns = entries_first(lower)[:, :, None].unbind(0 if transposed else 1)
    rest = entries_first(matrix)
    rows = []
    if transposed:
        for index in reversed(range(size)):
            rows.append(rest[index] * scales[index])
            if index:
                rest = torch.addcmul(rest[:index], columns[index][:index], rows[-1], value=-1)
        return entries_first(torch.stack(rows[::-1]))
    for index in range(size):
        rows.append(rest[0] * scales[index])
        if index + 1 < size:
            rest = torch.addcmul(rest[1:], columns[index][index + 1 :], rows[-1], value=-1)
    return entries_first(torch.stack(rows))


def _solve_whole(lower: Tensor, matrix: Tensor, transposed: bool) -> Tensor:
    counts = torch.arange(lower.shape[-1], device=lower.device)
    null = (diagonal(lower) == 0).to(lower.dtype)[..., None]
    keep = 1 - null
    padded = torch.addcmul((counts[:, None] == counts) * null, lower, keep * keep.mT)
    return _solve_regular(padded, matrix * keep, transposed)


def _solve_regular(lower: Tensor, matrix: Tensor, transposed: bool) -> Tensor:
    lower = lower.mT if transposed else lower
    return torch.linalg.solve_triangular(lower, matrix, upper=transposed)


def _prefers_whole(is_eager: bool, lower: Tensor, matrix: Tensor, _: bool) -> bool:
    size = lower.shape[-1]
    return lapack.is_faster(is_eager, lower, size) and lapack.is_faster(is_eager, matrix, size)


def _is_regular(is_eager: bool, lower: Tensor, matrix: Tensor, transposed: bool) -> bool:
    """Whether LAPACK is preferred, and a look shows that there is no null pivot to hide from it."""
    is_whole = is_eager and lower.is_cpu and _prefers_whole(is_eager, lower, matrix, transposed)
    return is_whole and bool(diagonal(lower).all())


_solve = kernels.Primitive("solve", _substitute, _solve_whole, _prefers_whole)
_solve_any = kernels.Primitive("solve_any", _solve, _solve_regular, _is_regular, looks=True)
