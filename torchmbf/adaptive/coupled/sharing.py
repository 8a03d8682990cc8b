"""Deciding which block's particles take a reading, when it may depend on several blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.adaptive.blending import Linearization
from torchmbf.adaptive.coupled.groups import BlockFunction
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Observation

_DOMINANCE = 16.0  # a block takes a reading if it has so many times the variance of all others


class GroupView(NamedTuple):
    """The blocks of one group before the update, each with the `W` readings that depend on it.

    Attributes:
        measurement: As they see it.
        linearized: Of each block alone, with the others at their means.
        observation: Their readings.
        score: Each block's `scoring.TrackScore`, or an empty tuple if none is to be recovered.
        draws: Their random numbers.
        may_own: Whether each has a reading to itself, `[B·K, 1, 1]`.
    """

    measurement: BlockFunction
    linearized: Linearization
    observation: Observation
    score: Any
    draws: Draws
    may_own: Tensor

    @property
    def present(self) -> Tensor:
        """1 in the slots that hold a reading which is measured, else 0."""
        assert self.observation.seen is not None
        return self.observation.seen

    def take(self, readings: Tensor) -> Tensor:
        """From all readings `[B, 1, P]` to each block's, `[B·K, 1, W]`."""
        return self.measurement.pattern.take(readings, len(self.measurement.centre))


def total(views: Sequence[GroupView], values: Sequence[Tensor]) -> Tensor:
    """For each reading, `[B, 1, P]`, the sum of the blocks' values for it."""
    parts = [view.measurement.pattern.total(own) for view, own in zip(views, values, strict=True)]
    return torch.stack(parts).sum(0)


class Totals(NamedTuple):
    """What all blocks together add to each reading's mean and variance, `[B, 1, P]`."""

    bias: Tensor
    variance: Tensor

    @classmethod
    def of(cls, views: Sequence[GroupView]) -> "Totals":
        biases = [view.linearized.bias for view in views]
        return cls(
            total(views, biases), total(views, [s.linearized.signal_variance() for s in views])
        )

    def of_others(self, view: GroupView) -> Tensor:
        """The variance that other blocks add to each block's readings."""
        return (view.take(self.variance) - view.linearized.signal_variance()).clamp(min=0)

    def widened(self, view: GroupView) -> Linearization:
        """The blocks' linearisations, with what the other blocks add as noise."""
        linearized = view.linearized
        mean = linearized.by_kalman.mean + view.take(self.bias) - linearized.bias
        noise = la.block([[diagonal_root(self.of_others(view)), linearized.by_particles.noise]])
        return linearized._replace(
            by_kalman=linearized.by_kalman._replace(mean=mean),
            by_particles=linearized.by_particles._replace(noise=noise),
        )

    def owned(self, view: GroupView) -> Tensor:
        """1 for the readings `[B·K, 1, W]` that each block's particles take, else 0.

        No two blocks take the same, since a block must have more variance than all the others.
        """
        own, others = view.linearized.signal_variance(), self.of_others(view)
        noise = view.linearized.by_particles.noise.square().sum(-1)
        dominant = (own > others) & (others <= torch.maximum(noise, own / _DOMINANCE))
        return kernels.decision(dominant & view.may_own).to(own.dtype)

    def learning(self, view: GroupView) -> Tensor:
        """1 for those of them in which the block is more uncertain than the noise, too."""
        noise = view.linearized.by_particles.noise.square().sum(-1)
        return self.owned(view) * kernels.decision(view.linearized.signal_variance() > noise)


def diagonal_root(variance: Tensor) -> Tensor:
    """A root of independent noise, whose derivative is finite where the variance is 0."""
    zero = variance <= 0
    return variance.masked_fill(zero, 1).sqrt().masked_fill(zero, 0).diag_embed()
