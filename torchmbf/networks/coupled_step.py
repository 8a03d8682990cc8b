"""One step of several adaptive mixtures that are joined by a Kalman filter.

The state is the sum of a Gaussian over all blocks, the kernel, and of one particle from each block.
The blocks' own updates decide the particles' weights and their offsets from the block's mean. The
Kalman filter decides the means and the kernel, with its cross-covariances.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe
from torchmbf.filters.rbpf import Bank
from torchmbf.linalg import Entries
from torchmbf.messages import particles as rules
from torchmbf.messages.angles import unwrap_unless_normal, wrap
from torchmbf.messages.gaussian import Affine, Gaussian, Observation, evidence
from torchmbf.messages.particles import Particles
from torchmbf.messages.resampling import Resampler, resample
from torchmbf.models.coupling import Coupling, full_coupling
from torchmbf.models.model import Model
from torchmbf.networks import progressive, recovery, sharing, trust
from torchmbf.networks.blending import Blending
from torchmbf.networks.coupled_update import (
    blended_kernel,
    or_in_pieces,
    update_jointly,
    update_locally,
)
from torchmbf.networks.groups import BlockFactor
from torchmbf.networks.layout import Layout
from torchmbf.networks.sharing import Side, Totals

_MOST_IN_PIECES = 16  # nonlinear entries, beyond which the pieces would take most of the time


class CoupledBelief(NamedTuple):
    """What is carried from step to step. The blocks' tensors have the axes `[B, K, ...]`.

    Attributes:
        clouds: Each group's particles.
        root: The kernel of all blocks.
        nonlinearity: Each reading's when it was last seen, `[B, 1, P]`.
        standings: Each group's `trust.Standing`, or an empty tuple.
    """

    clouds: tuple[Particles, ...]
    root: Tensor
    nonlinearity: Tensor
    standings: tuple[Any, ...]


class CoupledMeasured(NamedTuple):
    """A step after its measurement update and resampling."""

    kernel: Gaussian
    spreads: list[Tensor]  # the root of the covariance of each group's particles
    chosen: list[Particles]
    sides: list[Side]
    lost: list[Tensor]
    nonlinearity: Tensor
    evidence: Report
    ess: Tensor


class CoupledStep(nn.Module):
    """The rules for a node with several blocks, on factors of the node's entries."""

    def __init__(
        self,
        model: Model,
        blocks: Sequence[Entries],
        num_particles: int,
        resampler: Resampler,
        pieces: int | None,
        recover: bool,
    ) -> None:
        super().__init__()
        self.blocks, self.resampler, self.pieces, self.recover = blocks, resampler, pieces, recover
        self.num_particles = num_particles
        self.layout = Layout(model, blocks, num_particles, full_coupling(model, blocks))

    def arrange(self, model: Model, coupling: Coupling) -> None:
        """Lay out which block sees what."""
        if coupling != self.layout.coupling:
            self.layout = Layout(model, self.blocks, self.num_particles, coupling)

    def start(self, prior: Gaussian, readings: int) -> CoupledBelief:
        """The belief about the first state."""
        mean, root = prior.mean, prior.root.expand(len(prior.mean), -1, -1, -1)
        clouds, standings = [], []
        for group in self.layout.groups:
            own = Gaussian(group.fold(mean), group.fold(root))
            clouds.append(group.by_run(rules.equally_weighted(own.mean)))
            standing = trust.Standing.first(recovery.start_watch(own)) if self.recover else ()
            standings.append(group.by_run(standing))
        unseen = mean.new_zeros(len(mean), 1, readings)
        return CoupledBelief(tuple(clouds), root, unseen, tuple(standings))

    def moments(self, predicted: CoupledBelief) -> Gaussian:
        """The mean and covariance of a prediction."""
        means, spreads = zip(*self._spreads(predicted), strict=True)
        return self._with_spreads(Gaussian(self.layout.join(means), predicted.root), spreads)

    def filtered(self, measured: CoupledMeasured) -> Gaussian:
        """The mean and covariance after the update."""
        return self._with_spreads(measured.kernel, measured.spreads)

    def expected(self, predicted: CoupledBelief, context: Context) -> Gaussian:
        """The measurement's mean and covariance, with the model's noise in the last columns."""
        return self._expected(predicted, *self._sides(predicted, context))

    def measure(self, predicted: CoupledBelief, context: Context) -> CoupledMeasured:
        """Each block's update by the readings that it owns, and the Kalman filter's by all."""
        affine, sides = self._sides(predicted, context)
        layout, centre, totals = self.layout, sides[0].measurement.centre, Totals.of(sides)
        observation = context.observation
        seen = torch.ones_like(observation.value) if observation.seen is None else observation.seen
        lost: list[Tensor] = []
        used, log_withheld = seen, seen.new_zeros(())
        if self.recover:
            sides, lost = trust.review(layout, sides, totals)
            used, log_withheld = trust.admit(layout, sides, totals, affine, observation)

        moving = context.transition.linearize(centre)
        spreads = [spread for _, spread in self._spreads(predicted)]
        local = [
            update_locally(
                side,
                totals,
                BlockFactor.at(context.transition, pattern, centre, moving),
                spread,
                used,
                predicted.nonlinearity,
            )
            for side, pattern, spread in zip(sides, self.layout.moved, spreads, strict=True)
        ]
        observation = observation._replace(seen=used)
        prior = blended_kernel(layout, predicted.root, local)
        joint = update_jointly(prior, affine, sides, local, observation)
        if pieces := self._count_pieces():
            admitted = context._replace(observation=observation)
            joint = or_in_pieces(joint, prior, layout, affine, sides, local, admitted, pieces)
        kernel = joint.kernel
        corrections = layout.by_block([own.correction for own in local]).sum(-1)
        report = {
            "log_likelihood": joint.log_likelihood + corrections + log_withheld,
            "particle_share": layout.by_block([own.posterior.share for own in local]).mean(-1),
        }
        if "nis" in context.keep:
            expected = self._expected(predicted, affine, sides)
            report["nis"] = evidence(expected, context.observation).distance[:, 0]

        spreads, chosen, sizes = [], [], []
        for group, side, own in zip(self.layout.groups, sides, local, strict=True):
            cloud = own.posterior.means
            mean, spread = rules.fit_gaussian(cloud)
            cloud = cloud._replace(values=cloud.values - mean + group.fold(kernel.mean))
            chosen.append(resample(self.resampler, cloud, cloud.weights, side.draws).particles)
            spreads.append(spread)
            sizes.append(rules.effective_size(cloud.weights))
        now = sharing.total(sides, [own.nonlinearity for own in local])
        nonlinearity = torch.where(seen == 0, predicted.nonlinearity, now)
        ess = layout.by_block(sizes).mean(-1)
        return CoupledMeasured(kernel, spreads, chosen, sides, lost, nonlinearity, report, ess)

    def describe(self, measured: CoupledMeasured, keep: tuple[str, ...]) -> Report:
        """The results that describe the belief. Its particles are the resampled ones."""
        mean, root = self.filtered(measured)
        report = describe(Gaussian(wrap(mean, self.layout.whole.angles), root), keep)
        report["ess"] = measured.ess
        if "particles" in keep:
            values = self.layout.join([cloud.values for cloud in measured.chosen])
            log_weights = self.layout.join(
                [cloud.log_weights[..., None] for cloud in measured.chosen]
            )
            report["particles"] = wrap(values, self.layout.whole.angles)
            report["weights"] = log_weights.sum(-1).softmax(-1)
        return report

    def advance(self, measured: CoupledMeasured, context: Context) -> tuple[CoupledBelief, Report]:
        """Move each block by its own rules, and carry the cross-covariances along."""
        centre, root = measured.kernel
        affine = context.transition.linearize(centre)
        clouds, standings, carried, own_roots, kept = [], [], [], [], []
        for index, (group, side) in enumerate(zip(self.layout.groups, measured.sides, strict=True)):
            transition = BlockFactor.at(
                context.transition, self.layout.moved[index], centre, affine
            )
            mixture, rows = _move(
                group.blending, measured.chosen[index], group.fold(root), transition
            )
            standing, alive = side.standing, torch.ones_like(rows[..., 0])
            if self.recover:
                watch = recovery.advance_watch(standing.watch, side.views.whole, transition)
                standing = standing._replace(watch=watch)
                mixture = recovery.restart(mixture, watch.fallback, measured.lost[index])
                alive = alive.masked_fill(measured.lost[index][:, None, None], 0)
            clouds.append(group.by_run(mixture.particles))
            standings.append(group.by_run(standing))
            carried.append(rows)
            own_roots.append(mixture.root)
            kept.append(alive)
        shared = [self.layout.join(carried), affine.noise.expand(len(centre), -1, -1, -1)]
        if not self.layout.separable:
            across = affine.jacobian * self.layout.across
            shared[0] = shared[0] + la.matmul(across, root)
            shared.append(la.matmul(across, self.layout.side_by_side(measured.spreads)))
        alive = self.layout.join(kept)
        parts = [part * alive[..., None] for part in shared]
        following = la.triangularize(*parts, self.layout.side_by_side(own_roots))
        lost = [flags.to(alive.dtype) for flags in measured.lost]
        restarts = self.layout.by_block(lost).sum(-1) if lost else alive.new_zeros(len(centre))
        belief = CoupledBelief(tuple(clouds), following, measured.nonlinearity, tuple(standings))
        return belief, {"restarts": restarts}

    def _spreads(self, predicted: CoupledBelief) -> list[Gaussian]:
        """The mean and covariance of each group's particles."""
        spreads = []
        for group, stacked in zip(self.layout.groups, predicted.clouds, strict=True):
            cloud = group.by_block(stacked)
            means = unwrap_unless_normal(
                cloud.values, cloud.weights[..., None], group.blending.angles
            )
            spreads.append(rules.fit_gaussian(cloud._replace(values=means)))
        return spreads

    def _sides(self, predicted: CoupledBelief, context: Context) -> tuple[Affine, list[Side]]:
        """The measurement linearised at the mean, and each group's view of it."""
        centre = self.layout.join([spread.mean for spread in self._spreads(predicted)])
        affine, (value, seen, _) = context.measurement.linearize(centre), context.observation
        sides, runs, first = [], len(centre), 0
        for index, (group, pattern) in enumerate(
            zip(self.layout.groups, self.layout.measured, strict=True)
        ):
            measurement = BlockFactor.at(context.measurement, pattern, centre, affine)
            kernel = la.triangularize(group.fold(predicted.root))
            draws = group.draws(context.draws)
            mixture = Bank(group.by_block(predicted.clouds[index]), kernel)
            views = group.blending.views(mixture, measurement, draws)
            present = pattern.filled(value, runs)
            if seen is not None:
                present = present * pattern.take(seen, runs)
            observation = Observation(pattern.take(value, runs), present, pattern.angles)
            may_own = self.layout.anchored[first : first + group.number].repeat(runs)[:, None, None]
            first += group.number
            standing = group.by_block(predicted.standings[index])
            sides.append(Side(measurement, views, observation, standing, draws, may_own))
        return affine, sides

    def _expected(self, predicted: CoupledBelief, affine: Affine, sides: list[Side]) -> Gaussian:
        errors = [
            side.measurement.pattern.side_by_side(side.views.by_kalman.noise) for side in sides
        ]
        response = la.matmul(affine.jacobian, self.moments(predicted).root)
        mean = affine.value + Totals.of(sides).bias
        return Gaussian(mean, la.block([[response, *errors, affine.noise]]))

    def _count_pieces(self) -> int:
        if self.pieces is not None:
            return self.pieces
        drawn = len(self.layout.whole.drawn)
        wanted = not self.layout.all_anchored and drawn <= _MOST_IN_PIECES
        return progressive.default_pieces(drawn) if wanted else 0

    def _with_spreads(self, kernel: Gaussian, spreads: Sequence[Tensor]) -> Gaussian:
        return Gaussian(kernel.mean, la.block([[kernel.root, self.layout.side_by_side(spreads)]]))


def _move(
    blending: Blending, chosen: Particles, rows: Tensor, transition: BlockFactor
) -> tuple[Bank, Tensor]:
    """The moved particles with their linearisation error, and the blocks' `rows` of the kernel."""
    kernel, order = blending.triangular(rows), blending.drawn + blending.free
    move = blending.move(chosen, kernel, transition)
    by_free, errors = move.by_free, [move.error]
    if by_free.shape[1] > 1:
        by_free = (by_free * chosen.weights[..., None, None]).sum(1, keepdim=True)
        errors.append(rules.pool(move.by_free - by_free, chosen.weights))
    directions = la.solve(la.take_rows(kernel, order), la.take_rows(rows, order))
    moved = la.matmul(la.block([[move.by_drawn, by_free]]), directions)
    return Bank(move.means, la.triangularize(*errors)), moved
