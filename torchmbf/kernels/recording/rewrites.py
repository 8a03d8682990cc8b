"""Functions that are recorded in another form, because torch's own read values or call LAPACK.

They are replaced before autograd sees them, so their derivatives need no rules of their own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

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


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    if not left:
        return _solve(A.mT, B.mT).mT
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        return _eliminated(A, B[..., None])[0][..., 0]
    return _eliminated(A, B)[0]


def _inverse(A: Tensor) -> Tensor:
    return _eliminated(A, torch.eye(A.shape[-1], dtype=A.dtype, device=A.device))[0]


def _determinant(A: Tensor) -> Tensor:
    return math.prod(_eliminated(A, A[..., :1])[1].unbind(-1))  # type: ignore[return-value]


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    halfway = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)


def _distances(x1: Tensor, x2: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x1[..., None, :] - x2[..., None, :, :], p, dim=-1)


def _layer_norm(
    x: Tensor, shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Tensor:
    axes = list(range(-len(shape), 0))
    x = x - x.mean(axes, True)
    x = x * (x.square().mean(axes, True) + eps).rsqrt()
    return x * (1 if weight is None else weight) + (0 if bias is None else bias)


def _batch_norm(x: Tensor, mean: Any, variance: Any, **options: Any) -> Tensor:
    if options["training"]:
        raise NotFusableError("batch_norm in training mode couples the runs")
    weight, bias = options["weight"], options["bias"]
    x = (x.movedim(1, -1) - mean) * (variance + options["eps"]).rsqrt()
    return (x * (1 if weight is None else weight) + (0 if bias is None else bias)).movedim(-1, 1)


def _one_hot(x: Tensor, num_classes: int = -1) -> Tensor:
    if num_classes < 0:
        raise NotFusableError("one_hot without num_classes gives a shape that depends on the data")
    ((x >= 0) & (x < num_classes))._is_all_true()
    return (x[..., None] == torch.arange(num_classes, device=x.device)).long()


def _exponential(matrix: Tensor) -> Tensor:
    """By scaling and squaring, with as many squarings as each matrix needs."""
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


def _product(x: Tensor, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Any:
    """torch's derivative of a product counts its zeros."""
    if dim is None:
        return _product(x.flatten(), 0, dtype=dtype)
    if not x.is_floating_point() or dtype or not 0 < x.shape[dim] <= _MOST_ROWS:
        return torch.prod(x, dim, keepdim, dtype=dtype)
    return math.prod(x.split(1, dim) if keepdim else x.unbind(dim))


def _get_item(x: Tensor, key: Any) -> Tensor:
    """torch reads an index without axes, such as `step.index`, into Python."""
    parts = list(key) if type(key) is tuple else [key]
    if any(map(_is_mask, parts)):
        return x[key]
    counted = [place for place, part in enumerate(parts) if part is not None]
    for count, place in enumerate(counted):
        if isinstance(part := parts[place], Tensor) and not part.dim():
            from_end = any(earlier is ... for earlier in parts[:place])
            axis = x.dim() - len(counted) + count if from_end else count
            picked: Any = (*[slice(None)] * axis, part[None])
            x, parts[place] = x[picked], 0
            key = tuple(parts)
    return x[key]


def _set_item(x: Tensor, key: Any, value: Any) -> None:
    if _is_mask(key) and (not isinstance(value, Tensor) or not value.dim()):
        x.copy_(torch.where(key.reshape(*key.shape, *[1] * (x.dim() - key.dim())), value, x))
    else:
        x[key] = value


def _is_mask(key: Any) -> bool:
    return isinstance(key, Tensor) and key.dtype == torch.bool


REWRITES: dict[Any, Callable[..., Any]] = {
    Tensor.__getitem__: _get_item,
    Tensor.__setitem__: _set_item,
    **dict.fromkeys((torch.prod, Tensor.prod), _product),
    **dict.fromkeys((torch.linalg.matrix_exp, torch.matrix_exp, Tensor.matrix_exp), _exponential),
    torch.linalg.solve: _solve,
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), _inverse),
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), _determinant),
    **dict.fromkeys((torch.cholesky_solve, Tensor.cholesky_solve), _cholesky_solve),
    torch.cdist: _distances,
    functional.layer_norm: _layer_norm,
    functional.batch_norm: _batch_norm,
    functional.one_hot: _one_hot,
}
