"""Runs to learn from, and ways to cut them up."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.models.step import require_shape

_OVER_TIME = ("observations", "states", "times", "controls")


class Batch(NamedTuple):
    """`B` runs, padded to `T` steps. All but `states` are the arguments of a filter's call.

    Attributes:
        observations: `[B, T, P]`, NaN where nothing was measured.
        states: The truth, `[B, T, D]`, NaN where it is unknown.
        times: `[T]` or `[B, T]`.
        controls: `[B, T, U]`.
        lengths: Each run's number of steps, `[B]`.
        initial_mean: Each run's prior mean, `[B, D]`.
    """

    observations: Tensor
    states: Tensor | None = None
    times: Tensor | None = None
    controls: Tensor | None = None
    lengths: Tensor | None = None
    initial_mean: Tensor | None = None


def as_batch(runs: Any) -> Batch:
    """A checked `Batch` in which every field has a run axis, and the padding holds no truth."""
    if not hasattr(runs, "observations"):
        raise TypeError(
            f"runs must be a Simulation, Recordings or Batch; got {type(runs).__name__}. "
            "Wrap bare measurements as Batch(observations)"
        )
    fields = {name: getattr(runs, name, None) for name in Batch._fields}
    given = {name: torch.as_tensor(x).detach() for name, x in fields.items() if x is not None}
    observations = given["observations"]
    require_shape("observations", observations, {"runs": None, "steps": None, "measurements": None})
    count, steps = observations.shape[:2]
    if "times" in given and given["times"].shape == (steps,):
        given["times"] = given["times"].expand(count, steps)
    lengths = given.setdefault("lengths", torch.full((count,), steps, device=observations.device))
    shapes: dict[str, dict[str, int | None]] = {
        "states": {"runs": count, "steps": steps, "states": None},
        "times": {"runs": count, "steps": steps},
        "controls": {"runs": count, "steps": steps, "inputs": None},
        "lengths": {"runs": count},
        "initial_mean": {"runs": count, "states": None},
    }
    for name in shapes.keys() & given.keys():
        require_shape(name, given[name], shapes[name])
    if lengths.is_floating_point() or lengths.min() < 1 or lengths.max() > steps:
        raise ValueError(f"lengths must be whole numbers from 1 to {steps}")
    if "states" in given:
        padding = torch.arange(steps, device=lengths.device) >= lengths[:, None]
        given["states"] = torch.where(padding[..., None], torch.nan, given["states"])
    return Batch(**given)


def lengths_of(batch: Batch) -> Tensor:
    """Each run's number of steps."""
    runs, steps = batch.observations.shape[:2]
    full = torch.full((runs,), steps, device=batch.observations.device)
    return full if batch.lengths is None else batch.lengths


def take_runs(batch: Batch, runs: Tensor) -> Batch:
    """The chosen runs, without the padding that none of them needs."""
    lengths = lengths_of(batch)[runs]
    end = int(lengths.max()) if len(lengths) else 0
    return Batch(
        **{
            name: values[runs, :end] if name in _OVER_TIME else values[runs]
            for name, values in batch._asdict().items()
            if values is not None
        }
    )


def cut_windows(batch: Batch, window: int) -> Batch:
    """Cut each run into the fewest near-equal runs of at most `window` steps."""
    pieces = []
    for run, length in enumerate(lengths_of(batch).tolist()):
        count = -(-length // window)
        pieces += [(run, length * i // count, length * (i + 1) // count) for i in range(count)]
    runs, starts, ends = torch.tensor(pieces, device=batch.observations.device).unbind(1)
    steps = starts[:, None] + torch.arange(int((ends - starts).max()), device=starts.device)
    steps = steps.minimum(ends[:, None] - 1)
    fields = {
        name: values[runs[:, None], steps] if name in _OVER_TIME else values[runs]
        for name, values in batch._asdict().items()
        if values is not None
    }
    return as_batch(Batch(**fields | {"lengths": ends - starts}))
