"""The adaptive filters, in which a Kalman filter and particles share each measurement."""

from torchmbf import _compat
from torchmbf.adaptive.blending import Blending
from torchmbf.adaptive.likelihood import LikelihoodStep, PooledBlending
from torchmbf.adaptive.node import AdaptiveNode
from torchmbf.adaptive.smoothing import MixtureSmoother
from torchmbf.adaptive.step import AdaptiveStep, MixtureBelief, check_options
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.filters.particle import ParticleFilter
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.resampling import Resampler
from torchmbf.models.checks.laws import require_moments
from torchmbf.models.checks.linearity import likelihood_reads_linear
from torchmbf.models.model import Model
from torchmbf.models.step import Step
from torchmbf.networks.network import Network
from torchmbf.networks.paper import model_blocks
from torchmbf.smoothers.base import Smoother
from torchmbf.smoothers.moments import MomentSmoother


class AdaptiveDBF(ParticleFilter):
    """A Kalman filter where the model is nearly linear, particles where it is not.

    The belief is a mixture of Gaussians with one covariance for each run. Each step chooses how
    much of the uncertainty lies between the components and how much within them, and then makes a
    single update, so each measurement is counted once. With none between them it is a Kalman
    filter, and with all it is an RBPF. The result's `particle_share` reports the choice.

    Args:
        model: The state-space model.
        num_particles: Particles for each run.
        resampler: By default systematic, at every step, with stop-gradient.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
        pieces: The tempering steps for a measurement that is too sharp for the particles and
            too nonlinear for the Kalman filter. By default 5, but 0, which is never, for a model
            with up to three nonlinear entries.
        recover: Start again from a wide belief when the innovations say that the track is lost.
            The result's `restarts` says when.
    """

    needs_gaussian_noise = False
    takes_draws = ("normal",)
    uses_linear_entries = True
    packs_readings = True
    pieces: int | None = None
    recover = True

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        outliers: OutlierRule | None = None,
        pieces: int | None = None,
        recover: bool = True,
    ) -> None:
        super().__init__(model, num_particles, resampler=resampler, outliers=outliers)
        self.pieces, self.recover = check_options(pieces, recover)

    def start(self, prior: Gaussian, draws: Draws) -> MixtureBelief:
        return self._rules.start(prior, self.model.observation_size)

    def recurse(self, predicted: MixtureBelief, context: Context) -> tuple[MixtureBelief, Report]:
        return self._rules.recurse(_compat.adaptive_belief(self, predicted), context)[:2]

    def make_smoother(self) -> Smoother:
        if self._steps_like(AdaptiveDBF):
            return MixtureSmoother(self, self._rules)
        return MomentSmoother(self)

    @property
    def jacobian_entries(self) -> Entries:
        return tuple(range(self.model.state_size))

    @property
    def _rules(self) -> AdaptiveStep:
        entries, options = self.jacobian_entries, (self.resampler, self.pieces, self.recover)
        if self.model.has_gaussian_noise:
            return AdaptiveStep(Blending.of(self.model, entries, self.num_particles), *options)
        blending = PooledBlending.of(self.model, entries, self.num_particles)
        if not self.uses_linear_entries:
            blending = blending._replace(sampled=entries)
        return LikelihoodStep(blending, *options)

    def _find_structure(self, steps: list[Step]) -> None:
        model = self.model
        require_moments(type(self).__name__, model, steps, informative=False)
        # The true density needs a value of each entry that it reads.
        linear = self.uses_linear_entries and model.linear and not model.has_gaussian_noise
        if linear and any(likelihood_reads_linear(model, step) for step in steps):
            self.uses_linear_entries = False
        super()._find_structure(steps)

    def state_moments(self, predicted: MixtureBelief, context: Context) -> Gaussian:
        return self._rules.moments(_compat.adaptive_belief(self, predicted))

    def measurement_moments(self, predicted: MixtureBelief, context: Context) -> Gaussian:
        return self._rules.expected(_compat.adaptive_belief(self, predicted), context)


class AdaptiveMBF(Network):
    """`AdaptiveDBF` for each of the model's `blocks`, joined by their cross-covariances.

    Each block has particles of its own, so the number that is needed grows with the number of
    blocks and not exponentially. Each reading is counted once: by the particles of the block whose
    uncertainty dominates it, or else by a Kalman update of all blocks together. On a linear model
    it is the Kalman filter.

    Args:
        model: The state-space model.
        num_particles: Particles for each run, in total over all blocks.
        resampler: By default systematic, at every step, with stop-gradient.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
        pieces: As for `AdaptiveNode`.
        recover: Start a block again from a wide belief when it has lost track.
    """

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        outliers: OutlierRule | None = None,
        pieces: int | None = None,
        recover: bool = True,
    ) -> None:
        blocks = model_blocks(model)
        each = require_count("num_particles", num_particles, least=len(blocks)) // len(blocks)
        node = AdaptiveNode(blocks, each, resampler=resampler, pieces=pieces, recover=recover)
        super().__init__(model, {"adaptive": node}, outliers=outliers)
        self._num_particles = num_particles

    @property
    def num_particles(self) -> int:
        """As given to the constructor."""
        return self._num_particles
