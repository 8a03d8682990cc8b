"""The guided particle filter."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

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
from torchmbf.models.checks.laws import require_moments
from torchmbf.models.equations import state_space
from torchmbf.models.measurement import Measurement
from torchmbf.models.model import Model
from torchmbf.models.step import CallError, Step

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
        proposal: A module to use in place of the Kalman update. From a particle's predicted mean
            and the measurement, joined as `[..., D + P]`, it gives `[..., 2·D]`: the mean and then
            the log of the standard deviation of the process noise's standard normal draws. With
            zeros the filter is the bootstrap filter. A missing entry comes as 0.
    """

    needs_gaussian_noise = False
    packs_readings = True
    proposal: Any
    _is_learned = False

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        defensive: float = 0.1,
        outliers: OutlierRule | None = None,
        proposal: nn.Module | None = None,
    ) -> None:
        if proposal is not None and not isinstance(proposal, nn.Module):
            raise TypeError(f"proposal must be a torch.nn.Module; got {proposal!r}")
        self._is_learned = proposal is not None
        super().__init__(model, num_particles, resampler=resampler, outliers=outliers)
        if not isinstance(defensive, Real) or not 0 <= defensive < 1:
            raise ValueError(f"defensive must be a probability below 1; got {defensive!r}")
        self.defensive: float = float(defensive)
        self.proposal = proposal
        if proposal is not None:
            self.packs_readings = False

    @property
    def jacobian_entries(self) -> Entries:
        return () if self._is_learned else tuple(range(self.model.state_size))

    def start(self, prior: Gaussian, draws: Draws) -> Moves:
        means, log_weights = equally_weighted(prior.mean.expand(-1, self.num_particles, -1))
        return Gaussian(means, prior.root), log_weights

    def measure(self, predicted: Moves, context: Context) -> tuple[Weighed, Report]:
        propose = self._by_module if self._is_learned else self._by_kalman
        values, log_ratio = propose(predicted[0], context)
        if self.defensive:
            floor = torch.full_like(log_ratio, math.log(self.defensive))
            log_ratio = torch.logaddexp(log_ratio + math.log1p(-self.defensive), floor)
        drawn, log_factors = Particles(values, predicted[1]), context.log_likelihood(values)
        filtered, weights, log_likelihood = weigh(drawn, log_factors - log_ratio)
        report = describe_cloud(values, weights, state_space(self.model), context.keep)
        if "nis" in context.keep and context.measurement.is_gaussian:
            expected = self.measurement_moments(predicted, with_fresh_draws(context))
            report["nis"] = evidence(expected, context.observation).distance[:, 0]
        return Weighed(*filtered, weights), report | {"log_likelihood": log_likelihood}

    def advance(self, filtered: Weighed, context: Context) -> Moves:
        chosen = self._resample(filtered, context).particles
        move, log_valid = context.transition.given_particles(chosen.values)
        return Gaussian(move.value, move.noise), chosen.log_weights + log_valid

    def _by_kalman(self, moves: Gaussian, context: Context) -> tuple[Tensor, Tensor]:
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
        return values, (here.log_density - overall.log_density).nan_to_num(0)

    def _by_module(self, moves: Gaussian, context: Context) -> tuple[Tensor, Tensor]:
        """The same for the learned proposal, which shifts and scales the noise's own draws."""
        (mean, root), observation, draws = moves.compact(), context.observation, context.draws
        (runs, count, size), width = mean.shape, root.shape[-1]
        given = torch.cat([mean, observation.value.expand(runs, count, -1)], -1)
        out = self.proposal(given)
        if not isinstance(out, Tensor) or out.shape != (runs, count, 2 * size):
            found = list(out.shape) if isinstance(out, Tensor) else type(out).__name__
            raise CallError(
                f"proposal must map {list(given.shape)} to {[runs, count, 2 * size]}, a mean and a "
                f"log standard deviation for each state entry, but returned {found}"
            )
        # A draw that moves nothing, or that no reading judges, is left as it is.
        guided = root.detach().abs().sum(-2) > 0
        if observation.seen is not None:
            guided = guided & (observation.seen.amax(-1, keepdim=True) > 0)
        shift, log_std = (torch.where(guided, x[..., :width], 0) for x in out.chunk(2, -1))
        normal = draws.normal(count, width)
        noise = shift + log_std.exp() * normal
        if self.defensive:
            unguided = (draws.uniform(count) < self.defensive)[..., None]
            noise = torch.where(unguided, normal, noise)
            normal = torch.where(unguided, (noise - shift) * (-log_std).exp(), normal)
        log_ratio = ((noise.square() - normal.square()) / 2 - log_std).sum(-1)
        return la.affine(root, noise, mean), log_ratio

    def state_moments(self, predicted: Moves, context: Context) -> Gaussian:
        return project(predicted[0], predicted[1].softmax(-1), state_space(self.model))

    def measurement_moments(self, predicted: Moves, context: Context) -> Gaussian:
        values = sample(predicted[0], self.num_particles, context.draws)
        return context.measurement.moments(Particles(values, predicted[1]))

    def _find_structure(self, steps: list[Step]) -> None:
        if not self._is_learned:
            name = f"{type(self).__name__} without a proposal"
            require_moments(name, self.model, steps, informative=False)
        super()._find_structure(steps)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "_is_learned" in state else state | {"proposal": None})


def _linearize(measurement: Measurement, x: Tensor) -> Affine:
    """The measurement around each point. Any finite stand-in will do where it is not finite."""
    affine = measurement.linearize(x)
    valid = (affine.value + affine.jacobian.sum(-1)).detach().sum(-1).abs() < torch.inf
    if affine.noise.shape[1] > 1:
        valid = valid & (affine.noise.detach().sum((-2, -1)).abs() < torch.inf)
    if affine.value.requires_grad:
        # Masking a NaN result would still leave NaN in the gradient: it must not be computed.
        first = la.first_valid(torch.zeros_like(x[..., 0]).masked_fill(~valid, -torch.inf))
        stand_in = la.gather(x, first).detach()
        affine = measurement.linearize(torch.where(valid[..., None], x, stand_in))
    value, jacobian, noise = affine
    if jacobian.shape[1] > 1:
        jacobian = la.zero_invalid(jacobian, valid)
    if noise.shape[1] > 1:
        noise = torch.where(valid[..., None, None], noise, la.identity(noise.shape[-1], noise))
    return Affine(la.zero_invalid(value, valid), jacobian, noise)
