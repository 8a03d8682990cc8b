"""The paper's four networks."""

from collections.abc import Sequence

from torchmbf.execution import failures, probing
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count, require_model
from torchmbf.linalg import Entries
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.particles import Particles
from torchmbf.messages.resampling import Resampler
from torchmbf.models.model import Model
from torchmbf.models.step import Step
from torchmbf.networks.exchanges import KalmanToParticles, ParticlesToKalman
from torchmbf.networks.network import Network
from torchmbf.networks.nodes.kalman import KalmanNode
from torchmbf.networks.nodes.particle import ParticleNode
from torchmbf.networks.recursion import Recursion
from torchmbf.networks.schedules import DBFSchedule


class _PaperNetwork(Network):
    """A network with a node named `particle`, whose blocks only the measurement weighs."""

    _num_particles: int

    @property
    def num_particles(self) -> int:
        """As given to the constructor."""
        return self._num_particles

    def _particle_blocks(self, model: Model) -> Sequence[Entries]:
        raise NotImplementedError

    def _find_structure(self, steps: list[Step]) -> None:
        super()._find_structure(steps)
        message = probing.unweighted(self.model, steps[0], self._particle_blocks(self.model))
        failures.warn_once(self, "unweighted", message)


class _Dual(_PaperNetwork):
    """A node named `kalman` and one named `particle`, joined both ways."""

    has_comparable_likelihood = False

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        iterations: int = 1,
        *,
        resampler: Resampler | None = None,
        outliers: OutlierRule | None = None,
    ) -> None:
        require_model(model)
        if not model.nonlinear:
            name = type(self).__name__
            raise ValueError(f"{name} needs a nonlinear entry, but all are in linear; use EKF")
        nodes = {
            "kalman": self._kalman_node(model),
            "particle": _particle_node(self._particle_blocks(model), num_particles, resampler),
        }
        exchanges = [
            KalmanToParticles("kalman", "particle"),
            ParticlesToKalman("particle", "kalman"),
        ]
        super().__init__(model, nodes, exchanges, DBFSchedule(iterations), outliers=outliers)
        self._num_particles, self._iterations = num_particles, iterations

    @property
    def iterations(self) -> int:
        """As given to the constructor."""
        return self._iterations

    def _kalman_node(self, model: Model) -> KalmanNode:
        return KalmanNode(range(model.state_size))

    def _particle_blocks(self, model: Model) -> Sequence[Entries]:
        return [model.nonlinear]


class DBF(_Dual):
    """Dual Bayesian filtering: an EKF on the whole state and particles on its nonlinear part.

    `mean` takes the nonlinear entries from the particles; `cov` and `log_likelihood` are the
    EKF's. `nodes["kalman"]` and `nodes["particle"]` hold both filters' own estimates. Each
    measurement is counted twice, so the covariance is too small; `AdaptiveDBF` counts it once.

    Args:
        model: The state-space model.
        num_particles: Particles for each run.
        iterations: Rounds of `DBFIteration` at each step.
        resampler: By default systematic, with stop-gradient.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """


class SDBF(_Dual):
    """Simplified DBF: the Kalman filter holds only the linear entries.

    It takes what `DBF` takes. `cov` is block diagonal. `log_likelihood` is the particle filter's,
    and is too high where the measurement depends on the linear entries, which have seen it already.
    """

    def _kalman_node(self, model: Model) -> KalmanNode:
        if model.has_gaussian_noise and not model.linear:
            raise ValueError("SDBF needs a model with linear entries; use BootstrapPF or DBF")
        return KalmanNode(model.linear, plug_in=True)


class MBFA(_Dual):
    """DBF with one particle filter for the nonlinear entries of each of the model's `blocks`.

    It takes what `DBF` takes; `num_particles` is the total over all blocks.
    """

    def _particle_blocks(self, model: Model) -> Sequence[Entries]:
        blocks = [tuple(e for e in block if e in model.nonlinear) for block in model_blocks(model)]
        return [block for block in blocks if block]


class MPF(_PaperNetwork):
    """Multiple particle filtering: one particle filter for each of the model's `blocks`.

    A block weighs each of its `M` particles by its mean likelihood over `M/3` joint draws from the
    other blocks' predictions. `cov` is block diagonal.

    Args:
        model: The state-space model.
        num_particles: Particles for each run, in total over all blocks.
        resampler: By default systematic, with stop-gradient.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    def __init__(
        self,
        model: Model,
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        outliers: OutlierRule | None = None,
    ) -> None:
        blocks = model_blocks(model)
        super().__init__(
            model, {"particle": _particle_node(blocks, num_particles, resampler)}, outliers=outliers
        )
        self._num_particles = num_particles

    @property
    def _has_halves(self) -> bool:
        # With no Kalman node to tell of the next move, the schedule does not look ahead.
        return type(self).recurse is Network.recurse

    def measure(self, predicted: tuple[Particles], context: Context) -> tuple[Particles, Report]:
        recursion = Recursion(*self._parts(), predicted, context)
        recursion.measure("particle")
        recursion.refine("particle")
        return recursion.messages["particle"].resampled, self._describe(recursion)

    def advance(self, filtered: Particles, context: Context) -> tuple[Particles]:
        recursion = Recursion(*self._parts(), [filtered], context)
        messages = recursion.messages["particle"]
        messages.resampled = filtered
        recursion.rules["particle"].advance(messages, recursion)
        return (messages.following,)

    def _particle_blocks(self, model: Model) -> Sequence[Entries]:
        return model_blocks(model)


def model_blocks(model: Model) -> Sequence[Entries]:
    """A model that names no blocks is a single one."""
    require_model(model)
    return [tuple(sorted(block)) for block in model.blocks or [range(model.state_size)]]


def _particle_node(
    blocks: Sequence[Entries], total: int, resampler: Resampler | None
) -> ParticleNode:
    each = require_count("num_particles", total, least=len(blocks)) // len(blocks)
    return ParticleNode(blocks, each, resampler=resampler)
