"""The distance between estimates and the truth."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmbf.execution.results import Result
from torchmbf.metrics.precision import in_float64
from torchmbf.models.arrays import unmasked
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.step import convert, refuse, require_shape
from torchmbf.models.values.arguments import checked_entries

# Some state entries, or some for each of several targets.
Selection = Sequence[int] | Sequence[Sequence[int]] | None


def errors(
    model: Model, result: Result, states: Tensor, *, lengths: Tensor | None = None
) -> Tensor:
    """Estimate minus truth, `[B, T, D]`, with angles in [−π, π].

    It is NaN where it does not count: where `states` is NaN (unknown), past a run's length, and
    throughout a failed run. The other metrics leave those places out.

    Args:
        model: The state-space model.
        result: A filter's or a smoother's result.
        states: The truth, `[B, T, D]`.
        lengths: Each run's number of steps, `[B]`.
    """
    runs, steps, size = result.mean.shape
    mean = in_float64(result.mean)
    if isinstance(states, Tensor) and states.device == result.mean.device:
        states = states.to(mean.device)
    truth = convert("states", states, mean)
    require_shape("states", truth, {"runs": runs, "steps": steps, "state": size})
    counted = counted_steps(result, lengths)[..., None].to(mean.device)
    refuse(truth.isinf() & counted, "states", "is infinite; write NaN where the truth is unknown")
    error = state_space(model).minus(mean, truth).to(result.mean.dtype)
    return error.masked_fill(~counted, torch.nan).to(result.mean.device)


def rmse(
    model: Model,
    result: Result,
    states: Tensor,
    entries: Selection = None,
    *,
    lengths: Tensor | None = None,
    per_step: bool = False,
) -> Tensor:
    """The root mean square error (RMSE): of the Euclidean error, over runs and steps.

    Args:
        model: The state-space model.
        result: A filter's or a smoother's result. Failed runs are left out.
        states: The truth, `[B, T, D]`, NaN where unknown.
        entries: The state entries to include, by default all. A list of lists, such as
            `model.positions`, gives the error of one target, averaged over the targets.
        lengths: Each run's number of steps, `[B]`.
        per_step: Return `[T]`, which is NaN at a step for which no run has a truth.

    Raises:
        ValueError: There is no error to average.
    """
    squared = squared_distances(errors(model, result, states, lengths=lengths), entries)
    return average(squared, per_step).sqrt()


def mean_error(
    model: Model,
    result: Result,
    states: Tensor,
    entries: Selection = None,
    *,
    lengths: Tensor | None = None,
    per_step: bool = False,
) -> Tensor:
    """The mean Euclidean error. It takes what `rmse` takes."""
    squared = squared_distances(errors(model, result, states, lengths=lengths), entries)
    return average(squared.sqrt(), per_step)


def diverged(
    model: Model,
    result: Result,
    states: Tensor,
    *,
    lengths: Tensor | None = None,
    threshold: float = 25.0,
    window: int = 10,
    per_target: bool = False,
) -> Tensor:
    """Which runs lost track, `[B]`.

    A run has diverged if it failed, or if any of `model.positions` has a mean error above
    `threshold` over the last `window` steps at which its truth is known. With `per_target` the
    result is `[B, K]`, for each of those positions.
    """
    if not threshold > 0 or window < 1:
        raise ValueError(f"threshold and window must be positive; got {threshold} and {window}")
    error = errors(model, result, states, lengths=lengths)
    if not model.positions:
        if per_target:
            raise ValueError("per_target needs a model with positions")
        return result.failed.clone()
    distance = squared_distances(error, model.positions).sqrt()
    known_from_here = (~distance.isnan()).flip(1).cumsum(1).flip(1)
    final = distance.masked_fill(known_from_here > window, torch.nan).nanmean(1)
    lost = result.failed[:, None] | (final > threshold).to(result.failed.device)
    return lost if per_target else lost.any(-1)


def counted_steps(result: Result, lengths: Tensor | None) -> Tensor:
    """The steps `[B, T]` that lie within a run that did not fail."""
    runs, steps = result.mean.shape[:2]
    counted = ~result.failed[:, None].expand(runs, steps)
    if lengths is None:
        return counted
    lengths = torch.as_tensor(unmasked(lengths), device=counted.device)
    require_shape("lengths", lengths, {"runs": runs})
    refuse(~((lengths >= 1) & (lengths <= steps)), "lengths", f"must be from 1 to {steps}")
    return counted & (torch.arange(steps, device=counted.device) < lengths[:, None])


def squared_distances(error: Tensor, entries: Selection) -> Tensor:
    """Each target's squared error over its known entries, `[B, T, G]` in float64; NaN if none."""
    size = error.shape[-1]
    given: list[Any] = list(range(size) if entries is None else entries)
    groups = given if given and isinstance(given[0], Sequence) else [given]
    distances = []
    for group in groups:
        part = in_float64(error[..., list(checked_entries("entries", group, size))])
        unknown = part.isnan()
        squares = part.masked_fill(unknown, 0).square().sum(-1)
        distances.append(squares.masked_fill(unknown.all(-1), torch.nan))
    return torch.stack(distances, -1)


def average(values: Tensor, per_step: bool) -> Tensor:
    """The mean of the values `[B, T, G]` that are not NaN."""
    if values.isnan().all():
        raise ValueError("no error to average: every run failed, or the entries have no truth")
    return values.nanmean((0, 2)) if per_step else values.nanmean()
