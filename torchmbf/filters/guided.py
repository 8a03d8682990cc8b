"""The guided particle filter."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context, with_fresh_draws
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe_cloud
from torchmbf.filters.particle import ParticleFilter
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Affine, Gaussian, condition, evidence, sample
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.particles import Particles, Weighed, equally_weighted, project, weigh
from torchmbf.messages.resampling import Resampler
from torchmbf.models.equations import state_space
from torchmbf.models.measurement import Measurement
from torchmbf.models.model import Model

# Each particle's Gaussian over the next state, and their log-weights `[B, N]`.
Moves = tuple[Gaussian, Tensor]


class GuidedPF(ParticleFilter):
    """A particle filter that draws each particle from a Kalman update of its own move.

    The particles land where the measurement is, so it suits a measurement that is much sharper
    than the process noise. The weights correct for the linearisation.

    Args:
        model: The state-space model.
        num_particles: Particles for each run.
        resampler: By default systematic, at every step, with stop-gradient.
        defensive: The probability of drawing a particle from the transition alone, which bounds
            the weights where the linearisation is poor. With 0 and a linear measurement, the
            proposal is the optimal one.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    packs_readings = True

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        defensive: float = 0.1,
        outliers: OutlierRule | None = None,
    ) -> None:
        super().__init__(model, num_particles, resampler=resampler, outliers=outliers)
        if not isinstance(defensive, Real) or not 0 <= defensive < 1:
            raise ValueError(f"defensive must be a probability below 1; got {defensive!r}")
        self.defensive: float = float(defensive)

    @property
    def jacobian_entries(self) -> Entries:
        return tuple(range(self.model.state_size))

    def start(self, prior: Gaussian, draws: Draws) -> Moves:
        means, log_weights = equally_weighted(prior.mean.expand(-1, self.num_particles, -1))
        return Gaussian(means, prior.root), log_weights

    def measure(self, predicted: Moves, context: Context) -> tuple[Weighed, Report]:
        values, log_ratio = self._propose(predicted[0], context)
        drawn, log_factors = Particles(values, predicted[1]), context.log_likelihood(values)
        filtered, weights, log_likelihood = weigh(drawn, log_factors - log_ratio)
        report = describe_cloud(values, weights, state_space(self.model), context.keep)
        if "nis" in context.keep:
            expected = self.measurement_moments(predicted, with_fresh_draws(context))
            report["nis"] = evidence(expected, context.observation).distance[:, 0]
        return Weighed(*filtered, weights), report | {"log_likelihood": log_likelihood}

    def advance(self, filtered: Weighed, context: Context) -> Moves:
        chosen = self._resample(filtered, context).particles
        move, log_valid = context.transition.given_particles(chosen.values)
        return Gaussian(move.value, move.noise), chosen.log_weights + log_valid

    def _propose(self, moves: Gaussian, context: Context) -> tuple[Tensor, Tensor]:
        """New particles, and the log of the proposal's density over the transition's at each."""
        observation, draws, count = context.observation, context.draws, self.num_particles
        affine = _linearize(context.measurement, moves.mean)
        guided, overall = condition(moves, affine.predict(moves.root), observation)
        values = sample(guided, count, draws)
        if self.defensive:
            unguided = draws.uniform(count) < self.defensive
            values = torch.where(unguided[..., None], sample(moves, count, draws), values)

        # By Bayes' rule the ratio is one of linearised likelihoods, so the process noise may be
        # singular.
        expected = la.affine(affine.jacobian, values - moves.mean, affine.value)
        here = evidence(Gaussian(expected, affine.noise), observation)
        log_ratio = (here.log_density - overall.log_density).nan_to_num(0)
        if self.defensive:
            floor = torch.full_like(log_ratio, math.log(self.defensive))
            log_ratio = torch.logaddexp(log_ratio + math.log1p(-self.defensive), floor)
        return values, log_ratio

    def state_moments(self, predicted: Moves, context: Context) -> Gaussian:
        return project(predicted[0], predicted[1].softmax(-1), state_space(self.model))

    def measurement_moments(self, predicted: Moves, context: Context) -> Gaussian:
        values = sample(predicted[0], self.num_particles, context.draws)
        return context.measurement.moments(Particles(values, predicted[1]))


def _linearize(measurement: Measurement, x: Tensor) -> Affine:
    """The measurement around each point. Any finite stand-in will do where it is not finite."""
    affine = measurement.linearize(x)
    valid = (affine.value + affine.jacobian.sum(-1)).detach().sum(-1).abs() < torch.inf
    if affine.value.requires_grad:
        # Masking a NaN result would still leave NaN in the gradient: it must not be computed.
        first = la.first_valid(torch.zeros_like(x[..., 0]).masked_fill(~valid, -torch.inf))
        stand_in = la.gather(x, first).detach()
        affine = measurement.linearize(torch.where(valid[..., None], x, stand_in))
    value, jacobian, noise = affine
    if jacobian.shape[1] > 1:
        jacobian = la.zero_invalid(jacobian, valid)
    return Affine(la.zero_invalid(value, valid), jacobian, noise)
