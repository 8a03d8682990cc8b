"""A batch of runs, and ways to gather, cut and move it."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmbf.data.extended import Extended
from torchmbf.metrics.precision import summing_device
from torchmbf.models.arrays import unmasked
from torchmbf.models.step import require_shape

_OVER_TIME = ("observations", "states", "times", "controls", "covariates")
_ADDED = ("initial_cov", "covariates")


class _Items(NamedTuple):
    observations: Tensor
    states: Tensor | None = None
    times: Tensor | None = None
    controls: Tensor | None = None
    lengths: Tensor | None = None
    initial_mean: Tensor | None = None


class Batch(Extended, _Items):  # type: ignore[misc]
    """`B` runs, padded to `T` steps. All but `states` are the arguments of a filter's call.

    It unpacks into the first six fields; the last two are only attributes.

    Attributes:
        observations: `[B, T, P]`, NaN where nothing was measured.
        states: The truth, `[B, T, D]`, NaN where it is unknown.
        times: `[T]` or `[B, T]`.
        controls: `[B, T, U]`.
        lengths: Each run's number of steps, `[B]`.
        initial_mean: Each run's prior mean, `[B, D]`.
        initial_cov: Each run's prior covariance, `[B, D, D]`.
        covariates: What comes with each reading, `[B, T, P, K]`.
    """

    _added = _ADDED
    initial_cov: Tensor | None = None
    covariates: Tensor | None = None

    def __new__(
        cls,
        observations: Tensor,
        states: Tensor | None = None,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_cov: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Self:
        items = (observations, states, times, controls, lengths, initial_mean)
        return cls._build(items, initial_cov, covariates)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Batch":
        """The batch on `device`. Lightning moves a batch with this method."""
        fields = _given(fields_of(self)).items()
        return Batch(**{name: x.to(device, non_blocking=non_blocking) for name, x in fields})


FIELDS = (*Batch._fields, *_ADDED)


def collate(runs: Sequence[Any]) -> Batch:
    """A `DataLoader`'s `collate_fn` for runs of unequal length, which it pads.

    Each run is its observations `[T, P]`, or holds the fields of a `Batch` without their run axis:
    as a `Batch`, as a dictionary, or as a tuple in the same order.
    """
    singles = [fields_of(run) for run in runs]
    fields = {"lengths": torch.tensor([len(run.observations) for run in singles], device="cpu")}
    for name in FIELDS:
        values = [getattr(run, name) for run in singles]
        given = [value for value in values if value is not None]
        if not given:
            continue
        if len(given) < len(values):
            raise ValueError(f"only some of the runs have {name}; give it for all or for none")
        if name in _OVER_TIME:
            padding = torch.nan if name in ("observations", "states", "covariates") else 0
            floats = [x if x.is_floating_point() else x.double() for x in given]
            fields[name] = pad_sequence(floats, batch_first=True, padding_value=padding)
        else:
            fields[name] = torch.stack(given)
    return Batch(**fields)


def fields_of(runs: Any) -> Batch:
    """What a `DataLoader` yields as a `Batch` of tensors, unchecked and with its gradients."""
    if isinstance(runs, Batch) and all(isinstance(x, Tensor) for x in _given(runs).values()):
        return runs
    if hasattr(runs, "observations"):
        fields = {name: getattr(runs, name, None) for name in FIELDS}
    elif isinstance(runs, Mapping) and "observations" in runs:
        _refuse_misspelt(runs)
        fields = {name: runs.get(name) for name in FIELDS}
    elif isinstance(runs, tuple | list) and 1 <= len(runs) <= len(FIELDS):
        fields = dict(zip(FIELDS, runs, strict=False))
    elif hasattr(runs, "shape"):
        fields = {"observations": runs}
    else:
        raise TypeError(
            f"a batch must hold {', '.join(FIELDS)}, of which the first is required, by "
            f"name or in that order; got {type(runs).__name__}"
        )
    return Batch(**{name: _as_tensor(x) for name, x in fields.items() if x is not None})


def as_batch(runs: Any) -> Batch:
    """A checked `Batch` in which every field has a run axis, and the padding holds no truth."""
    if not hasattr(runs, "observations"):
        raise TypeError(
            f"runs must be a Simulation, Recordings or Batch; got {type(runs).__name__}. "
            "Wrap bare measurements as Batch(observations)"
        )
    given = {name: x.detach() for name, x in _given(fields_of(runs)).items()}
    observations = given["observations"]
    require_shape("observations", observations, {"runs": None, "steps": None, "measurements": None})
    count, steps, size = observations.shape
    if "times" in given and given["times"].shape == (steps,):
        given["times"] = given["times"].expand(count, steps)
    lengths = given.setdefault("lengths", torch.full((count,), steps, device=observations.device))
    shapes: dict[str, dict[str, int | None]] = {
        "states": {"runs": count, "steps": steps, "states": None},
        "times": {"runs": count, "steps": steps},
        "controls": {"runs": count, "steps": steps, "inputs": None},
        "lengths": {"runs": count},
        "initial_mean": {"runs": count, "states": None},
        "initial_cov": {"runs": count, "rows": None, "columns": None},
        "covariates": {"runs": count, "steps": steps, "measurements": size, "values": None},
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


def filter_arguments(batch: Batch) -> dict[str, Any]:
    """The keyword arguments of a filter's call on `batch.observations`."""
    return {name: x for name, x in batch._asdict().items() if name not in FIELDS[:2]}


