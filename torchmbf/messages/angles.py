"""Entries that are angles, in radians."""

import math

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries


def wrap(vector: Tensor, angles: Entries) -> Tensor:
    """Bring the entries `angles` of vectors `[..., D]` into [−π, π]."""
    if not angles:
        return vector
    chosen = la.take(vector, angles)
    wrapped = chosen - math.tau * (chosen / math.tau).round()
    return la.merge([(angles, wrapped), (tuple(range(vector.shape[-1])), vector)])


def unwrap(values: Tensor, weights: Tensor, angles: Entries) -> Tensor:
    """Turn each particle's angles to within π of the cloud's circular mean.

    Plain moments of the result are then meaningful. `weights` broadcast against `values`.
    """
    if not angles:
        return values
    chosen = la.take(values, angles)
    weights = la.take(weights.expand_as(values), angles)
    sine, cosine = (weights * chosen.sin()).sum(1, True), (weights * chosen.cos()).sum(1, True)
    turns = ((chosen - torch.atan2(sine, cosine)) / math.tau).round().detach()
    return la.merge([(angles, chosen - math.tau * turns), (tuple(range(values.shape[-1])), values)])


def unwrap_unless_normal(values: Tensor, weights: Tensor, angles: Entries) -> Tensor:
    """Like `unwrap`, but an angle keeps its whole turns while they describe a wrapped normal.

    `unwrap` folds the tails of a wide cloud inward, so a Gaussian fitted to the result knows more
    than the cloud did. The turns are kept if the Gaussian fitted to the values as they stand has
    the cloud's first circular moment, to within four standard errors.
    """
    if not angles:
        return values
    chosen, fixed = la.take(values, angles).detach(), weights.detach()
    offsets = chosen - (fixed * chosen).sum(1, True)
    expected = (-(fixed * offsets.square()).sum(1, True) / 2).exp()
    cosine, sine = (fixed * offsets.cos()).sum(1, True), (fixed * offsets.sin()).sum(1, True)
    error = (fixed.square().sum(1, True) / 2).sqrt()
    tolerance = (4 * error).clamp(max=0.5) * (1 - cosine.square() - sine.square())
    normal = ((cosine - expected).square() + sine.square()).sqrt() < tolerance
    folded = la.take(unwrap(values, weights, angles), angles)
    kept = torch.where(normal, la.take(values, angles), folded)
    return la.merge([(angles, kept), (tuple(range(values.shape[-1])), values)])


def nearest(vector: Tensor, reference: Tensor, angles: Entries) -> Tensor:
    """Turn the entries `angles` of vectors `[..., D]` to within π of those of `reference`."""
    if not angles:
        return vector
    chosen = la.take(vector, angles)
    turns = ((chosen - la.take(reference, angles)) / math.tau).round().detach()
    return la.merge([(angles, chosen - math.tau * turns), (tuple(range(vector.shape[-1])), vector)])


def among(angles: Entries, entries: Entries) -> Entries:
    """The positions within `entries` of those that are angles."""
    return tuple([position for position, entry in enumerate(entries) if entry in angles])
