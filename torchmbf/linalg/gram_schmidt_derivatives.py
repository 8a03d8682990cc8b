"""The derivatives of `gram_schmidt`, in its symbols.

Differentiating its operations would lose what happens at a null pivot. A dependent row that moves
out of the earlier rows' span becomes correlated with later rows, which a triangular `L` cannot
show. Here the tangent of that row leaves the triangle, so that the tangent of `L Lᵀ` is right.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.linalg import lapack
from torchmbf.linalg.joining import block
from torchmbf.linalg.layout import entries_first
from torchmbf.linalg.products import gram, matmul
from torchmbf.linalg.triangular import diagonal, inverse_pivots, solve

# `[L; G]`, `Q` and `R`.
Factors = tuple[Tensor, ...]


@dataclass(frozen=True)
class Settings:
    """What to factorise, and how to differentiate it.

    Attributes:
        rows: The number of rows of `A`.
        resolution: A row is dependent if no more than this share of its squared norm is its own.
        stays_triangular: Whether the derivative turns `Q` so as to keep `L` triangular. It must
            if there is a `B`.
    """

    rows: int
    resolution: float
    stays_triangular: bool = True


def jvp(factors: Factors, tangent: Tensor, settings: Settings) -> Factors:
    """The factors' tangents.

    `Q` tilts towards the part of `dA` that is across it, and turns within its own span by an
    antisymmetric matrix, which is free.
    """
    (columns, units, rest), count = factors, settings.rows
    units = _straightened(units)
    lower, gain = columns[..., :count, :], columns[..., count:, :]
    along = matmul(tangent, units.mT)
    across = tangent - matmul(along, units)
    d_units = tilt = solve(lower, across[..., :count, :])
    if settings.stays_triangular:
        excess = solve(lower, along[..., :count, :]).triu(1)
        turn = excess.mT - excess
        along, d_units = along + matmul(columns, turn), tilt - matmul(turn, units)
    gained = matmul(rest - matmul(matmul(rest, units.mT), units), tilt.mT)
    d_columns = torch.cat([along[..., :count, :], along[..., count:, :] + gained], -2)
    return d_columns, d_units, across[..., count:, :] - matmul(gained, units) - matmul(gain, tilt)


def vjp(factors: Factors, gradients: Sequence[Any], settings: Settings) -> Tensor:
    """The transpose of `jvp`."""
    (columns, _, rest), (d_columns, d_units, d_rest) = factors, gradients
    d_columns = torch.zeros_like(columns) if d_columns is None else d_columns
    d_rest = torch.zeros_like(rest) if d_rest is None else d_rest
    given: tuple[Any, ...] = (*factors, d_columns, d_rest, settings.stays_triangular)
    if d_units is None:  # Only a second derivative gives `Q` a gradient.
        return _adjoint(*given)
    given += (d_units,)
    return _by_products(*given)


def _by_sweeping(
    columns: Tensor, units: Tensor, rest: Tensor, d_columns: Tensor, d_rest: Tensor, turns: bool
) -> Tensor:
    """Undo the projections, from the last to the first."""
    count = units.shape[-2]
    pivots = diagonal(columns).unbind(-1)
    inverses = inverse_pivots(columns).unbind(-1)
    columns, d_columns = (entries_first(matrix)[:, :, None] for matrix in (columns, d_columns))
    units, rest, d_rest = entries_first(units), entries_first(rest), entries_first(d_rest)
    # The gradients that the earlier rows have if they are dependent, and so stay to be projected.
    d_earlier = torch.zeros_like(units)
    for index in reversed(range(count)):
        unit, d_column = units[index], d_columns[:, index]
        overlaps = (d_earlier * unit).sum(1, True)
        d_earlier = torch.addcmul(d_earlier, d_column[: len(d_earlier)] - overlaps, unit)
        if not turns:
            continue
        column = columns[index + 1 :, index]
        d_later = d_column[index + 1 :] - (d_rest * unit).sum(1, True)
        rest = torch.addcmul(rest, column, unit)
        d_unit = (d_later * rest - column * d_rest).sum(0) * inverses[index]
        d_row = torch.addcmul(d_unit, d_column[index] - (d_unit * unit).sum(0), unit)
        d_row = torch.where(pivots[index] == 0, d_earlier[index], d_row)
        d_rest = torch.cat([d_row[None], torch.addcmul(d_rest, d_later, unit)])
        rest, d_earlier = torch.cat([(unit * pivots[index])[None], rest]), d_earlier[:index]
    return entries_first(d_rest if turns else d_earlier)


def _by_products(
    columns: Tensor,
    units: Tensor,
    rest: Tensor,
    d_columns: Tensor,
    d_rest: Tensor,
    turns: bool,
    d_units: Tensor | None = None,
) -> Tensor:
    count, has_others, units = units.shape[-2], rest.shape[-2] > 0, _straightened(units)
    lower, d_lower = columns[..., :count, :], d_columns[..., :count, :]

    # What passes through `L⁻ᵀ`: a part along the units, and a part across them.
    along, across = None, d_units
    if turns:
        turn = matmul(columns.mT, d_columns)
        if d_units is not None:
            turn = turn - matmul(d_units, units.mT)
        along = (turn.mT - turn).triu(1)
    if has_others:
        d_gain = d_columns[..., count:, :] - matmul(d_rest, units.mT)
        gain = columns[..., count:, :]
        across = _plus(across, matmul(d_gain.mT, rest) - matmul(gain.mT, d_rest))
    if across is None:
        return matmul(d_lower if along is None else d_lower + solve(lower, along, True), units)
    across = across + matmul(_plus(along, -matmul(across, units.mT)), units)
    d_top = matmul(d_lower, units) + solve(lower, across, True)
    return block([[d_top], [d_rest + matmul(d_gain, units)]]) if has_others else d_top


def _straightened(units: Tensor) -> Tensor:
    """Each unit without its overlap with the earlier ones.

    Rounding leaves overlaps in proportion to the condition number. They do no harm to `L`, but
    would put its square into the error of a derivative.
    """
    return solve(gram(units), units)


def _plus(total: Tensor | None, term: Tensor) -> Tensor:
    return term if total is None else total + term


def _prefers_products(is_eager: bool, columns: Tensor, *_: Any) -> bool:
    return lapack.is_faster(is_eager, columns, columns.shape[-1])


_adjoint = kernels.Primitive("project_adjoint", _by_sweeping, _by_products, _prefers_products)
