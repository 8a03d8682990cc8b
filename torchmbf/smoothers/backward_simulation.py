"""Particle smoothing by backward simulation (Godsill, Doucet and West, 2004)."""

from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.keys import Keys
from torchmbf.execution.reports import describe_cloud
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Prediction, sample
from torchmbf.messages.schemes import multinomial
from torchmbf.models.vmapped import all_slices
from torchmbf.smoothers.base import Forward, Record, Request, Smoother

# Numbers in one piece of the table of paths against particles.
_TABLE_SIZE = 2**22
# About so many places of that table cost torch as much as one particle costs a filter.
_PAIRS_TO_A_POINT = 20


class BackwardSimulation(Smoother):
    """Draws paths backward through a filter's particles, at a cost of particles times paths.

    The filter must report `"particles"` of the whole state and their `"weights"`, and the process
    noise must have a density. A smoothed belief is the paths' points, `[B, paths, D]`.
    """

    def forward(self, predicted: Any, own: Any, context: Context) -> Forward:
        following, report = self.recurse(predicted, context, "particles")
        if not {"particles", "weights"} <= report.keys():
            raise ValueError(
                f"backward simulation needs {type(self.algorithm).__name__} to report 'particles' "
                "and 'weights'"
            )
        values, weights = la.arrange(report["particles"]), report["weights"].detach()
        root, move, log_valid = self.moves(values, predicted, following, context)
        record = {"values": values, "weights": weights, "next": move.mean}
        if root is None:
            lower = la.triangularize(move.noise.detach())
        else:
            lower, gain, rest = la.eliminate(move.marginal().root, root)
            record |= {"root": root, "gain": gain, "rest": la.triangularize(rest)}
        pivots = la.diagonal(lower.detach())
        singular = ((pivots == 0).any(-1) & (weights > 0) & (log_valid == 0)).any(-1)
        log_odds = (weights.log() + log_valid - pivots.log().sum(-1)).nan_to_num(-torch.inf)
        record |= {"lower": lower, "log_odds": log_odds, "singular": singular.to(values.dtype)}
        return Forward(following, (), report, record)

    def moves(
        self, values: Tensor, predicted: Any, following: Any, context: Context
    ) -> tuple[Tensor | None, Prediction, Tensor]:
        """Each particle's root if it is a Gaussian, its move, and −∞ where that is not finite."""
        move, log_valid = context.transition.given_particles(values)
        return None, move.predict(None), log_valid

    def check(self, records: Record, linked: Tensor) -> None:
        singular = all_slices((records["singular"] != 0) & linked).flatten(0, -2)
        if not linked.is_meta and singular.any():
            raise ValueError(
                "backward simulation needs an invertible process covariance, but at step "
                f"{int(singular.any(0).nonzero()[-1])} process_cov is singular; smooth with EKF, "
                "UKF or AdaptiveDBF"
            )

    def num_points(self, record: Record, request: Request) -> int:
        count = record["values"].shape[1]
        return (request.num_paths or count) * (1 + count // _PAIRS_TO_A_POINT)

    def keys(self, forward: Keys, linked: Tensor) -> Tensor:
        return ~torch.where(linked, forward.whole(), forward.prior[:, None])

    def last(self, record: Record, request: Request) -> Tensor:
        count = request.num_paths or record["values"].shape[1]
        draws = Draws(request.draws.keys, request.draws.dtype)
        chosen = kernels.decision(multinomial(record["weights"], draws, count)).long()
        paths = la.gather(record["values"], chosen).expand(-1, count, -1)
        if "root" not in record:
            return paths
        return sample(Gaussian(paths, la.gather(record["root"], chosen)), count, draws)

    def earlier(self, later: Tensor, record: Record, request: Request) -> Tensor:
        chosen = kernels.decision(self._choose(later.detach(), record, request)).long()
        # A stream cannot be refused, so its run fails.
        singular = record["singular"][:, None, None] != 0
        paths = la.gather(record["values"], chosen).masked_fill(singular, torch.nan)
        if "root" not in record:
            return paths.expand_as(later)
        mean, lower, gain, rest = (
            la.gather(record[name], chosen) for name in ("next", "lower", "gain", "rest")
        )
        paths = la.affine(gain, la.solve_vector(lower, self.space.minus(later, mean)), paths)
        return sample(Gaussian(paths, rest), later.shape[1], request.draws)

    def describe(self, smoothed: Tensor, record: Record, request: Request) -> Report:
        keep = (*request.keep, "particles") if request.num_paths else request.keep
        equal = smoothed.new_full(smoothed.shape[:2], 1 / smoothed.shape[1])
        report = describe_cloud(smoothed, equal, self.space, keep)
        return {name: value for name, value in report.items() if name != "ess"}

    def _choose(self, later: Tensor, record: Record, request: Request) -> Tensor:
        """For each path, draw a particle in proportion to weight times transition density."""
        means, lower = record["next"].detach(), record["lower"].detach()
        whiten = la.solve(lower, la.identity(means.shape[-1], means))[:, None]
        at_once = max(1, _TABLE_SIZE // (request.runs_at_once * means[0].numel()))
        chosen = []
        for targets in later.split(at_once, 1):
            offsets = self.space.minus(targets[:, :, None], means[:, None])
            distances = torch.einsum("...rc,...c->...r", whiten, offsets).square().sum(-1)
            odds = (record["log_odds"][:, None] - distances / 2).softmax(-1).flatten(0, 1)
            drawn = multinomial(odds, request.draws.split(targets.shape[1]), 1)
            chosen.append(drawn.view(len(means), -1))
        return torch.cat(chosen, 1)
