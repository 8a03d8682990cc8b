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


def among(angles: Entries, entries: Entries) -> Entries:
    """The positions within `entries` of those that are angles."""
    return tuple([position for position, entry in enumerate(entries) if entry in angles])
