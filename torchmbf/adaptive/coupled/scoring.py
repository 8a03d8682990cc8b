"""Keeping a block that has gone wrong from leading the others astray.

A block whose own readings are nonlinear may settle on a wrong mode. Its track is tentative until it
has predicted them well for a while. Meanwhile it may learn from other blocks, but not they from it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.adaptive import recovery
from torchmbf.adaptive.coupled import sharing
from torchmbf.adaptive.coupled.layout import BlockLayout
from torchmbf.adaptive.coupled.sharing import GroupView, Totals
from torchmbf.messages.gaussian import Affine, Observation

_ENOUGH, _MOST = 8.0, 12.0  # the track score that confirms a block, and the most that is kept
_WIDER = 3.0  # a block must beat its own prediction with so many times the standard deviation
_GATE = 5.0  # standard deviations, beyond which a reading does not pass between blocks


class TrackScore(NamedTuple):
    """What is carried from step to step for each block.

    Attributes:
        monitor: For a lost track.
        exposed: 1 once a reading of its own has been nonlinear, and so could have misled it.
        log_ratio: The log-likelihood ratio that its own readings have earned since it started.
    """

    monitor: recovery.Monitor
    exposed: Tensor
    log_ratio: Tensor

    @classmethod
    def first(cls, monitor: recovery.Monitor) -> "TrackScore":
        return cls(monitor, torch.zeros_like(monitor.cusum), torch.zeros_like(monitor.cusum))

    @property
    def is_tentative(self) -> Tensor:
        """1 or 0, `[B·K, 1, 1]`."""
        return (self.exposed * kernels.decision(self.log_ratio < _ENOUGH))[..., None]


@torch.no_grad()
def review(
    layout: BlockLayout, views: Sequence[GroupView], totals: Totals
) -> tuple[list[GroupView], list[Tensor]]:
    """The blocks with their scores after this measurement, and which `[B·K]` have lost track."""
    tentative = sharing.total(views, [view.score.is_tentative * view.present for view in views])
    reviewed, lost = [], []
    for view in views:
        monitor, exposed, log_ratio = score = view.score
        linearized, own = totals.widened(view), view.present * view.take(layout.private[None, None])
        test = recovery.compare(monitor, linearized, view.measurement, view.observation, view.draws)
        # Only a confirmed block can say that another one is lost.
        heard = view.present * (view.take(tentative) == score.is_tentative)
        monitor, restart = recovery.judge(monitor, test, heard)

        against_wider = math.log(_WIDER) - test.distance * (1 - _WIDER**-2) / 2
        earned = (torch.minimum(-test.ratios, against_wider).nan_to_num(0) * own).sum(-1)
        log_ratio = (log_ratio + earned).clamp(0, _MOST).masked_fill(restart[:, None], 0)
        exposed = torch.maximum(exposed, (test.nonlinear * own).amax(-1))
        reviewed.append(view._replace(score=TrackScore(monitor, exposed, log_ratio)))
        lost.append(restart)
    return reviewed, lost


def admit(
    layout: BlockLayout,
    views: Sequence[GroupView],
    totals: Totals,
    affine: Affine,
    observation: Observation,
) -> tuple[Tensor, Tensor]:
    """The readings to use, `[B, 1, P]`, and the log-density `[B]` of those that are withheld."""
    variance = totals.variance + affine.noise.square().sum(-1)
    variance = variance.masked_fill(variance == 0, 1)
    distance = observation.innovation(affine.value + totals.bias).square() / variance
    exposed = sharing.total(views, [s.score.exposed[..., None] * s.present for s in views])
    misleading = [s.score.is_tentative * s.present * (1 - totals.learning(s)) for s in views]
    unsafe = (sharing.total(views, misleading) > 0) | ((exposed > 0) & (distance > _GATE**2))
    withheld = kernels.decision(unsafe & layout.optional)
    log_densities = -(distance.clamp(max=_GATE**2) + (math.tau * variance).log()) / 2
    seen = torch.ones_like(distance) if observation.seen is None else observation.seen
    return seen.masked_fill(withheld, 0), log_densities.masked_fill(~withheld, 0).sum((1, 2))
