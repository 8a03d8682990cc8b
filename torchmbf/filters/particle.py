"""What the single particle filters have in common."""

from torch import Tensor

from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.filters.base import Filter
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import evidence
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.particles import Particles, Weighed
from torchmbf.messages.resampling import Resampled, Resampler, resample
from torchmbf.models.checks.laws import require_density
from torchmbf.models.equations import state_space
from torchmbf.models.measurement import Fit
from torchmbf.models.model import Model
from torchmbf.smoothers.backward_simulation import BackwardSimulation
from torchmbf.smoothers.base import Smoother


class ParticleFilter(Filter):
    """A filter with `num_particles` particles and a resampler."""

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        outliers: OutlierRule | None = None,
    ) -> None:
        super().__init__(model, outliers=outliers)
        self.num_particles = require_count("num_particles", num_particles)
        self.resampler = check_resampler(resampler)

    @property
    def num_points(self) -> int:
        return self.num_particles

    def make_smoother(self) -> Smoother:
        require_density("smoothing by backward simulation", self.model, "smooth with EnKF")
        return BackwardSimulation(self)

    def _resample(self, filtered: Weighed, context: Context) -> Resampled:
        cloud, space = Particles(filtered.values, filtered.log_weights), state_space(self.model)
        return resample(self.resampler, cloud, filtered.weights, context.draws, space)


def check_resampler(resampler: Resampler | None) -> Resampler:
    """The resampler given, or the default one."""
    if resampler is not None and not isinstance(resampler, Resampler):
        raise TypeError(f"resampler must be a torchmbf.Resampler; got {resampler!r}")
    return resampler or Resampler()


def describe_nis(fit: Fit, log_weights: Tensor, context: Context) -> Report:
    """The NIS, if kept, from the moments of the measurement that the particles expect."""
    if "nis" not in context.keep or fit.expected is None:
        return {}
    observation, weights = context.observation, (log_weights + fit.log_valid).softmax(-1)
    overall = rules.project(fit.expected.marginal(), weights, observation.space)
    return {"nis": evidence(overall, observation).distance[:, 0]}
