"""One step of several adaptive mixtures that are joined by a Kalman filter.

The state is the sum of a Gaussian that all blocks have in common, and of one particle from each.
The blocks' own updates decide the particles' weights and their offsets from the block's mean. The
Kalman filter decides the means and the common Gaussian, with its cross-covariances.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.adaptive import recovery, tempering
from torchmbf.adaptive.blending import Blending
from torchmbf.adaptive.coupled import scoring, sharing
from torchmbf.adaptive.coupled.groups import BlockFunction
from torchmbf.adaptive.coupled.layout import BlockLayout
from torchmbf.adaptive.coupled.sharing import GroupView, Totals
from torchmbf.adaptive.coupled.update import (
    blended_common,
    temper_if_needed,
    update_jointly,
    update_locally,
)
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe
from torchmbf.filters.rbpf import Bank
from torchmbf.linalg import Entries
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Affine, Gaussian, Observation, evidence
from torchmbf.messages.particles import Particles
from torchmbf.messages.resampling import Resampler, resample
from torchmbf.models.checks.coupling import Coupling, full_coupling
from torchmbf.models.model import Model

_MOST_TEMPERED = 16  # nonlinear entries, beyond which tempering would take most of the time


class CoupledBelief(NamedTuple):
    """What is carried from step to step. The blocks' tensors have the axes `[B, K, ...]`.

    Attributes:
        clouds: Each group's particles.
        root: That of the common Gaussian.
        nonlinearity: Each reading's when it was last seen, `[B, 1, P]`.
        scores: Each group's `scoring.TrackScore`, or an empty tuple.
    """

    clouds: tuple[Particles, ...]
    root: Tensor
    nonlinearity: Tensor
    scores: tuple[Any, ...]


class CoupledMeasured(NamedTuple):
    """A step after its measurement update and resampling."""

    common: Gaussian
    spreads: list[Tensor]  # the root of the covariance of each group's particles
    chosen: list[Particles]
    views: list[GroupView]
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
        self.layout = BlockLayout(model, blocks, num_particles, full_coupling(model, blocks))

    def arrange(self, model: Model, coupling: Coupling) -> None:
        """Lay out which block sees what."""
        if coupling != self.layout.coupling:
            self.layout = BlockLayout(model, self.blocks, self.num_particles, coupling)

    def start(self, prior: Gaussian, readings: int) -> CoupledBelief:
        """The belief about the first state."""
        mean, root = prior.mean, prior.root.expand(len(prior.mean), -1, -1, -1)
        clouds, scores = [], []
        for group in self.layout.groups:
            own = Gaussian(group.fold(mean), group.fold(root))
            clouds.append(group.by_run(rules.equally_weighted(own.mean)))
            score = scoring.TrackScore.first(recovery.start_monitor(own)) if self.recover else ()
            scores.append(group.by_run(score))
        unseen = mean.new_zeros(len(mean), 1, readings)
        return CoupledBelief(tuple(clouds), root, unseen, tuple(scores))

    def moments(self, predicted: CoupledBelief) -> Gaussian:
        """The mean and covariance of a prediction."""
        means, spreads = zip(*self._spreads(predicted), strict=True)
        return self._with_spreads(Gaussian(self.layout.join(means), predicted.root), spreads)

    def filtered(self, measured: CoupledMeasured) -> Gaussian:
        """The mean and covariance after the update."""
        return self._with_spreads(measured.common, measured.spreads)

    def expected(self, predicted: CoupledBelief, context: Context) -> Gaussian:
        """The measurement's mean and covariance, with the model's noise in the last columns."""
        return self._expected(predicted, *self._views(predicted, context))

    def measure(self, predicted: CoupledBelief, context: Context) -> CoupledMeasured:
        """Each block's update by the readings that it owns, and the Kalman filter's by all."""
        affine, views = self._views(predicted, context)
        layout, centre, totals = self.layout, views[0].measurement.centre, Totals.of(views)
        observation = context.observation
        seen = torch.ones_like(observation.value) if observation.seen is None else observation.seen
        lost: list[Tensor] = []
        used, log_withheld = seen, seen.new_zeros(())
        if self.recover:
            views, lost = scoring.review(layout, views, totals)
            used, log_withheld = scoring.admit(layout, views, totals, affine, observation)

        moving = context.transition.linearize(centre)
        spreads = [spread for _, spread in self._spreads(predicted)]
        local = [
            update_locally(
                view,
                totals,
                BlockFunction.at(context.transition, pattern, centre, moving),
                spread,
                used,
                predicted.nonlinearity,
            )
            for view, pattern, spread in zip(views, self.layout.moved, spreads, strict=True)
        ]
        observation = observation._replace(seen=used)
        prior = blended_common(layout, predicted.root, local)
        joint = update_jointly(prior, affine, views, local, observation)
        if pieces := self._tempering_steps():
            admitted = context._replace(observation=observation)
            joint = temper_if_needed(joint, prior, layout, affine, views, local, admitted, pieces)
        common = joint.common
        corrections = layout.by_block([own.correction for own in local]).sum(-1)
        report = {
            "log_likelihood": joint.log_likelihood + corrections + log_withheld,
            "particle_share": layout.by_block([own.posterior.share for own in local]).mean(-1),
        }
        if "nis" in context.keep:
            expected = self._expected(predicted, affine, views)
            report["nis"] = evidence(expected, context.observation).distance[:, 0]

        spreads, chosen, sizes = [], [], []
        for group, view, own in zip(self.layout.groups, views, local, strict=True):
            cloud = own.posterior.means
            mean, spread = rules.fit_gaussian(cloud)
            cloud = cloud._replace(values=cloud.values - mean + group.fold(common.mean))
            chosen.append(resample(self.resampler, cloud, cloud.weights, view.draws).particles)
            spreads.append(spread)
            sizes.append(rules.effective_size(cloud.weights))
        now = sharing.total(views, [own.nonlinearity for own in local])
        nonlinearity = torch.where(seen == 0, predicted.nonlinearity, now)
        ess = layout.by_block(sizes).mean(-1)
        return CoupledMeasured(common, spreads, chosen, views, lost, nonlinearity, report, ess)

    def describe(self, measured: CoupledMeasured, keep: tuple[str, ...]) -> Report:
        """The results that describe the belief. Its particles are the resampled ones."""
        mean, root = self.filtered(measured)
        report = describe(Gaussian(self.layout.whole.space.wrap(mean), root), keep)
        report["ess"] = measured.ess
        if "particles" in keep:
            values = self.layout.join([cloud.values for cloud in measured.chosen])
            log_weights = self.layout.join(
                [cloud.log_weights[..., None] for cloud in measured.chosen]
            )
            report["particles"] = self.layout.whole.space.wrap(values)
            report["weights"] = log_weights.sum(-1).softmax(-1)
        return report

    def advance(self, measured: CoupledMeasured, context: Context) -> tuple[CoupledBelief, Report]:
        """MixtureMove each block by its own rules, and carry the cross-covariances along."""
        centre, root = measured.common
        affine = context.transition.linearize(centre)
        clouds, scores, carried, own_roots, kept = [], [], [], [], []
        for index, (group, view) in enumerate(zip(self.layout.groups, measured.views, strict=True)):
            transition = BlockFunction.at(
                context.transition, self.layout.moved[index], centre, affine
            )
            mixture, rows = _move(
                group.blending, measured.chosen[index], group.fold(root), transition
            )
            score, alive = view.score, torch.ones_like(rows[..., 0])
            if self.recover:
                monitor = recovery.advance_monitor(score.monitor, view.linearized.whole, transition)
                score = score._replace(monitor=monitor)
                mixture = recovery.restart(mixture, monitor.fallback, measured.lost[index])
                alive = alive.masked_fill(measured.lost[index][:, None, None], 0)
            clouds.append(group.by_run(mixture.particles))
            scores.append(group.by_run(score))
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
        predicted = la.triangularize(*parts, self.layout.side_by_side(own_roots))
        lost = [flags.to(alive.dtype) for flags in measured.lost]
        restarts = self.layout.by_block(lost).sum(-1) if lost else alive.new_zeros(len(centre))
        belief = CoupledBelief(tuple(clouds), predicted, measured.nonlinearity, tuple(scores))
        return belief, {"restarts": restarts}

    def _spreads(self, predicted: CoupledBelief) -> list[Gaussian]:
        """The mean and covariance of each group's particles."""
        spreads = []
        for group, stacked in zip(self.layout.groups, predicted.clouds, strict=True):
            cloud = group.by_block(stacked)
            means = group.blending.space.unwrap_unless_normal(
                cloud.values, cloud.weights[..., None]
            )
            spreads.append(rules.fit_gaussian(cloud._replace(values=means)))
        return spreads

    def _views(self, predicted: CoupledBelief, context: Context) -> tuple[Affine, list[GroupView]]:
        """The measurement linearised at the mean, and each group's view of it."""
        centre = self.layout.join([spread.mean for spread in self._spreads(predicted)])
        affine, (value, seen, _) = context.measurement.linearize(centre), context.observation
        views, runs, first = [], len(centre), 0
        for index, (group, pattern) in enumerate(
            zip(self.layout.groups, self.layout.measured, strict=True)
        ):
            measurement = BlockFunction.at(context.measurement, pattern, centre, affine)
            component_root = la.triangularize(group.fold(predicted.root))
            draws = group.draws(context.draws)
            mixture = Bank(group.by_block(predicted.clouds[index]), component_root)
            linearized = group.blending.linearize(mixture, measurement, draws)
            present = pattern.filled(value, runs)
            if seen is not None:
                present = present * pattern.take(seen, runs)
            observation = Observation(pattern.take(value, runs), present, pattern.space)
            may_own = self.layout.anchored[first : first + group.number].repeat(runs)[:, None, None]
            first += group.number
            score = group.by_block(predicted.scores[index])
            views.append(GroupView(measurement, linearized, observation, score, draws, may_own))
        return affine, views

    def _expected(
        self, predicted: CoupledBelief, affine: Affine, views: list[GroupView]
    ) -> Gaussian:
        errors = [
            view.measurement.pattern.side_by_side(view.linearized.by_kalman.noise) for view in views
        ]
        response = la.matmul(affine.jacobian, self.moments(predicted).root)
        mean = affine.value + Totals.of(views).bias
        return Gaussian(mean, la.block([[response, *errors, affine.noise]]))

    def _tempering_steps(self) -> int:
        if self.pieces is not None:
            return self.pieces
        drawn = len(self.layout.whole.sampled)
        wanted = not self.layout.all_anchored and drawn <= _MOST_TEMPERED
        return tempering.default_steps(drawn) if wanted else 0

    def _with_spreads(self, common: Gaussian, spreads: Sequence[Tensor]) -> Gaussian:
        return Gaussian(common.mean, la.block([[common.root, self.layout.side_by_side(spreads)]]))


def _move(
    blending: Blending, chosen: Particles, rows: Tensor, transition: BlockFunction
) -> tuple[Bank, Tensor]:
    """The moved particles with their linearisation error, and their `rows` of the common root."""
    lower, order = blending.triangular(rows), blending.sampled + blending.marginalized
    move = blending.move(chosen, lower, transition)
    by_marginalized, errors = move.by_marginalized, [move.error]
    if by_marginalized.shape[1] > 1:
        by_marginalized = (by_marginalized * chosen.weights[..., None, None]).sum(1, keepdim=True)
        errors.append(rules.pool(move.by_marginalized - by_marginalized, chosen.weights))
    directions = la.solve(la.take_rows(lower, order), la.take_rows(rows, order))
    moved = la.matmul(la.block([[move.by_sampled, by_marginalized]]), directions)
    return Bank(move.means, la.triangularize(*errors)), moved
