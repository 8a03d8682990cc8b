"""The bootstrap particle filter."""

from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe_cloud
from torchmbf.filters.particle import ParticleFilter, describe_nis
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, sample
from torchmbf.messages.particles import Particles, Weighed, equally_weighted, weigh
from torchmbf.models.equations import state_space
from torchmbf.models.noise_source import ALL_DRAWS


class BootstrapPF(ParticleFilter):
    """The bootstrap particle filter: weigh, resample, and move by the model's own transition.

    Args:
        model: The state-space model.
        num_particles: Particles for each run.
        resampler: By default systematic, at every step, with stop-gradient.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    needs_gaussian_noise = False
    takes_draws = ALL_DRAWS
    packs_readings = True

    def start(self, prior: Gaussian, draws: Draws) -> Particles:
        return equally_weighted(sample(prior, self.num_particles, draws))

    def measure(self, predicted: Particles, context: Context) -> tuple[Weighed, Report]:
        fit = context.measurement.fit(predicted.values, context.observation)
        filtered, weights, log_likelihood = weigh(predicted, fit.log_likelihood)
        report = describe_cloud(filtered.values, weights, state_space(self.model), context.keep)
        report |= describe_nis(fit, predicted.log_weights, context)
        return Weighed(*filtered, weights), report | {"log_likelihood": log_likelihood}

    def advance(self, filtered: Weighed, context: Context) -> Particles:
        chosen = self._resample(filtered, context).particles
        moved, log_valid = context.transition.sample(chosen.values, context.draws)
        return Particles(moved, chosen.log_weights + log_valid)
