"""One step of an adaptive mixture, for `AdaptiveDBF` and for a node with a single block."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.adaptive import recovery, tempering
from torchmbf.adaptive.blending import (
    Blending,
    Linearization,
    Posterior,
    blend,
    choose,
    measure_nonlinearity,
)
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.execution.reports import describe_cloud
from torchmbf.filters.rbpf import Bank
from torchmbf.linalg import Entries
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Gaussian, Observation, Prediction, condition, evidence
from torchmbf.messages.particles import Particles
from torchmbf.messages.resampling import Resampler, resample
from torchmbf.spaces import EUCLIDEAN, Space


class MixtureBelief(NamedTuple):
    """What is carried from step to step.

    Attributes:
        mixture: The prediction.
        nonlinearity: Each measurement entry's when it was last seen, `[B, 1, P]`. So a gap in the
            data does not merge the modes that the entry has made.
        monitor: A `recovery.Monitor`, or an empty tuple if a lost track is not to be recovered.
    """

    mixture: Bank
    nonlinearity: Tensor
    monitor: Any


class Measured(NamedTuple):
    """A step after its measurement update. `context` is the one that the update had."""

    posterior: Posterior
    evidence: Report
    linearized: Linearization
    nonlinearity: Tensor
    monitor: Any
    context: Context


def check_options(pieces: int | None, recover: bool) -> tuple[int | None, bool]:
    """Refuse settings of an adaptive filter that are not valid."""
    if not isinstance(recover, bool):
        raise TypeError(f"recover must be True or False; got {recover!r}")
    return None if pieces is None else require_count("pieces", pieces, least=0), recover


class AdaptiveStep(NamedTuple):
    """The blend of `Blending`, with the progressive update and the recovery from a lost track."""

    blending: Blending
    resampler: Resampler
    pieces: int | None
    recover: bool

    def start(self, prior: Gaussian, readings: int) -> MixtureBelief:
        """The belief about the first state."""
        mixture = Bank(rules.equally_weighted(prior.mean), prior.root)
        unseen = prior.mean.new_zeros(len(prior.mean), 1, readings)
        return MixtureBelief(mixture, unseen, recovery.start_monitor(prior) if self.recover else ())

    def recurse(
        self, predicted: MixtureBelief, context: Context
    ) -> tuple[MixtureBelief, Report, Posterior]:
        """A whole step: the next prediction, the results, and the mixture in between."""
        measured = self.measure(predicted, context)
        predicted, report = self.advance(measured, context)
        report |= measured.evidence | self.describe(measured, context.keep)
        return predicted, report, measured.posterior

    def moments(self, predicted: MixtureBelief) -> Gaussian:
        """The mean and covariance of a prediction."""
        return self.blending.moments(predicted.mixture)

    def filtered(self, measured: Measured) -> Gaussian:
        """The mean and covariance after the update."""
        return self.blending.moments(Bank(*measured.posterior[:2])).compact()

    def expected(self, predicted: MixtureBelief, context: Context) -> Gaussian:
        """The measurement's mean and covariance, with the model's noise in the last columns."""
        linearized = self.blending.linearize(predicted.mixture, context.measurement, context.draws)
        mean, response, error = linearized.by_kalman
        return Gaussian(mean, la.block([[response, error, linearized.by_particles.noise]]))

    def measure(self, predicted: MixtureBelief, context: Context) -> Measured:
        """The measurement update."""
        blending, observation = self.blending, context.observation
        linearized = blending.linearize(self._looped(predicted), context.measurement, context.draws)
        now = measure_nonlinearity(linearized, observation)
        nonlinearity = _remember(now, predicted.nonlinearity, context)
        angle, survive = blending.blend_angle(
            linearized, nonlinearity, observation.seen, context.transition, context.draws
        )
        posterior = blending.update(linearized, angle, observation)
        pieces = self.pieces
        if pieces := tempering.default_steps(len(blending.sampled)) if pieces is None else pieces:
            found = self._tempered(linearized, now, context, pieces)
            needed = (survive < 0.5) & (now.sum(-1) > tempering.LEAST_NONLINEARITY)
            usable = found.log_likelihood > tempering.UNUSABLE / 2
            posterior = choose(kernels.decision(needed[:, 0] & usable), found, posterior)
        report = {"log_likelihood": posterior.log_likelihood}
        if "nis" in context.keep:
            overall = rules.project(blend(linearized, angle)[1].marginal(), linearized.weights)
            report["nis"] = evidence(overall, observation).distance[:, 0]
        return Measured(posterior, report, linearized, nonlinearity, predicted.monitor, context)

    def multiply(
        self, measured: Measured, entries: Entries, other: Gaussian, space: Space
    ) -> Measured:
        """The product of the mixture and a Gaussian over some of its entries."""
        (values, log_weights), component_root, *rest = measured.posterior
        mixture = Gaussian(values, component_root)
        own, observation = mixture.marginal(entries), Observation(other.mean, space=space)
        (values, root), fit = condition(mixture, Prediction(*own, other.root), observation)
        # The distance alone, since the covariance is shared and may be singular.
        means = rules.weigh(Particles(values, log_weights), -fit.distance / 2)[0]
        return measured._replace(posterior=Posterior(means, self.blending.triangular(root), *rest))

    def describe(self, measured: Measured, keep: tuple[str, ...]) -> Report:
        """The results that describe the belief."""
        (values, _), component_root, *_ = posterior = measured.posterior
        weights, space = posterior.means.weights, self.blending.space
        means = space.unwrap_unless_normal(values, weights[..., None])
        report = describe_cloud(means, weights, EUCLIDEAN, keep, component_root)
        if "particles" in report:
            report["particles"] = space.wrap(means)
        return report | {"mean": space.wrap(report["mean"])}

    def advance(self, measured: Measured, context: Context) -> tuple[MixtureBelief, Report]:
        """Resample and move. The report says how the step was taken."""
        means, component_root, _, share = measured.posterior
        draws, monitor = context.draws, measured.monitor
        chosen = resample(self.resampler, means, means.weights, draws, self.blending.space)
        predicted = self.blending.move(
            chosen.particles, component_root, context.transition
        ).mixture()
        restarts = torch.zeros_like(share.detach())
        if self.recover:
            _, measurement, observation, *_ = measured.context
            found = recovery.compare(monitor, measured.linearized, measurement, observation, draws)
            monitor, lost = recovery.judge(monitor, found, observation.seen)
            monitor = recovery.advance_monitor(
                monitor, measured.linearized.whole, context.transition
            )
            predicted = recovery.restart(predicted, monitor.fallback, lost)
            restarts = lost.to(share.dtype)
        report = {"particle_share": share, "restarts": restarts}
        return MixtureBelief(predicted, measured.nonlinearity, monitor), report

    def _looped(self, predicted: MixtureBelief) -> Bank:
        """The mixture. A kernel that unrolled a large one's matrices would be slow to build."""
        (values, log_weights), root = predicted.mixture
        if max(self.blending.size, predicted.nonlinearity.shape[-1]) > la.UNROLL_LIMIT:
            values = kernels.looped(values, 1)
        return Bank(Particles(values, log_weights), root)

    def _tempered(
        self, linearized: Linearization, nonlinearity: Tensor, context: Context, pieces: int
    ) -> Posterior:
        total = self.blending.num_particles
        count = tempering.count_components(total)
        picked = slice(None, count * (total // count), total // count)
        angle = torch.full_like(linearized.bias[..., 0], math.asin(tempering.SHARE**0.5))
        means, root = blend(linearized, angle)[0]
        log_weights = (
            linearized.log_weights[:, picked].clamp(min=tempering.UNUSABLE).log_softmax(-1)
        )
        prior = Bank(Particles(la.arrange(means[:, picked]), log_weights), root)
        found = tempering.tempered_update(
            self.blending, prior, nonlinearity, context.measurement, context.observation, pieces
        )
        return found._replace(means=tempering.repeat(found.means, total))


def _remember(now: Tensor, earlier: Tensor, context: Context) -> Tensor:
    """The values `now` for the entries that are measured, and the `earlier` ones for the others."""
    if context.observation.seen is None:
        return now
    now, seen = (context.measurement.to_entries(x, 0) for x in (now, context.observation.seen))
    return torch.where(seen == 0, earlier, now)
