"""Running a filter over whole sequences."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmbf.execution import batches, failures, precision, widths
from torchmbf.execution.algorithm import Algorithm, first_belief, take_keys
from torchmbf.execution.engine import Stage
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.execution.results import Result, as_fields
from torchmbf.execution.settings import own_settings
from torchmbf.kernels import Size
from torchmbf.models.vmapped import is_vmapped

# One or more passes over a call, which give every step's results `[B, T, ...]`.
Passes = Callable[[Inputs, Keys], Report]


def scan(
    algorithm: Algorithm,
    step: partial[Any],
    inputs: Inputs,
    keys: Keys,
    truncate: int | None = None,
    wanted: Tensor | None = None,
    *,
    first: Any = None,
    extra: tuple[Tensor | None, ...] = (),
) -> Report:
    """The forward pass.

    Args:
        algorithm: The filter.
        step: From what is carried and the arguments of `make_context`, to both anew.
        inputs: The call.
        keys: Its keys.
        truncate: Gradients pass back only within windows of this many steps.
        wanted: Marks the entries `[B, T, P]` to forecast. It is then the step's first input.
        first: What is carried into the first step, if not the filter's own first belief.
        extra: More sequences `[B, T, ...]`, which come before the step's usual inputs.
    """
    if first is None:
        first = first_belief(algorithm, inputs.initial_mean, inputs.initial_root, keys.prior)
    given = (*extra, inputs.observations, keys, *inputs.timeline)
    # In torch, runs with nothing missing can share a covariance. One kernel serves all data.
    shortcut = partial(step, complete=True) if inputs.complete else None
    history = algorithm._engine.scan_stages(
        _stages(algorithm, step, inputs, wanted),
        first,
        given if wanted is None else (wanted, *given),
        size_of(algorithm, inputs),
        inputs.lengths,
        truncate,
        shortcut,
    )
    return batches.hold_last(history, inputs.lengths)


def run(algorithm: Algorithm, passes: Passes, inputs: Inputs, keys: Keys) -> tuple[Report, Tensor]:
    """The results of `passes` on a checked model, and the runs `[B]` that failed."""
    failed = inputs.observations.new_zeros(len(inputs.observations), dtype=torch.bool)
    algorithm._engine.used.clear()
    with own_settings(algorithm.model):
        algorithm._probe(inputs)
        history = passes(inputs, keys)
        if (lost := failures.find_failures(history)) is not None:
            failed = lost[:, -1]
            failures.explain(type(algorithm).__name__, history, lost, algorithm._failure)
            if history["log_likelihood"].requires_grad and not (is_vmapped(failed) or failed.all()):
                history = batches.without_failed_gradients(history, failed, inputs, keys, passes)
            history = failures.blank(history, lost)
        precision.check(algorithm, inputs, history)
    return history, failed


def as_result(history: Report, failed: Tensor) -> Result:
    """What `run` gave, for the caller."""
    terms = history["log_likelihood"]
    # torch shares a single long sum among its threads, and then rounds by their number.
    total = terms.cumsum(1)[:, -1] if terms.shape[1] >= 2**15 else terms.sum(1)
    totals: dict[str, Any] = {
        "log_likelihood": total,
        "step_log_likelihood": terms,
        "failed": failed,
    }
    return Result(**as_fields(history) | totals)


def keys_of(
    algorithm: Algorithm,
    inputs: Inputs,
    generator: torch.Generator | None,
    *,
    twice: bool = False,
    random: bool = False,
) -> Keys:
    """A call's keys. They are stored if needed `twice`, as when a run fails under gradients."""
    runs, steps = inputs.observations.shape[:2]
    keys = Keys(lambda count: take_keys(algorithm, (count, runs), generator, random), steps)
    if twice or torch.is_grad_enabled():
        keys.whole()
    return keys


def size_of(algorithm: Algorithm, inputs: Inputs) -> Size:
    """The size of a call, by which its engine is chosen."""
    runs, steps = inputs.observations.shape[:2]
    device = inputs.observations.device
    return Size(runs, steps, algorithm.num_points, device, algorithm.model.state_size)


def _stages(
    algorithm: Algorithm, step: partial[Any], inputs: Inputs, wanted: Tensor | None
) -> list[Stage]:
    """The call's steps, in as few slots as the readings and the `wanted` entries need."""
    model, size = algorithm.model, size_of(algorithm, inputs)
    if inputs.complete or not (algorithm.packs_readings and widths.is_packable(model)):
        return [Stage(step, range(size.steps))]
    present = inputs.observations == inputs.observations
    ranges = widths.for_sequence(
        model, present if wanted is None else present | (wanted != 0), size
    )
    steps = {width: partial(step, width=width) for width, _ in ranges}
    return [Stage(steps[width], span) for width, span in ranges]
