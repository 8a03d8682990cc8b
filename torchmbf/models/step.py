"""What a model is told about the current step, and the sequence of those for a whole call."""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchmbf.models.arrays import as_array
from torchmbf.models.devices import clock_device, require_working_type
from torchmbf.models.vmapped import all_slices

SHAPES = (
    "States are [B, N, D], for N points in each of B runs: index them as x[..., i:j], and give a "
    "parameter for each run the shape [B, 1, K]"
)


class CallError(ValueError, TypeError):
    """A model's method does not fit what it was called with; with other inputs it might."""


class Step(NamedTuple):
    """The current step. Every field broadcasts against the state `x`.

    Attributes:
        index: The step's number, from 0, as an integer tensor without axes.
        time: The time of this step's measurement, `[..., 1]`.
        dt: The time until the next measurement, `[..., 1]`.
        control: The input that drives the move to the next step, `[..., U]`, or `None`.
    """

    index: Tensor  # type: ignore[assignment]
    time: Tensor
    dt: Tensor
    control: Tensor | None

    @property
    def covariates(self) -> Any:
        """What comes with each reading, `[..., P, K]`, or `None`. It is not among the fields."""
        return None


class _CovariateStep(Step):
    """A step with covariates. They are an attribute, so that it unpacks into the same fields."""

    covariates: Any = None

    def _replace(self, **fields: Any) -> Step:  # type: ignore[override]
        covariates = fields.pop("covariates", self.covariates)
        return with_covariates(Step(*self)._replace(**fields), covariates)


class WatchedStep(_CovariateStep):
    """A step that notes whether its move, `dt` or `control`, is read in it or in any copy."""

    reads: set[str]

    @staticmethod
    def of(step: Step, copy: Callable[[Any], Any] = lambda field: field) -> "WatchedStep":
        """The same step, with a `copy` of each field."""
        watched = WatchedStep(*[copy(tuple.__getitem__(step, place)) for place in range(4)])
        watched.covariates = copy(step.covariates)
        watched.reads = step.reads if isinstance(step, WatchedStep) else set()
        return watched

    @property
    def dt(self) -> Tensor:
        self.reads.add("dt")
        return cast(Tensor, tuple.__getitem__(self, 2))

    @property
    def control(self) -> Tensor | None:
        self.reads.add("control")
        return tuple.__getitem__(self, 3)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.index, self.time, self.dt, self.control))

    def __getitem__(self, place: Any) -> Any:
        return (*self,)[place]


def with_covariates(step: Step, covariates: Tensor | None) -> Step:
    """The step with these covariates, if there are any."""
    if covariates is None:
        return step
    extended = _CovariateStep(*step)
    extended.covariates = covariates
    return extended