def to_device(batch: Batch, device: torch.device) -> Batch:
    """The batch on `device`. If that has no float64, such fields become float32.

    Times then stay on the CPU, because rounding a Unix time would lose the intervals.
    """

    def moved(name: str, values: Tensor) -> Tensor:
        if values.dtype != torch.float64 or summing_device(device) == device:
            return values.to(device)
        return values if name == "times" else values.float().to(device)

    return Batch(**{name: moved(name, x) for name, x in _given(batch).items()})


def take_runs(batch: Batch, runs: Tensor | slice) -> Batch:
    """The chosen runs, without the padding that none of them needs."""
    lengths = lengths_of(batch)[runs]
    end = int(lengths.max()) if len(lengths) else 0
    return Batch(
        **{
            name: values[runs, :end] if name in _OVER_TIME else values[runs]
            for name, values in _given(batch).items()
        }
    )


def join_runs(batches: Sequence[Batch]) -> Batch:
    """The runs of several batches that have the same fields and the same number of steps."""
    if len(batches) == 1:
        return batches[0]
    names = _given(batches[0])
    return Batch(**{name: torch.cat([getattr(part, name) for part in batches]) for name in names})


def slice_batch(batch: Batch, runs: slice = slice(None), steps: int | None = None) -> Batch:
    """A view of some runs, up to their first `steps` steps. The padding stays."""
    fields = {
        name: values[runs, :steps] if name in _OVER_TIME else values[runs]
        for name, values in _given(batch).items()
    }
    if steps is not None and "lengths" in fields:
        fields["lengths"] = fields["lengths"].clamp(max=steps)
    return Batch(**fields)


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
        for name, values in _given(batch).items()
    }
    return as_batch(Batch(**fields | {"lengths": ends - starts}))


def _given(batch: Batch) -> dict[str, Tensor]:
    return {name: values for name, values in batch._asdict().items() if values is not None}


def _refuse_misspelt(runs: Mapping[Any, Any]) -> None:
    """Other keys are ignored, so `time` for `times` would be filtered as if evenly spaced."""
    absent = [name for name in FIELDS if name not in runs]
    for key in runs.keys() - FIELDS:
        if meant := get_close_matches(str(key).lower(), absent, 1, cutoff=0.85):
            raise ValueError(f"a batch has {key!r}, which is not read; name it {meant[0]!r}")


def _as_tensor(values: Any) -> Tensor:
    # `torch.as_tensor` would move a tensor to the default device.
    return values if isinstance(values, Tensor) else torch.as_tensor(unmasked(values), device="cpu")
