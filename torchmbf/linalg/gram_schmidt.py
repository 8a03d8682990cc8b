"""Modified Gram-Schmidt on the rows of a root, which is the factorisation behind every update.

The first rows `A` of a matrix `[A; B]` are made orthonormal, and projected out of the others:

    A = L Q,    B = G Q + R,    Q Qᵀ = I,    R Qᵀ = 0.

`L` is lower-triangular. A row of `A` with nothing of its own gets a null pivot: that column of `L`
and of `G`, and that row of `Q`, are zero. `A Aᵀ` is never formed, since it has the square of the
condition number.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchmbf import kernels
from torchmbf.linalg import lapack
from torchmbf.linalg.gram_schmidt_derivatives import Factors, Settings, jvp, vjp
from torchmbf.linalg.layout import entries_first
from torchmbf.linalg.triangular import diagonal, divisor, from_columns


def _elementwise(matrix: Tensor, count: int, resolution: float) -> Factors:
    rest = entries_first(matrix).contiguous()
    leading, has_others = rest[:count], rest.shape[0] > count
    columns, units = [], []
    for floor in ((leading * leading).sum(1, True) * resolution).unbind():
        row = rest[0]
        products = (rest * row).sum(1, True)
        norm = divisor(products[0], floor)
        columns.append(products / norm)
        units.append(unit := row / norm)
        rest = torch.addcmul(rest[1:], columns[-1][1:], unit, value=-1)
        if has_others:
            # A second pass removes the rounding left by a first that cancels nearly everything,
            # as when a vague prior meets a precise measurement.
            rest = torch.addcmul(rest, (rest * unit).sum(1, True), unit, value=-1)
    return from_columns(columns), entries_first(torch.stack(units)), entries_first(rest)


def _householder(matrix: Tensor, count: int, resolution: float) -> Factors:
    """Householder's QR of `[0 A]ᵀ` is modified Gram-Schmidt (Björck and Paige, 1992).

    Its reflectors hold the rows of `Q`, and it passes over a row of zeros by itself.
    """
    top = matrix[..., :count, :]
    packed = torch.geqrf(functional.pad(top, (count, 0)).mT)[0].mT
    signs = diagonal(packed).sign()[..., None]
    # The entries above the diagonal are the reflectors', which are zero there.
    lower, units = packed[..., :count] * signs.mT, packed[..., count:] * -signs
    floors = (top * top).sum(-1, keepdim=True) * resolution
    null = (diagonal(lower).square()[..., None] <= floors) & (signs != 0)
    wrong = None
    if null.any():
        # LAPACK took rounding for a direction. That did no harm if no later row has a part in it.
        wrong = (null.mT & (lower * lower > floors)).flatten(2).any(-1)
        lower, units = lower.masked_fill(null.mT, 0), units.masked_fill(null, 0)
    factors = _project_others(lower, units, matrix[..., count:, :])
    if matrix.shape[-2] > count:
        # A second pass over all units at once errs by the square of their overlaps.
        overlaps = (units @ units.mT).tril(-1).square().sum((-2, -1))
        oblique = overlaps > torch.finfo(matrix.dtype).eps
        # Where a row cancels wholly, the elementwise form leaves less rounding, and often none. A
        # later factorisation would take that rounding for a direction, and divide gradients by it.
        left, given = ((x * x).sum(-1) for x in (factors[2], matrix[..., count:, :]))
        delicate = oblique | (left < given * torch.finfo(matrix.dtype).eps).any(-1)
        wrong = delicate if wrong is None else wrong | delicate
    if wrong is not None and wrong.any():
        # All of them: torch rounds a sum by the batch's size, and one run must not move another.
        for factor, right in zip(factors, _elementwise(matrix, count, resolution), strict=True):
            factor[wrong] = right[wrong]
    return factors


def _project_others(lower: Tensor, units: Tensor, others: Tensor) -> Factors:
    if not others.shape[-2]:
        return lower.contiguous(), units.contiguous(), others.new_empty(others.shape)
    # Rounding leaves the units a little oblique. Solving with their overlaps takes them out one
    # after another, as the elementwise form does, and with the same second pass.
    overlaps = units @ units.mT
    duals = torch.linalg.solve_triangular(overlaps, units, upper=False, unitriangular=True).mT
    others = others.contiguous()
    gain = others @ duals
    rest = others - gain @ units
    return (
        torch.cat([lower, gain], -2).contiguous(),
        units.contiguous(),
        rest.sub_(rest @ duals @ units),
    )


def _empty(matrix: Tensor, count: int, _: float) -> Factors:
    *batch, rows, width = matrix.shape
    shapes = (rows, count), (count, width), (rows - count, width)
    return tuple([matrix.new_empty(*batch, *shape) for shape in shapes])


def _prefers_whole(is_eager: bool, matrix: Tensor, count: int, _: float) -> bool:
    return matrix.is_cpu and lapack.is_faster(is_eager, matrix, count)


def _factorise(matrix: Tensor, settings: Settings) -> Factors:
    return _project(matrix, settings.rows, settings.resolution)


_SCHEMA = "project(Tensor matrix, int count, float resolution) -> (Tensor, Tensor, Tensor)"
_project = kernels.Primitive(
    "project", _elementwise, lapack.operator(_SCHEMA, _householder, _empty), _prefers_whole
)
gram_schmidt = kernels.with_derivative(_factorise, vjp, jvp)
