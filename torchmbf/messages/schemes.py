"""Resampling schemes: from normalised weights `[B, N]` to each new particle's ancestor.

In all of them a particle's expected number of offspring is `N` times its weight, and one of
weight zero has none. They return valid int32 indices even for a run whose weights are NaN, so that
a failed run cannot raise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.messages.draws import Draws


def systematic(weights: Tensor, draws: Draws) -> Tensor:
    """Evenly spaced points with one random offset."""
    return _ancestors(_cumulative(weights) * weights.shape[-1] + draws.uniform(1))


def stratified(weights: Tensor, draws: Draws) -> Tensor:
    """One random point in each of `N` equal strata."""
    count = weights.shape[-1]
    reach = _cumulative(weights) * count
    stratum = reach.int().clamp(0, count - 1)
    points = draws.uniform(count).gather(-1, stratum.long())
    return _ancestors(stratum + (points < reach - stratum))


def multinomial(weights: Tensor, draws: Draws, count: int | None = None) -> Tensor:
    """Independent draws, `N` of them unless `count` says otherwise."""
    points = draws.uniform(count or weights.shape[-1])
    edges = _cumulative(weights).contiguous()
    found = torch.searchsorted(edges, points.contiguous(), right=True, out_int32=True)
    return found.clamp(max=weights.shape[-1] - 1)


def residual(weights: Tensor, draws: Draws) -> Tensor:
    """The whole part of each expected count for certain, and independent draws for the rest."""
    count = weights.shape[-1]
    expected = weights * count
    # Rounding must not turn a count of 1 into 0.999..., and the remainder must not be all zero.
    eps = torch.finfo(weights.dtype).eps
    whole = (expected * (1 + 32 * eps)).floor()
    certain = whole.cumsum(-1)
    remainder = (expected - whole).clamp(min=0) + weights * eps
    filled = torch.arange(count, device=weights.device) < certain[:, -1:]
    return torch.where(filled, _ancestors(certain), multinomial(remainder, draws))


SCHEMES: dict[str, Callable[[Tensor, Draws], Tensor]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def _cumulative(weights: Tensor) -> Tensor:
    total = weights.cumsum(-1)
    if not (weights.is_cpu or kernels.is_recording()):
        # A parallel scan rounds each sum in another order, so it may rise over a weight of zero.
        total = total.masked_fill(weights == 0, 0).cummax(-1).values
    return total / total[:, -1:]


def _ancestors(offspring_so_far: Tensor) -> Tensor:
    # Counting is several times faster than a binary search: mark where each family ends.
    runs, count = offspring_so_far.shape
    ends = offspring_so_far[:, :-1].int().clamp(0, count)
    ones = ends.new_ones(()).expand_as(ends)
    marks = ends.new_zeros(runs, count + 1).scatter_add_(-1, ends.long(), ones)
    return marks.cumsum(-1, dtype=torch.int32)[:, :count]
