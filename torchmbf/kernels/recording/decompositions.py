"""Operations that are recorded as the simpler ones they are made of.

Each takes its arguments in its schema's order. For any other, torch's own decomposition is tried.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

Axes = list[int] | None

# A longer axis is rolled by an index, since joining its two parts would unroll it.
_LONGEST_JOINED = 32


@cache
def of_torch() -> Any:
    """torch's decompositions into its core operations. Loading them takes a while."""
    return torch.export.default_decompositions()


def _into_zeros(view: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def backward(gradient: Tensor, shape: Sequence[int], *place: int) -> Tensor:
        result = gradient.new_zeros(shape)
        view(result, *place).copy_(gradient)
        return result

    return backward


def _shifted(x: Tensor, axis: int) -> Tensor:
    return x - x.amax(axis, True)


def _softmax(x: Tensor, axis: int, _: bool) -> Tensor:
    weights = _shifted(x, axis).exp()
    return weights * weights.sum(axis, True).reciprocal()


def _log_softmax(x: Tensor, axis: int, _: bool) -> Tensor:
    shifted = _shifted(x, axis)
    return shifted - shifted.exp().sum(axis, True).log()


def _logsumexp(x: Tensor, axes: list[int], keep: bool) -> Tensor:
    peak = x.amax(axes, True)
    peak = peak.masked_fill(peak.isinf(), 0)
    return ((x - peak).exp().sum(axes, True).log() + peak).sum(axes, keep)


def _mean(x: Tensor, *given: Any) -> Tensor:
    total = x.sum(*given[:-1], dtype=given[-1])
    return total / (x.numel() // total.numel())


def _variance(x: Tensor, axes: Axes, correction: float | None, keep: bool) -> Tensor:
    # Measured from one of themselves, equal values have a variance of exactly 0, as in torch.
    first = x
    for axis in (axes or range(x.dim())) if x.dim() else ():
        first = first.narrow(axis, 0, 1)
    x = x - first
    total = (x - x.mean(axes, True)).square().sum(axes, keep)
    return total / max(x.numel() // total.numel() - (1 if correction is None else correction), 0)


def _norm(x: Tensor, order: float, axes: Axes, keep: bool, dtype: torch.dtype | None) -> Tensor:
    x = x.to(dtype or x.dtype)
    alone = all(x.shape[axis] == 1 for axis in axes or range(x.dim())) if x.dim() else True
    if math.isinf(order) or (alone and order):
        return (torch.amax if order > 0 else torch.amin)(x.abs(), axes or (), keep)
    if order == 0:
        return (x != 0).to(x.dtype).sum(axes, keep)
    return (x if order == 2 else x.abs()).pow(order).sum(axes, keep).pow(1 / order)


def _plus_product(product: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def add(x: Tensor, left: Tensor, right: Tensor, beta: float, alpha: float) -> Tensor:
        return product(left, right) * alpha + (x * beta if beta else 0)

    return add


def _along(axis: int, x: Tensor, index: Tensor) -> list[Tensor | None]:
    return [*[None] * (axis % x.dim()), index.reshape(-1)]


def _roll(x: Tensor, shifts: Sequence[int], axes: Sequence[int]) -> Tensor:
    if not axes:
        return _roll(x.flatten(), shifts, [0]).view(x.shape)
    for shift, axis in zip(shifts, axes, strict=True):
        size = x.shape[axis]
        if size <= _LONGEST_JOINED:
            x = torch.cat(x.tensor_split([-shift % size], axis)[::-1], axis)
        else:
            index = torch.arange(size, device=x.device) - shift % size
            x = torch.ops.aten.index(x, _along(axis, x, index))
    return x


def _repeat(x: Tensor, counts: Sequence[int]) -> Tensor:
    shape = [1] * (len(counts) - x.dim()) + list(x.shape)
    pairs = list(zip(counts, shape, strict=True))
    spread = x.reshape([n for size in shape for n in (1, size)]).expand(
        [n for p in pairs for n in p]
    )
    return spread.clone().reshape([count * size for count, size in pairs])


def _pad(x: Tensor, widths: Sequence[int], value: float) -> Tensor:
    for pair in range(len(widths) // 2):
        axis, (before, after) = x.dim() - 1 - pair, widths[2 * pair : 2 * pair + 2]
        x = x.narrow(axis, max(-before, 0), x.shape[axis] + min(before, 0) + min(after, 0))
        ends = [(*x.shape[:axis], max(n, 0), *x.shape[axis + 1 :]) for n in (before, after)]
        x = torch.cat([x.new_full(ends[0], value), x, x.new_full(ends[1], value)], axis)
    return x


def _diagonal_matrix(x: Tensor, offset: int, first: int, second: int) -> Tensor:
    size = x.shape[-1] + abs(offset)
    result = x.new_zeros(*x.shape[:-1], size, size)
    result.diagonal(offset, -2, -1).copy_(x)
    return result.movedim((-2, -1), (first, second))


def _cross(a: Tensor, b: Tensor, axis: int) -> Tensor:
    return a.roll(-1, axis) * b.roll(1, axis) - a.roll(1, axis) * b.roll(-1, axis)


def _gelu_gate(x: Tensor, form: str) -> tuple[Tensor, Tensor]:
    """The factor by which GELU multiplies `x`, and its slope."""
    if form == "none":
        return (1 + (x * 0.5**0.5).erf()) / 2, (-x * x / 2).exp() / math.tau**0.5
    scale, cubic = (2 / math.pi) ** 0.5, 0.044715
    bend = (scale * (x + cubic * x**3)).tanh()
    return (1 + bend) / 2, (1 - bend * bend) * scale * (1 + 3 * cubic * x * x) / 2


def _gelu_backward(gradient: Tensor, x: Tensor, form: str) -> Tensor:
    gate, slope = _gelu_gate(x, form)
    return gradient * (gate + x * slope)


def _elu_backward(
    gradient: Tensor, alpha: float, scale: float, rate: float, is_result: bool, x: Tensor
) -> Tensor:
    slope = x + alpha * scale if is_result else alpha * scale * (x * rate).exp()
    return gradient * torch.where(x <= 0, slope * rate, scale)


def _normal_quantile(p: Tensor) -> Tensor:
    """Halley's method on the nearer tail, from where that tail's asymptote puts the quantile."""
    tail = p.minimum(1 - p)
    depth = -2 * tail.log()
    x = (depth - (2 * math.pi * depth - 4.7).log()).clamp(min=0).sqrt()
    for _ in range(3):
        excess = (x * 0.5**0.5).erfc() / (2 * tail) - 1
        ratio = excess * ((x * x - depth) / 2).exp() * math.sqrt(2 * math.pi)
        x = x + ratio / (1 - x * ratio / 2)
    return torch.where(tail == 0, math.inf, x) * (p - 0.5).sign()


def _zero_gradient(
    shape: Sequence[int], dtype: torch.dtype, _: Any, device: Any, *__: Any
) -> Tensor:
    return torch.zeros(shape, dtype=dtype, device=device or "cpu")


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "select_backward": _into_zeros(torch.select),
    "slice_backward": _into_zeros(torch.ops.aten.slice),
    "diagonal_backward": _into_zeros(torch.diagonal),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_softmax_backward_data": lambda grad, y, axis, _: y * (grad - (grad * y).sum(axis, True)),
    "_log_softmax_backward_data": lambda grad, y, axis, _: grad - y.exp() * grad.sum(axis, True),
    "logsumexp": _logsumexp,
    "mean": _mean,
    "var": _variance,
    "std": lambda x, *given: _variance(x.double(), *given).sqrt().to(x.dtype),
    "linalg_vector_norm": _norm,
    "mv": lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    "dot": lambda a, b: (a * b).sum(),
    "addmm": _plus_product(torch.mm),
    "addmv": _plus_product(torch.mv),
    "baddbmm": _plus_product(torch.bmm),
    "trace": lambda x: x.diagonal().sum(),
    "stack": lambda parts, axis: torch.cat([part.unsqueeze(axis) for part in parts], axis),
    "index_select": lambda x, axis, index: torch.ops.aten.index(x, _along(axis, x, index)),
    "index_add": lambda x, axis, index, source, alpha: torch.ops.aten.index_put(
        x, _along(axis, x, index), source * alpha, True
    ),
    "embedding": lambda table, index, *_: torch.ops.aten.index(table, [index]),
    "bucketize": lambda x, edges, int32, right: torch.searchsorted(
        edges, x, out_int32=int32, right=right
    ),
    "roll": _roll,
    "repeat": _repeat,
    "constant_pad_nd": _pad,
    "diag_embed": _diagonal_matrix,
    "linalg_cross": _cross,
    "silu": lambda x: x * x.sigmoid(),
    "silu_backward": lambda grad, x: grad * x.sigmoid() * (1 + x * (1 - x.sigmoid())),
    "gelu": lambda x, form: x * _gelu_gate(x, form)[0],
    "gelu_backward": _gelu_backward,
    "elu": lambda x, alpha, scale, rate: scale * torch.where(x > 0, x, alpha * (x * rate).expm1()),
    "elu_backward": _elu_backward,
    "special_ndtri": _normal_quantile,
    "_efficientzerotensor": _zero_gradient,
}
