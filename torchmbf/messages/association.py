"""Which detection belongs to which track, by loopy belief propagation (Williams and Lau, 2014).

A track takes at most one detection, and a detection at most one track. The weight of such a
matching is a product, with a factor for each pair, each missed track and each unclaimed detection.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Association:
    """The marginal probabilities of a matching between `K` tracks and `M` detections.

    Attributes:
        missed: That a track has no detection, `[B, K]`.
        paired: That it has this one, `[B, K, M]`, or this one of its candidates, `[B, K, G]`.
        unclaimed: That a detection belongs to no track, `[B, M]`.
        log_likelihood: The Bethe approximation to the log of all matchings' summed weights, `[B]`.
    """

    missed: Tensor
    paired: Tensor
    unclaimed: Tensor
    log_likelihood: Tensor


class Pairs(NamedTuple):
    """The pairs that are considered: each track with all `size` detections, or its `candidates`."""

    size: int
    candidates: Tensor | None = None

    def spread(self, values: Tensor) -> Tensor:
        """A value for each pair, from one for each detection, `[B, M]`."""
        if self.candidates is None:
            return values[:, None]
        return values.gather(1, self.candidates.flatten(1)).view(self.candidates.shape)

    def total(self, values: Tensor) -> Tensor:
        """The sum over each detection's pairs, `[B, M]`."""
        if self.candidates is None:
            return values.sum(1)
        zeros = values.new_zeros(len(values), self.size)
        return zeros.scatter_add(1, self.candidates.flatten(1), values.flatten(1))


def associate(
    missed: Tensor,
    paired: Tensor,
    unclaimed: Tensor,
    *,
    sweeps: int = 50,
    candidates: Tensor | None = None,
) -> Association:
    """The probabilities of a matching, from the logarithms of its factors.

    The result is exact if the possible pairs form no loop. It is differentiable, and reads no
    value, so it can be part of a fused step.

    Args:
        missed: For a track without a detection, `[B, K]`. It must be finite.
        paired: For a track with a detection, `[B, K, M]`; −∞ where that is impossible.
        unclaimed: For a detection without a track, `[B, M]`. It must be finite.
        sweeps: How often messages pass from the tracks to the detections and back.
        candidates: The places of `G` detections for each track, `[B, K, G]`. `paired` then has
            that shape, all other pairs are impossible, and the work is in proportion to `K·G`.
    """
    shape = (*missed.shape, unclaimed.shape[-1] if candidates is None else candidates.shape[-1])
    if missed.dim() != 2 or unclaimed.dim() != 2 or paired.shape != shape:
        found = ", ".join(str(list(x.shape)) for x in (missed, paired, unclaimed))
        raise ValueError(
            f"missed, paired and unclaimed must have the shapes [B, K], [B, K, M] and [B, M], with "
            f"G for the first M if there are candidates; got {found}"
        )
    if sweeps < 1:
        raise ValueError(f"sweeps must be at least 1; got {sweeps}")
    pairs = Pairs(unclaimed.shape[1], candidates)
    largest = 0.75 * math.log(torch.finfo(paired.dtype).max)
    odds = (paired - missed[..., None] - pairs.spread(unclaimed)).clamp(max=largest).exp()

    claims = odds
    for _ in range(sweeps):
        to_detections = odds / _rivals(claims, None)
        rivals = _rivals(to_detections, pairs)
        claims = odds / rivals

    by_track, by_detection = 1 + claims.sum(2), 1 + pairs.total(to_detections)
    log_likelihood = (
        (missed + by_track.log()).sum(1)
        + (unclaimed + by_detection.log()).sum(1)
        - (1 + to_detections / rivals).log().sum(1).sum(1)
    )
    # Through a reciprocal, the gradient would square these sums, and lose them to overflow.
    paired = claims / by_track[..., None]
    return Association(by_track.reciprocal(), paired, by_detection.reciprocal(), log_likelihood)


def _rivals(values: Tensor, pairs: Pairs | None) -> Tensor:
    """1 plus the sum over the other pairs of the same detection, or without `pairs` of the track.

    The total less a pair's own value would leave only rounding where that value dominates, as it
    does for every clear match. So the others' sum is taken again, without it.
    """

    def total(terms: Tensor) -> Tensor:
        return terms.sum(2, keepdim=True) if pairs is None else pairs.spread(pairs.total(terms))

    whole = total(values)
    dominates = values > 0.75 * whole
    return 1 + torch.where(dominates, total(torch.where(dominates, 0, values)), whole - values)
