"""Kim's smoother (1994), for a system that switches between `M` modes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe, describe_paths
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Prediction, sample
from torchmbf.messages.mixtures import collapse
from torchmbf.messages.schemes import multinomial
from torchmbf.smoothers.base import Record, Request, Smoother
from torchmbf.smoothers.kalman import linked, square_root
from torchmbf.smoothers.moments import regress


class SwitchingSmoother(Smoother):
    """One Rauch-Tung-Striebel step for each pair of this mode and the next, collapsed by mode.

    It assumes that later readings say nothing of a mode once the next mode is known. A smoothed
    belief is a Gaussian for each mode, `[B, M]`, their log-probabilities, and any paths with
    their modes.
    """

    iterates = False

    @staticmethod
    def record(
        filtered: Sequence[Gaussian],
        log_probabilities: Tensor,
        moves: list[Prediction],
        mixing: Tensor,
    ) -> Record:
        """The record of a step.

        Args:
            filtered: Each mode's belief, with a square root.
            log_probabilities: The modes', `[B, M]`.
            moves: At place `j·M + i`, the move of belief `i` by mode `j`.
            mixing: `[B, j, i]`: the log-probability of mode `i` now, given mode `j` next.
        """
        (mean, root), moved = _stacked(filtered), _stacked([linked(move) for move in moves])
        gaussians = {"mean": mean, "root": root, "next": moved.mean, "next_root": moved.root}
        return gaussians | {"log_probabilities": log_probabilities, "mixing": mixing}

    def last(self, record: Record, request: Request) -> tuple[Gaussian, Tensor, Any]:
        filtered = Gaussian(record["mean"], record["root"])
        paths: Any = ()
        log_probabilities, draws = record["log_probabilities"], request.draws
        if count := request.num_paths:
            modes = kernels.decision(multinomial(log_probabilities.detach().exp(), draws, count))
            chosen = Gaussian(*(la.gather(part, modes.long()) for part in filtered))
            paths = sample(chosen, count, draws), modes.long()
        return filtered, log_probabilities, paths

    def earlier(self, later: Any, record: Record, request: Request) -> tuple[Gaussian, Tensor, Any]:
        (mean, root), log_later, paths = later
        count = log_later.shape[-1]
        own = Gaussian(record["mean"].repeat(1, count, 1), record["root"].repeat(1, count, 1, 1))
        moved = Gaussian(record["next"], record["next_root"])
        mean, root = (torch.stack([part] * count, 2).flatten(1, 2) for part in (mean, root))
        offsets = Gaussian(self.space.minus(mean, moved.mean), root)
        shift, *roots = regress(moved.root, own.root, offsets, moved.mean)
        pairs = Gaussian(own.mean + shift, la.block([roots]))

        joint = log_later[..., None] + record["mixing"]
        each, modes = _unstacked(pairs), []
        for index, onward in enumerate(joint.log_softmax(1).unbind(2)):
            mean, root = collapse(each[index::count], onward, self.space)
            modes.append(Gaussian(mean, square_root(root)))
        if request.num_paths:
            paths = self._draw(paths, (own, moved, offsets), record["mixing"], request.draws)
        return _stacked(modes), joint.logsumexp(1).log_softmax(-1), paths

    def describe(self, smoothed: Any, record: Record, request: Request) -> Report:
        modes, log_probabilities, paths = smoothed
        mean, root = collapse(_unstacked(modes), log_probabilities, self.space)
        report = describe(Gaussian(self.space.wrap(mean), root), request.keep)
        if request.num_paths:
            report |= describe_paths(paths[0], self.space)
        return report | {"mode_probabilities": log_probabilities.exp()}

    def _draw(
        self, paths: Any, pairs: tuple[Gaussian, ...], mixing: Tensor, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        """Each path's earlier mode, and then its state by that pair of modes."""
        points, later = paths
        odds = la.gather(mixing.detach(), later).exp().expand(-1, later.shape[1], -1).flatten(0, 1)
        modes = multinomial(odds, draws.split(later.shape[1]), 1).view(later.shape)
        modes = kernels.decision(modes).long()
        pair = later * mixing.shape[-1] + modes
        own, moved, offsets = (Gaussian(*(la.gather(x, pair) for x in each)) for each in pairs)
        offsets = offsets._replace(mean=self.space.minus(points, moved.mean))
        shift, _, rest = regress(moved.root, own.root, offsets, moved.mean)
        return sample(Gaussian(own.mean + shift, rest), later.shape[1], draws), modes


def _stacked(parts: Sequence[Gaussian]) -> Gaussian:
    """One Gaussian in each place of the particle axis."""
    return Gaussian(*(torch.cat(torch.broadcast_tensors(*x), 1) for x in zip(*parts, strict=True)))


def _unstacked(stacked: Gaussian) -> list[Gaussian]:
    return [Gaussian(*parts) for parts in zip(*(x.split(1, 1) for x in stacked), strict=True)]
