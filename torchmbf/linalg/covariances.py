"""The Cholesky factor of a covariance that may be singular, and indefinite by its rounding."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.linalg import lapack
from torchmbf.linalg.layout import entries_first
from torchmbf.linalg.products import gram, identity, matmul
from torchmbf.linalg.triangular import diagonal, divisor, from_columns, solve

# A factor that is off by so many roundings is still preferred to one that has lost its null pivots.
_TOLERATED = 256


def cholesky(cov: Tensor, definite: bool = False) -> Tensor:
    """The lower-triangular `L` with `L Lᵀ = cov` up to rounding. It reads the upper triangle.

    A variance that the earlier entries explain, up to its rounding, gets a null pivot.
    `definite` promises that there is none such, which saves checking the factor.
    """
    return _differentiable(cov, definite)[0]


def is_definite(cov: Tensor, slack: Tensor) -> Tensor:
    """Which matrices `[B, N]` are positive definite once their variances gain `slack`."""
    return _is_definite(torch.addcmul(cov, identity(cov.shape[-1], cov), slack[..., None, :]))


def _factorise(cov: Tensor, definite: bool) -> tuple[Tensor]:
    # A pivot is null if its square is at most this many roundings of its variance.
    return (_checked(cov, 0 if definite else 2 * cov.shape[-1]),)


def _repeat_if_wrong(cov: Tensor, roundings: int) -> Tensor:
    """Without exchanging rows, a small pivot magnifies the rounding of a singular matrix.

    Where the factor shows that, the variances are raised by their rounding. The matrix is then
    definite, and the factorisation of a definite matrix is stable.
    """
    lower = _factor(cov, roundings)
    if cov.shape[-1] <= 2 or not roundings:
        return lower
    rounding = diagonal(cov).abs() * torch.finfo(cov.dtype).eps
    scales = (rounding * (roundings + _TOLERATED)).sqrt()
    excess = ((gram(lower) - cov).abs() - scales[..., None] * scales[..., None, :]).triu()
    lift = torch.where(excess.amax((-2, -1))[..., None] > 0, 2 * roundings * rounding, 0)
    return _factor(cov + lift[..., None] * identity(cov.shape[-1], cov), roundings)


def _elementwise(cov: Tensor, roundings: int) -> Tensor:
    rest = entries_first(cov).contiguous()
    columns = []
    for floor in (diagonal(cov).abs() * (roundings * torch.finfo(cov.dtype).eps)).unbind(-1):
        columns.append(rest[0] / divisor(rest[0, 0], floor))
        if len(columns) < cov.shape[-1]:
            below = columns[-1][1:]
            rest = torch.addcmul(rest[1:, 1:], below[:, None], below, value=-1)
    return from_columns(columns)


def _lapack(cov: Tensor, roundings: int) -> Tensor:
    variances = diagonal(cov)
    absent = variances == 0
    has_absent = bool(absent.any())
    upper, info = torch.linalg.cholesky_ex(
        cov + absent.diag_embed() if has_absent else cov, upper=True
    )
    floors = variances * (roundings * torch.finfo(cov.dtype).eps)
    wrong = (info != 0) | ~(diagonal(upper).square() > floors).all(-1)
    lower = upper.mT.contiguous()
    if has_absent:
        lower.masked_fill_(absent[..., None, :], 0)
    if wrong.any():
        lower[wrong] = _repeat_if_wrong(cov[wrong][:, None], roundings)[:, 0]
    return lower


def _prefers_whole(is_eager: bool, cov: Tensor, _: int) -> bool:
    return cov.is_cpu and lapack.is_faster(is_eager, cov, cov.shape[-1])


def _vjp(results: Sequence[Tensor], gradients: Sequence[Any], _: bool) -> Tensor:
    """The transpose of `_jvp`."""
    (lower,), (gradient,) = results, gradients
    inner = gradient - solve(lower, _half(matmul(gradient.mT, lower)), True)
    total = solve(lower, inner.mT, True)
    return _half(total + total.mT).mT


def _jvp(results: Sequence[Tensor], tangent: Tensor, _: bool) -> tuple[Tensor]:
    """The factor's tangent. A null pivot's row may leave the triangle, as its covariances do."""
    (lower,) = results
    whitened = solve(lower, tangent.triu() + tangent.triu(1).mT).mT
    return (whitened - matmul(lower, _half(solve(lower, whitened)).mT),)


def _half(matrix: Tensor) -> Tensor:
    """The lower triangle, with half of the diagonal."""
    return (matrix.tril() + matrix.tril(-1)) / 2


_SCHEMA = "cholesky(Tensor cov, int roundings) -> Tensor"
_operator = lapack.operator(_SCHEMA, _lapack, lambda cov, _: cov.new_empty(cov.shape))
_factor = kernels.Primitive("cholesky", _elementwise)
_checked = kernels.Primitive("checked_cholesky", _repeat_if_wrong, _operator, _prefers_whole)
_is_definite = kernels.Primitive(
    "is_definite",
    lambda cov: (diagonal(_factor(cov, 0)) > 0).all(-1),
    lambda cov: torch.linalg.cholesky_ex(cov.mT).info == 0,
    lambda is_eager, cov: lapack.is_faster(is_eager, cov, cov.shape[-1]),
)
_differentiable = kernels.with_derivative(_factorise, _vjp, _jvp)
