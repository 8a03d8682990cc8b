"""Small dense linear algebra in plain operations, where torch would call LAPACK."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmbf.kernels.errors import NotFusableError

_MOST_ROWS, _MOST_HALVINGS = 12, 12


def _eliminated(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan elimination with partial pivoting: the solution, and the signed pivots."""
    if (size := matrix.shape[-1]) > _MOST_ROWS:
        raise NotFusableError(f"LAPACK is faster for a matrix of {size} rows")
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    matrix, right = (x.expand(*batch, size, -1) for x in (matrix, right))
    rows, pivots = list(torch.cat([matrix, right], -1).unbind(-2)), []
    for k in range(size):
        sign = torch.ones_like(rows[k][..., :1])
        for j in range(k + 1, size):
            swap = rows[j][..., :1].abs() > rows[k][..., :1].abs()
            rows[k], rows[j] = rows[j].where(swap, rows[k]), rows[k].where(swap, rows[j])
            sign = sign.where(~swap, -sign)
        pivots.append(rows[k][..., :1] * sign)
        unit = rows[k][..., 1:] / rows[k][..., :1]
        rows = [
            unit if j == k else row[..., 1:] - row[..., :1] * unit for j, row in enumerate(rows)
        ]
    signed = torch.cat(pivots, -1)
    (signed != 0)._is_all_true()
    return torch.stack(rows, -2), signed


def solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    """`torch.linalg.solve`."""
    if not left:
        return solve(A.mT, B.mT).mT
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        return _eliminated(A, B[..., None])[0][..., 0]
    return _eliminated(A, B)[0]


def inverse(A: Tensor) -> Tensor:
    """`torch.linalg.inv`."""
    return _eliminated(A, torch.eye(A.shape[-1], dtype=A.dtype, device=A.device))[0]


def determinant(A: Tensor) -> Tensor:
    """`torch.linalg.det`."""
    return math.prod(_eliminated(A, A[..., :1])[1].unbind(-1))  # type: ignore[return-value]


def cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    """`torch.cholesky_solve`."""
    lower = factor.mT if upper else factor
    halfway = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)


def exponential(matrix: Tensor) -> Tensor:
    """`torch.matrix_exp`, by scaling and squaring, with as many squarings as each matrix needs."""
    if (size := matrix.shape[-1]) > _MOST_ROWS // 2:
        raise NotFusableError(f"matrix_exp is too large to unroll for {size} rows")
    norm = matrix.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    halvings = (2 * norm).log2().ceil().clamp(min=0)
    (~(halvings > _MOST_HALVINGS))._is_all_true()
    small, eye = matrix / halvings.exp2(), torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    result = eye
    for order in range(8 if matrix.dtype == torch.float32 else 14, 0, -1):
        result = eye + small @ result / order
    for count in range(_MOST_HALVINGS):
        needed = halvings > count
        # What is not needed is not squared, or it might overflow and spoil the gradient.
        result = result.where(needed, eye) @ result
    return result