def convert(name: str, value: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """An input as a tensor of the model's type, on the model's device."""
    if not isinstance(value, Tensor):
        try:
            value = torch.tensor(as_array(value), device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            fix = _how_to_convert(value) or error
            raise TypeError(f"{name} must be a tensor or an array of numbers: {fix}") from None
        if not value.is_complex():
            value = value.to(dtype or like.dtype).to(like.device)
    if value.is_complex():
        raise TypeError(f"{name} must be real; give the real and imaginary parts as two entries")
    if value.device != like.device:
        raise ValueError(
            f"{name} is on {value.device} but the model is on {like.device}; move one with .to()"
        )
    return value.to(dtype or like.dtype)


def _how_to_convert(value: Any) -> str | None:
    """What to do about the usual inputs that are not arrays of numbers."""
    if hasattr(value, "observations"):
        return f"got a whole {type(value).__name__}; pass one of its fields, such as .observations"
    try:
        array = np.asarray(value)
    except ValueError:
        return "its rows differ in length; pad the runs to one length, and pass `lengths`"
    except (TypeError, RuntimeError):
        return None
    if array.dtype.kind in "Mm" or any(isinstance(x, date | timedelta) for x in array.flat):
        return "got dates or durations; give seconds, as (t - t[0]) / np.timedelta64(1, 's') does"
    if array.dtype.kind != "O":
        return None
    if any(x is None for x in array.flat):
        return "got None; a missing measurement is written as NaN, entry by entry"
    if array.ndim == 0:
        return f"got {type(value).__name__}"
    return "got an array of Python objects; convert it with .astype(float)"


def convert_clock(name: str, value: Any, like: Tensor) -> Tensor:
    """Times or counts in float64, on the device that keeps them. They may come from the CPU."""
    device = clock_device(like)
    if isinstance(value, Tensor) and (value.is_cpu or value.device == like.device):
        value = value.to(device)
    beside = like if device == like.device else torch.empty(0, device=device)
    return convert(name, value, beside, torch.float64)


def require_shape(name: str, value: Tensor, axes: dict[str, int | None]) -> None:
    """Refuse a tensor whose axes are not these. `None` allows any size above zero."""
    if value.dim() != len(axes) or any(
        size == 0 if wanted is None else size != wanted
        for size, wanted in zip(value.shape, axes.values(), strict=True)
    ):
        expected = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes.items())
        raise ValueError(f"{name} must have shape [{expected}], but has {list(value.shape)}")


def require_output(name: str, value: Tensor, x: Tensor, size: int) -> Tensor:
    """Refuse what a model's function returned for `x` unless it is a vector for each point."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must return a tensor, but returned {type(value).__name__}")
    if value.shape != (*x.shape[:-1], size):
        raise CallError(
            f"{name} must map states of shape {list(x.shape)} to {[*x.shape[:-1], size]}, "
            f"but returned {list(value.shape)}. {SHAPES}"
        )
    if value.dtype != x.dtype:
        raise TypeError(
            f"{name} returned {value.dtype} for states of {x.dtype}; hold the model's tensors as "
            "parameters or buffers, so that .to() converts them"
        )
    return value


def batched(name: str, matrix: Tensor, x: Tensor, rows: int, columns: int) -> Tensor:
    """The matrix that a model's method returned for the points `x`, with both batch axes."""
    shape = (1,) * (4 - matrix.dim()) + tuple(matrix.shape)
    fits = shape[0] in (1, x.shape[0]) and shape[1] in (1, x.shape[1])
    if not fits or shape[2:] != (rows, columns):
        raise CallError(
            f"{name} must return [..., {rows}, {columns}] for states of shape {list(x.shape)}, "
            f"but returned {list(matrix.shape)}. A matrix for each run is [B, 1, {rows}, {columns}]"
        )
    return matrix if matrix.dim() == 4 else matrix.view(shape)


def refuse(bad: Tensor, name: str, problem: str) -> None:
    """Raise if any of `bad` is true, naming the first place."""
    if not bad.is_meta and (bad := all_slices(bad)).any():
        raise ValueError(f"{name}{bad.nonzero()[0].tolist()} {problem}")


def packed(tensor: Tensor) -> Tensor:
    """A contiguous copy in which even axes of size 1 have strides that follow from the shape.

    A compiled step checks its inputs' strides, so they must not depend on the sequence's length.
    """
    return tensor.clone(memory_format=torch.contiguous_format)


class Timeline(NamedTuple):
    """The steps of a call, each field with axes for runs and steps: `[B or 1, T, ...]`."""

    index: Tensor  # type: ignore[assignment]
    time: Tensor
    dt: Tensor
    control: Tensor | None
    covariates: Tensor | None = None

    def steps(self) -> Iterator[Step]:
        """Each step in turn."""
        for index in range(self.index.shape[1]):
            yield as_step(*(None if field is None else field[:, index] for field in self))

    def of_runs(self, runs: Tensor) -> "Timeline":
        """The timeline of the chosen runs."""
        time, dt = (x if len(x) == 1 else x[runs] for x in (self.time, self.dt))
        control, covariates = (None if x is None else x[runs] for x in self[3:])
        return Timeline(self.index, time, dt, control, covariates)


def as_step(*fields: Any) -> Step:
    """A `Step` from one step of each of a timeline's fields."""
    step = Step(fields[0][0], *fields[1:4])
    return step if fields[4] is None else with_covariates(step, fields[4])


def make_timeline(
    like: Tensor,
    default_dt: float,
    shape: tuple[int, int],
    times: Any = None,
    controls: Any = None,
    lengths: Tensor | None = None,
) -> Timeline:
    """Check `times` and `controls` for `shape` = (runs, steps).

    A run's last step repeats the interval before it. Padding repeats the run's last step.
    """
    require_working_type(like)
    runs, steps = shape
    index = torch.arange(steps, device=clock_device(like))[None]
    last = index[:, -1:] if lengths is None else lengths.to(index.device)[:, None] - 1
    if times is None:
        times = index.double() * default_dt
        dt = torch.full_like(times, default_dt)
    else:
        # Intervals are taken in float64, so Unix times keep their precision in a float32 model.
        times = convert_clock("times", times, like)
        axes = {"runs": runs, "steps": steps} if times.dim() > 1 else {"steps": steps}
        require_shape("times", times, dict(axes))
        times = times.expand(runs if times.dim() > 1 else len(last), steps)
        times = times.gather(1, index.minimum(last).expand_as(times))
        refuse(~times.isfinite(), "times", "is not finite")
        gaps = times.diff(dim=1, prepend=times[:, :1])
        refuse(gaps < 0, "times", "is earlier than the time before it; sort the measurements")
        dt = gaps.gather(1, (index + 1).minimum(last).expand_as(times))
        dt = dt.masked_fill(last == 0, default_dt)

    index, last = index.to(like.device), last.to(like.device)
    if controls is not None:
        controls = convert("controls", controls, like)
        require_shape("controls", controls, {"runs": runs, "steps": steps, "inputs": None})
        controls = controls.gather(1, index.minimum(last)[..., None].expand_as(controls))
        refuse(~controls.isfinite(), "controls", "is not finite")
        controls = controls[:, :, None]
    time, dt = (x.to(like.dtype).to(like.device)[..., None, None] for x in (times, dt))
    return Timeline(index, time, dt, controls)
