"""Running a smoother over whole sequences: forward with the filter, and then backward."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchmbf.execution import sequences
from torchmbf.execution.algorithm import Algorithm, prior_of
from torchmbf.execution.batches import select_runs
from torchmbf.execution.context import Context, make_context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.execution.screening import with_counts
from torchmbf.kernels import Size
from torchmbf.messages.draws import Draws
from torchmbf.smoothers.base import Record, Request, Smoother

# A step's record travels among its results, under names that begin with this.
_RECORD = "record/"


class Smoothable(Algorithm, Protocol):
    """A `Filter`, with its hook."""

    def make_smoother(self) -> Smoother: ...


# Gives a smoother for a filter. Unlike the smoother, it is the same object at every call.
Choice = Callable[[Smoothable], Smoother]


def own_smoother(algorithm: Smoothable) -> Smoother:
    """The filter's own choice."""
    return algorithm.make_smoother()


def forward_pass(
    algorithm: Smoothable,
    inputs: Inputs,
    keys: Keys,
    keep: tuple[str, ...],
    truncate: int | None = None,
) -> tuple[Report, Record, Tensor]:
    """The filter's results, the records, and the steps `[B, T]` that are linked to a later one."""
    smoother, mean = algorithm.make_smoother(), inputs.initial_mean
    prior = prior_of(algorithm, mean, inputs.initial_root)
    belief, own = smoother.start(algorithm.start(prior, Draws(keys.prior, mean.dtype)), prior)
    first = with_counts(algorithm.outliers, belief, mean, algorithm.model.observation_size), own
    step = partial(_forward_step, algorithm, keep=without_particles(keep))
    history, records = split(sequences.scan(algorithm, step, inputs, keys, truncate, first=first))

    runs, steps = history["mean"].shape[:2]
    ends = steps if inputs.lengths is None else inputs.lengths[:, None]
    linked = (inputs.timeline.index + 1 < ends).expand(runs, steps)
    if "restarts" in history:
        linked = linked & (history["restarts"] == 0)
    smoother.check(records, linked)
    return history, records, linked


def backward_pass(
    algorithm: Smoothable,
    choice: Choice,
    records: Record,
    linked: Tensor,
    keys: Tensor,
    keep: tuple[str, ...],
    num_paths: int | None,
) -> Report:
    """The smoothed results `[B, T, ...]`. The last step is linked to none."""
    smoother, (runs, steps) = choice(algorithm), linked.shape
    request = Request(keep, num_paths, Draws(keys[:, -1], algorithm.model.initial_mean.dtype))
    final = {name: values[:, -1] for name, values in records.items()}
    last = smoother.last(final, request)
    ending = {name: x[:, None] for name, x in smoother.describe(last, final, request).items()}
    if steps == 1:
        return ending

    own = [x[:, 1:] if name in smoother.backdated else x[:, :-1] for name, x in records.items()]
    step = partial(
        _backward_step, algorithm, choice, names=tuple(records), keep=keep, num_paths=num_paths
    )
    smoothed = algorithm._engine.scan(
        step,
        last,
        tuple([values.flip(1) for values in (linked[:, :-1], keys[:, :-1], *own)]),
        Size(runs, steps, smoother.num_points(final, request), linked.device),
        shortcut=partial(step, runs_at_once=runs),
    )
    return {name: torch.cat([x.flip(1), ending[name]], 1) for name, x in smoothed.items()}


def step_back(
    smoother: Smoother, later: Any, record: Record, linked: Tensor, request: Request
) -> Any:
    """The smoothed belief. Where a step is not `linked`, as at a run's end, it is the filter's."""
    earlier = smoother.earlier(later, record, request)
    return select_runs(linked, earlier, smoother.last(record, request))


def without_particles(keep: tuple[str, ...]) -> tuple[str, ...]:
    """What the forward pass keeps. Its particles would be taken for smoothed ones."""
    return tuple([name for name in keep if name != "particles"])


def joined(report: Report, record: Record) -> Report:
    """A step's results with its record among them."""
    return report | {_RECORD + name: value for name, value in record.items()}


def split(history: Report) -> tuple[Report, Record]:
    """The inverse of `joined`."""
    records = {k.removeprefix(_RECORD): x for k, x in history.items() if k.startswith(_RECORD)}
    return {k: x for k, x in history.items() if not k.startswith(_RECORD)}, records


def _forward_step(
    algorithm: Smoothable,
    carried: tuple[Any, Any],
    inputs: tuple[Any, ...],
    keep: tuple[str, ...],
    complete: bool = False,
    width: int | None = None,
) -> tuple[Any, Report]:
    belief, own = carried

    def rule(predicted: Any, context: Context) -> tuple[Any, Report]:
        nonlocal own
        predicted, own, report, record = algorithm.make_smoother().forward(predicted, own, context)
        return predicted, joined(report, record)

    context = make_context(algorithm.model, algorithm.structure, inputs, keep, complete, width)
    belief, report = algorithm._update_by(rule, belief, context)
    # A smoother replaces the covariance, which can be most of the results.
    return (belief, own), {name: value for name, value in report.items() if name != "cov"}


def _backward_step(
    algorithm: Smoothable,
    choice: Choice,
    later: Any,
    inputs: tuple[Any, ...],
    names: tuple[str, ...],
    keep: tuple[str, ...],
    num_paths: int | None,
    runs_at_once: int = 1,
) -> tuple[Any, Report]:
    smoother, (linked, keys, *values) = choice(algorithm), inputs
    record = dict(zip(names, values, strict=True))
    draws = Draws(keys, algorithm.model.initial_mean.dtype)
    request = Request(keep, num_paths, draws, runs_at_once)
    smoothed = step_back(smoother, later, record, linked, request)
    return smoothed, smoother.describe(smoothed, record, request)
