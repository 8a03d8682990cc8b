"""The Rao-Blackwellised particle filter."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe_cloud
from torchmbf.filters.particle import ParticleFilter, describe_nis
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Prediction, condition, decouple, sample_part
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.particles import Particles, Weighed, equally_weighted, project, weigh
from torchmbf.messages.resampling import Resampler
from torchmbf.models.checks.laws import require_density
from torchmbf.models.equations import state_space
from torchmbf.models.function import NoisyFunction
from torchmbf.models.measurement import Fit
from torchmbf.models.model import Model
from torchmbf.models.noise_source import ALL_DRAWS
from torchmbf.models.structure import Structure
from torchmbf.models.transition import Transition
from torchmbf.smoothers.backward_simulation import BackwardSimulation
from torchmbf.smoothers.base import Smoother

Function = TypeVar("Function", bound=NoisyFunction)
# A `Bank` after an update.
FilteredBank = tuple[Weighed, Tensor]


class Bank(NamedTuple):
    """Whole states as particles, whose linear entries are means with covariance `root rootᵀ`."""

    particles: Particles
    root: Tensor


class RBPF(ParticleFilter):
    """Particles for the nonlinear entries, each with a Kalman filter for the linear ones.

    It handles the full mixed model of Schön, Gustafsson and Nordlund (2005): matrices that depend
    on the particle, and process noise that is correlated between the two substates.

    Args:
        model: The state-space model.
        num_particles: Particles for each run.
        resampler: By default systematic, at every step, with stop-gradient.
        independent_noise: Ignore the correlation between the substates' noises, as DBF does.
        share_covariance: Keep one covariance for each run where all particles have the same
            matrices. `False` runs a bank of Kalman filters, with the same results, for timing.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    uses_linear_entries = True
    needs_gaussian_noise = False
    takes_draws = ALL_DRAWS
    packs_readings = True

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        independent_noise: bool = False,
        share_covariance: bool = True,
        outliers: OutlierRule | None = None,
    ) -> None:
        if getattr(model, "linear", ()):
            require_density("RBPF with linear entries", model, "leave out linear")
        super().__init__(model, num_particles, resampler=resampler, outliers=outliers)
        if not model.nonlinear:
            raise ValueError("RBPF needs a nonlinear entry, but all are in linear; use EKF")
        self.independent_noise = independent_noise
        self.share_covariance = share_covariance

    @property
    def workspace_size(self) -> int:
        width = self.model.state_size + self.model.observation_size
        each = 0 if self.share_covariance else 8 * width * (len(self.model.linear) + width)
        return self.num_particles * each

    @property
    def jacobian_entries(self) -> Entries:
        return self.model.linear

    def start(self, prior: Gaussian, draws: Draws) -> Bank:
        values, root = sample_part(prior, self.model.nonlinear, self.num_particles, draws)
        return Bank(equally_weighted(values), root)

    def measure(self, predicted: Bank, context: Context) -> tuple[FilteredBank, Report]:
        linear, space = self.model.linear, state_space(self.model)
        (values, root), fit = self._update_linear(predicted, context)
        updated = Particles(values, predicted.particles.log_weights)
        filtered, weights, log_likelihood = weigh(updated, fit.log_likelihood)

        linear_root = la.embed_rows(root, linear, self.model.state_size) if linear else None
        report = describe_cloud(values, weights, space, context.keep, linear_root)
        report |= describe_nis(fit, predicted.particles.log_weights, context)
        return (Weighed(*filtered, weights), root), report | {"log_likelihood": log_likelihood}

    def advance(self, filtered: FilteredBank, context: Context) -> Bank:
        (cloud, root), transition = filtered, self._unless_shared(context.transition)
        chosen = self._resample(cloud, context)
        values, log_weights = chosen.particles
        if not transition.is_gaussian:
            moved, log_valid = transition.sample(values, context.draws)
            return Bank(Particles(moved, log_weights + log_valid), root)
        move, log_valid = self._linear_move(transition, values, chosen.inherit(root))
        drawn = self.model.nonlinear
        moved, root = sample_part(move.marginal(), drawn, self.num_particles, context.draws)
        return Bank(Particles(moved, log_weights + log_valid), root)

    def _unless_shared(self, function: Function) -> Function:
        """The function without its known structure, if each particle is to have a covariance."""
        return function if self.share_covariance else replace(function, structure=Structure())

    def make_smoother(self) -> Smoother:
        return _BankSimulation(self) if self.model.linear else super().make_smoother()

    def _linear_move(
        self, transition: Transition, values: Tensor, root: Tensor
    ) -> tuple[Prediction, Tensor]:
        """The move of particles whose linear entries have this `root`."""
        move, log_valid = transition.given_particles(values, self.model.linear)
        if self.independent_noise:
            move = move._replace(noise=decouple(move.noise, self.model.linear))
        return move.predict(root), log_valid

    def state_moments(self, predicted: Bank, context: Context) -> Gaussian:
        model, cloud = self.model, predicted.particles
        if not model.linear:
            return super().state_moments(cloud, context)
        root = la.embed_rows(predicted.root, model.linear, model.state_size)
        return project(Gaussian(cloud.values, root), cloud.weights, state_space(model))

    def measurement_moments(self, predicted: Bank, context: Context) -> Gaussian:
        cloud, root = predicted
        return context.measurement.moments(cloud, self.model.linear, root)

    def _update_linear(
        self, predicted: Bank, context: Context
    ) -> tuple[tuple[Tensor, Tensor], Fit]:
        """Each particle's Kalman update, and how well the particle predicted the measurement."""
        model, values = self.model, predicted.particles.values
        measurement = self._unless_shared(context.measurement)
        if not (measurement.is_gaussian and model.linear):
            return (values, predicted.root), measurement.fit(values, context.observation)
        affine, log_valid = measurement.given_particles(values, model.linear)
        prior = Gaussian(la.take(values, model.linear), predicted.root)
        expected = affine.predict(prior.root)
        posterior, evidence = condition(prior, expected, context.observation)
        merged = la.merge(
            [(model.linear, posterior.mean), (tuple(range(values.shape[-1])), values)]
        )
        fit = Fit(evidence.log_density + log_valid, expected, log_valid)
        return (merged, posterior.root), fit


class _BankSimulation(BackwardSimulation):
    """Backward simulation through particles whose linear entries are Gaussian."""

    algorithm: RBPF

    def moves(
        self, values: Tensor, predicted: Bank, following: Bank, context: Context
    ) -> tuple[Tensor, Prediction, Tensor]:
        rbpf, model = self.algorithm, self.algorithm.model
        root = la.triangularize(rbpf._update_linear(predicted, context)[0][1])  # noqa: SLF001
        # The first step may share a covariance that the later ones do not.
        root = root.expand(-1, max(root.shape[1], following.root.shape[1]), -1, -1)
        transition = rbpf._unless_shared(context.transition)  # noqa: SLF001
        move, log_valid = rbpf._linear_move(transition, values, root)  # noqa: SLF001
        return la.embed_rows(root, model.linear, model.state_size), move, log_valid
