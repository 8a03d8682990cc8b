"""What filters return."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchmbf import _compat
from torchmbf.execution.history import Report


class State(NamedTuple):
    """Everything a filter carries from one step to the next. Only `failed` is for reading."""

    belief: Any
    count: Tensor  # type: ignore[assignment]
    time: Tensor
    failed: Tensor

    def detach(self) -> "State":
        """The same state, cut off from the gradients of earlier steps."""
        return type(self)(*tree_map_only(Tensor, Tensor.detach, tuple(self)))


@dataclass(frozen=True, kw_only=True)
class Belief:
    """A belief at one step, or with a time axis `T` after the batch axis for a sequence.

    Attributes:
        mean: `[B, D]`.
        cov: `[B, D, D]`, if kept.
        ess: The effective sample size before resampling, `[B]`, where there are particles.
        particles: `[B, N, D]`, if kept.
        weights: Their normalised weights, `[B, N]`, if kept.
    """

    mean: Tensor
    cov: Tensor | None = None
    ess: Tensor | None = None
    particles: Tensor | None = None
    weights: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Estimate(Belief):
    """A filter's belief, with what it found on the way.

    Attributes:
        log_likelihood: `[B]`: of this measurement given the earlier ones, or of a whole sequence.
        failed: `[B]`: the runs that broke down numerically. Their results are NaN from there on.
        std: `[B, D]`: the standard deviations, from a filter that seldom keeps `cov`, as `EnKF`.
        nis: The normalised innovation squared, summed over the measured entries, if kept and
            the measurement noise is Gaussian.
        predicted_mean: `[B, D]`: the state's mean before this measurement, if kept.
        predicted_cov: Its covariance, `[B, D, D]`.
        innovation: `[B, P]`: the measurement less its predicted mean, if kept; NaN where missing.
        innovation_cov: Its covariance, `[B, P, P]`, with NaN in the missing rows and columns.
        observation_weights: `[B, P]`, with `outliers`: what each reading's noise variance was
            divided by. It is 0 for a reading that was left out, and NaN for a missing one.
        particle_share: How much of the measurement an adaptive filter gave its particles, 0 to 1.
        restarts: How many blocks of an adaptive filter had lost track, and start again after this
            step, `[B]`. The whole state of `AdaptiveDBF` is one block.
        mode_probabilities: `[B, M]`, from an `IMM`: each mode's probability given the measurements.
        nodes: In a network, each node's own belief about its entries, if kept.
        extras: What a filter of your own reports under other names, by those names.
    """

    log_likelihood: Tensor
    failed: Tensor
    nis: Tensor | None = None
    particle_share: Tensor | None = None
    restarts: Tensor | None = None
    nodes: dict[str, Belief] = field(default_factory=dict)
    predicted_mean: Tensor | None = None
    predicted_cov: Tensor | None = None
    innovation: Tensor | None = None
    innovation_cov: Tensor | None = None
    observation_weights: Tensor | None = None
    std: Tensor | None = None
    mode_probabilities: Tensor | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_compat.estimate_attributes(state))


@dataclass(frozen=True, kw_only=True)
class Result(Estimate):
    """The estimates for whole sequences. Past a run's length they repeat its last one.

    Attributes:
        step_log_likelihood: The terms of `log_likelihood`, `[B, T]`; 0 past a run's length.
    """

    step_log_likelihood: Tensor


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The `S` steps after each run's last measurement.

    Attributes:
        mean: Of the state, `[B, S, D]`.
        cov: `[B, S, D, D]`.
        observation_mean: Of the measurement, `[B, S, P]`.
        observation_cov: `[B, S, P, P]`, which includes the measurement noise.
        failed: `[B]`: the runs that broke down numerically. Their results are NaN from there on.
    """

    mean: Tensor
    cov: Tensor
    observation_mean: Tensor
    observation_cov: Tensor
    failed: Tensor


_NAMED = frozenset(field.name for field in fields(Estimate))


def as_fields(report: Report) -> dict[str, Any]:
    """A report as the arguments of an `Estimate`."""
    own: dict[str, Any] = {"extras": {}}
    nodes: dict[str, dict[str, Tensor]] = {}
    for name, value in report.items():
        node, _, key = name.rpartition("/")
        (nodes.setdefault(node, {}) if node else own if key in _NAMED else own["extras"])[key] = (
            value
        )
    return own | {"nodes": {name: Belief(**values) for name, values in nodes.items()}}
