"""What filters return, and how a sequence's results are collected."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf import linalg as la
from torchmbf.messages.gaussian import Gaussian

# One step's results by name, each `[B or 1, ...]`. A node's are named "<node>/<field>".
Report = dict[str, Tensor]


class State(NamedTuple):
    """Everything a filter carries from one step to the next. Only `failed` is for reading."""

    belief: Any
    count: Tensor  # type: ignore[assignment]
    time: Tensor
    failed: Tensor

    def detach(self) -> "State":
        """The same state, cut off from the gradients of earlier steps."""
        return type(self)(*tree_map(Tensor.detach, tuple(self)))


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
        nis: The normalised innovation squared, summed over the measured entries, if kept and
            the measurement noise is Gaussian.
        particle_share: How much of the measurement `AdaptiveDBF` gave its particles, 0 to 1.
        nodes: In a network, each node's own belief about its entries, if kept.
    """

    log_likelihood: Tensor
    failed: Tensor
    nis: Tensor | None = None
    particle_share: Tensor | None = None
    nodes: dict[str, Belief] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Result(Estimate):
    """The estimates for whole sequences. Past a run's length they repeat its last one.

    Attributes:
        step_log_likelihood: The terms of `log_likelihood`, `[B, T]`; 0 past a run's length.
    """

    step_log_likelihood: Tensor


def describe(belief: Gaussian, keep: tuple[str, ...]) -> Report:
    """A run's Gaussian as a report."""
    report = {"mean": belief.mean[:, 0]}
    if "cov" in keep:
        report["cov"] = belief.cov[:, 0]
    return report


def fields(report: Report) -> dict[str, Any]:
    """A report as the arguments of an `Estimate`."""
    own: dict[str, Any] = {}
    nodes: dict[str, dict[str, Tensor]] = {}
    for name, value in report.items():
        node, _, key = name.rpartition("/")
        (nodes.setdefault(node, {}) if node else own)[key] = value
    return own | {"nodes": {name: Belief(**values) for name, values in nodes.items()}}


class History:
    """Collects reports into tensors `[B, T, ...]`.

    Steps are joined a few at a time. Without gradients they go straight into the outputs, so the
    memory in use beside the outputs does not grow with the steps.
    """

    _STEPS_AT_ONCE = 32

    def __init__(self, runs: int, steps: int) -> None:
        self._shape = (runs, steps)
        self._pending: list[Report] = []
        self._written = 0
        self._outputs: Report = {}

    def add(self, report: Report) -> None:
        """Append one step."""
        self._pending.append(report)
        if len(self._pending) == self._STEPS_AT_ONCE and not self._differentiable():
            self._write()

    def finish(self) -> Report:
        """All the steps."""
        if not self._differentiable():
            self._write()
            return self._outputs
        joined = self._join()
        for name, earlier in self._outputs.items():
            joined[name] = torch.cat([earlier[:, : self._written], joined[name]], 1)
        return {name: steps.contiguous() for name, steps in joined.items()}

    def _differentiable(self) -> bool:
        reports = reversed(self._pending) if torch.is_grad_enabled() else ()
        return any(value.requires_grad for report in reports for value in report.values())

    def _join(self) -> Report:
        joined = {}
        for name in self._pending[0] if self._pending else ():
            steps = [report[name] for report in self._pending]
            if len({step.shape for step in steps}) > 1:
                steps = list(torch.broadcast_tensors(*steps))
            stacked = la.stack_steps(steps)
            joined[name] = stacked.expand(self._shape[0], *stacked.shape[1:])
        return joined

    def _write(self) -> None:
        end = self._written + len(self._pending)
        for name, steps in self._join().items():
            if name not in self._outputs:
                self._outputs[name] = steps.new_empty(*self._shape, *steps.shape[2:])
            self._outputs[name][:, self._written : end] = steps
        self._pending, self._written = [], end
