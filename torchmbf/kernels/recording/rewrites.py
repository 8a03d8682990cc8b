"""Functions that are recorded in another form, because torch's own read values or call LAPACK.

They are replaced before autograd sees them, so their derivatives need no rules of their own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording import dense

_MOST_FACTORS = 12


def _distances(x1: Tensor, x2: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor:
    gaps = x1[..., None, :] - x2[..., None, :, :]
    if p != math.inf:
        return torch.linalg.vector_norm(gaps, p, dim=-1)
    # A norm shares its gradient among the entries that tie, and cdist gives all of it to each.
    sizes = gaps.abs()
    largest = sizes.detach().amax(-1, keepdim=True)
    ties = (sizes - sizes.detach()).where((sizes == largest) & (largest < math.inf), 0)
    return largest[..., 0] + ties.sum(-1)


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


def _product(x: Tensor, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Any:
    """torch's derivative of a product counts its zeros."""
    if dim is None:
        return _product(x.flatten(), 0, dtype=dtype)
    if not x.is_floating_point() or dtype or not 0 < x.shape[dim] <= _MOST_FACTORS:
        return torch.prod(x, dim, keepdim, dtype=dtype)
    return math.prod(x.split(1, dim) if keepdim else x.unbind(dim))


def _get_item(x: Tensor, key: Any) -> Tensor:
    """torch reads an index without axes, such as `step.index`, into Python.

    The operation that stands in for that is one which `unrolling/picks.py` watches.
    """
    parts = list(key) if type(key) is tuple else [key]
    if any(map(_is_mask, parts)):
        return x[key]
    counted = [place for place, part in enumerate(parts) if part is not None]
    for count, place in enumerate(counted):
        if isinstance(part := parts[place], Tensor) and not part.dim():
            from_end = any(earlier is ... for earlier in parts[:place])
            axis = x.dim() - len(counted) + count if from_end else count
            x, parts[place] = torch.ops.aten._unsafe_index(x, [*[None] * axis, part[None]]), 0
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
    **dict.fromkeys(
        (torch.linalg.matrix_exp, torch.matrix_exp, Tensor.matrix_exp), dense.exponential
    ),
    torch.linalg.solve: dense.solve,
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), dense.inverse),
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), dense.determinant),
    **dict.fromkeys((torch.cholesky_solve, Tensor.cholesky_solve), dense.cholesky_solve),
    torch.cdist: _distances,
    functional.layer_norm: _layer_norm,
    functional.batch_norm: _batch_norm,
    functional.one_hot: _one_hot,
}
