"""Vectors of which some entries are angles, in radians."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries


@dataclass(frozen=True)
class Space:
    """A product of circles, for the entries `angles`, and of lines, for the others."""

    angles: Entries = ()

    def minus(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest way from `y` to `x`, for vectors `[..., D]`."""
        return self.wrap(x - y)

    def of(self, entries: Entries) -> "Space":
        """The space of these entries alone, in their order."""
        return Space(la.among(self.angles, entries))

    def squared(self, size: int) -> "Space":
        """The space of two vectors of `size` entries, end to end."""
        return Space((*self.angles, *[size + angle for angle in self.angles]))

    def wrap(self, vector: Tensor) -> Tensor:
        """Bring the angles of vectors `[..., D]` into [−π, π]."""
        if not (angles := self.angles):
            return vector
        chosen = la.take(vector, angles)
        wrapped = chosen - math.tau * (chosen / math.tau).round()
        return self._with_angles(vector, wrapped)

    def unwrap(self, values: Tensor, weights: Tensor) -> Tensor:
        """Turn each particle's angles to within π of the cloud's circular mean.

        Plain moments of the result are then meaningful. `weights` broadcast against `values`.
        """
        if not (angles := self.angles):
            return values
        chosen = la.take(values, angles)
        weights = la.take(weights.expand_as(values), angles)
        sine, cosine = (weights * chosen.sin()).sum(1, True), (weights * chosen.cos()).sum(1, True)
        turns = ((chosen - torch.atan2(sine, cosine)) / math.tau).round().detach()
        return self._with_angles(values, chosen - math.tau * turns)

    def unwrap_unless_normal(self, values: Tensor, weights: Tensor) -> Tensor:
        """Like `unwrap`, but an angle keeps its turns while they describe a wrapped normal.

        `unwrap` folds the tails of a wide cloud inward, so a Gaussian fitted to the result knows
        more than the cloud did. The turns are kept if the Gaussian fitted to the values as they
        stand has the cloud's first circular moment, to within four standard errors.
        """
        if not (angles := self.angles):
            return values
        chosen, fixed = la.take(values, angles).detach(), weights.detach()
        offsets = chosen - (fixed * chosen).sum(1, True)
        expected = (-(fixed * offsets.square()).sum(1, True) / 2).exp()
        cosine, sine = (fixed * offsets.cos()).sum(1, True), (fixed * offsets.sin()).sum(1, True)
        error = (fixed.square().sum(1, True) / 2).sqrt()
        tolerance = (4 * error).clamp(max=0.5) * (1 - cosine.square() - sine.square())
        normal = ((cosine - expected).square() + sine.square()).sqrt() < tolerance
        folded = la.take(self.unwrap(values, weights), angles)
        kept = torch.where(normal, la.take(values, angles), folded)
        return self._with_angles(values, kept)

    def nearest(self, vector: Tensor, reference: Tensor) -> Tensor:
        """Turn the angles of vectors `[..., D]` to within π of those of `reference`."""
        if not (angles := self.angles):
            return vector
        chosen = la.take(vector, angles)
        turns = ((chosen - la.take(reference, angles)) / math.tau).round().detach()
        return self._with_angles(vector, chosen - math.tau * turns)

    def _with_angles(self, vector: Tensor, angles: Tensor) -> Tensor:
        return la.merge([(self.angles, angles), (tuple(range(vector.shape[-1])), vector)])


EUCLIDEAN = Space()


def as_space(angles: Sequence[int] | Space) -> Space:
    """A space, from one or from the entries that are angles."""
    return angles if isinstance(angles, Space) else Space(tuple(angles))
