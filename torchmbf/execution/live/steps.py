"""A live step and its two halves, as functions of tensors alone, which any engine can run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node, tree_leaves

from torchmbf.execution import failures
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context, make_context
from torchmbf.execution.history import Report
from torchmbf.execution.screening import Gated, ungated
from torchmbf.models.covariates import filled
from torchmbf.models.step import WatchedStep
from torchmbf.models.transition import IdentityTransition

# No filter's own result has this name, which has a node's slash but no node.
SUSPECT = "/suspect"


class Row(NamedTuple):
    """What a live step is given. Both halves of a step get the same readings and keys.

    Attributes:
        failed: The runs `[B]` that have failed so far.
        readings: `[B, P]`.
        keys: `[B]`.
        index: The step's number, `[1]`.
        time: In float64, `[B or 1, 1, 1]`.
        dt: The interval until the next step, likewise.
        control: `[B, 1, U]`.
        covariates: `[B, P, K]`.
    """

    failed: Any
    readings: Any
    keys: Any
    index: Any
    time: Any
    dt: Any
    control: Any
    covariates: Any

    def moment(self) -> tuple[Any, ...]:
        """One step of each field of a `Timeline`."""
        like, covariates = self.readings, self.covariates
        # The device may have no float64.
        time, dt = (x.to(like.dtype).to(like.device) for x in (self.time, self.dt))
        covariates = None if covariates is None else filled(covariates, like)[:, None]
        return self.index, time, dt, self.control, covariates


@dataclass(frozen=True, eq=False)
class Task:
    """What to do with a row. Tasks are told apart by identity, which is quick: see `task_of`.

    Attributes:
        part: `recurse`, `measure` or `advance`, of this module.
        keep: The optional results that the caller wants.
        strict: Fail on an infinite reading, and report a prediction that is not finite.
        still: Leave the state where it is, in place of the model's move.
    """

    part: Callable[[Algorithm, Any, Context], tuple[Any, Report]]
    keep: tuple[str, ...]
    strict: bool
    still: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return task_of, (self.part, self.keep, self.strict, self.still)


_tasks: dict[tuple[Any, ...], Task] = {}


def task_of(part: Any, keep: tuple[str, ...], strict: bool = False, still: bool = False) -> Task:
    """The one `Task` with these attributes."""
    attributes = (part, keep, strict, still)
    return _tasks.setdefault(attributes, Task(*attributes))


@dataclass
class Filtered:
    """What `measure` leaves for `advance`.

    Attributes:
        belief: The filtered belief.
        screened: What an outlier rule made of each entry, `[B, 1, P]`: whether it was `seen`, and
            the `scale` of its noise.
        draws_used: How many random numbers of the step have been drawn.
    """

    belief: Any
    screened: dict[str, Tensor]
    draws_used: int


register_pytree_node(
    Filtered,
    lambda filtered: ([filtered.belief, filtered.screened], filtered.draws_used),
    lambda parts, draws_used: Filtered(*parts, draws_used),  # type: ignore[call-arg]
)


def take_step(
    algorithm: Algorithm,
    carried: Any,
    inputs: tuple[Any, ...],
    task: Task,
    complete: bool = False,
    width: int | None = None,
) -> tuple[Any, Report]:
    """Do the task on a `Row`. The report begins with `failed`, and is NaN for those runs."""
    row = Row(*inputs)
    given = (row.readings, row.keys, *(moment := row.moment()))
    context = make_context(algorithm.model, algorithm.structure, given, task.keep, complete, width)
    if task.still:
        context = context._replace(transition=IdentityTransition(**vars(context.transition)))
    belief, report = task.part(algorithm, carried, context)
    failed = row.failed | failures.broken(report) if report else row.failed
    for values in moment[3:]:
        if values is not None:
            failed = failed | ~values.flatten(1).isfinite().all(-1)
    flags = {"failed": failed | row.readings.isinf().any(-1) if task.strict else failed}
    if task.strict and task.part is not measure:
        leaves = [x for x in tree_leaves(belief) if x.is_floating_point() and x.numel()]
        total = sum(x[..., None].square().flatten(1).sum(1) for x in leaves)
        flags[SUSPECT] = failed | ~total.isfinite()  # type: ignore[union-attr]
    return belief, flags | failures.blank(report, failed)


def recurse(algorithm: Algorithm, predicted: Any, context: Context) -> tuple[Any, Report]:
    """A whole step, to the next prediction."""
    return algorithm._update_by(algorithm.recurse, predicted, context)


def measure(algorithm: Algorithm, predicted: Any, context: Context) -> tuple[Any, Report]:
    """The update, to a `Filtered`; or to `()` if it looked ahead, and has to be replayed."""
    screened: dict[str, Tensor] = {}

    def noting(belief: Any, weighted: Context) -> Any:
        measurement, seen = weighted.measurement, weighted.observation.seen
        if algorithm.outliers is not None and seen is not None:
            screened["seen"] = measurement.to_entries(seen, 0.0)
        if measurement.scale is not None:
            screened["scale"] = measurement.to_entries(measurement.scale, 1.0)
        return algorithm.measure(belief, weighted)

    step = WatchedStep.of(context.transition.step)
    context.transition.step = context.measurement.step = step
    belief, report = algorithm._update_by(noting, predicted, context)
    if step.reads:
        return (), report
    return Filtered(belief, screened, context.draws.used), report


def advance(algorithm: Algorithm, filtered: Filtered, context: Context) -> tuple[Any, Report]:
    """The move, in the context as `measure` left it."""
    carried, screened, observation = filtered.belief, filtered.screened, context.observation
    context.draws.used, context.measurement.scale = filtered.draws_used, screened.get("scale")
    if "seen" in screened:
        value = torch.where(screened["seen"] != 0, observation.value, 0)
        observation = observation._replace(value=value, seen=screened["seen"])
    predicted = algorithm.advance(ungated(carried), context._replace(observation=observation))
    return carried._replace(belief=predicted) if isinstance(carried, Gated) else predicted, {}
