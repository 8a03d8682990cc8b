"""A tracker with tracks of its own, for live data."""

import math
import sys
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map

from torchmbf import kernels
from torchmbf.execution.live.frozen import frozen_copy as copy_of
from torchmbf.execution.live.runner import BeliefForm, Packed, ReportForm, on_host, unpacked
from torchmbf.execution.live.stream import as_seconds as as_seconds
from torchmbf.execution.settings import own_settings
from torchmbf.models.step import convert
from torchmbf.tracking import scans
from torchmbf.tracking.records import is_present
from torchmbf.tracking.recursion import Capacity, Recursion, Scan

_KEEP = ("tracks", "cov")


class TrackStream:
    """Tracks scans as they arrive. Make one with `Tracker.stream`.

    It works on a frozen copy of the tracker, and without gradients. `labels`, `mean`, `cov` and
    `existence` describe the objects that are present now, with a row for each. A call that raises
    leaves the stream as it was.

    Attributes:
        time: That of the last scan; `None` before the first.
    """

    def __init__(self, tracker: Recursion) -> None:
        with torch.inference_mode(False), torch.no_grad():
            self._tracker: Recursion = copy_of(tracker)  # type: ignore[arg-type, assignment]
        self._region = self._tracker.region.numpy(force=True)
        self._bound: dict[Any, tuple[kernels.BoundStep, BeliefForm, ReportForm]] = {}
        self._size: Capacity | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all tracks, as for another recording. The kernels are kept."""
        self._slots: Any = None
        self._report: Any = None
        self._control: np.ndarray | None = None
        self._index = 0
        self.time: float | None = None

    def update(
        self, detections: Any, scores: Any = None, *, time: Any = None, control: Any = None
    ) -> np.ndarray:
        """Move on to a scan and take it in.

        Args:
            detections: `[M, P]`, where `M` may be 0 and may change from scan to scan.
            scores: Theirs, `[M]`.
            time: The scan's time; by default the model's `dt` after the last.
            control: `[U]`, the input from this scan on; by default the last one given.

        Returns:
            Each detection's label, or −1 if it probably belongs to no track, `[M]`.
        """
        tracker, region, entries = self._tracker, self._region, len(self._region)
        values = self._as_array("detections", detections)
        values = values if values.size else values.reshape(0, entries)
        if values.shape[1:] != (entries,):
            raise ValueError(
                f"detections must have shape [M, {entries}], but has {list(values.shape)}"
            )
        if scores is not None and (scores := self._as_array("scores", scores)).shape != (
            len(values),
        ):
            raise ValueError(
                f"scores must have shape [{len(values)}], but has {list(scores.shape)}"
            )
        control = self._control if control is None else self._as_array("control", control).copy()
        if control is not None and not (control.ndim == 1 and np.isfinite(control).all()):
            raise ValueError(f"control must be a vector of finite numbers; got {control}")
        clock = self._clock(time)
        values = tracker._measured(values)
        chosen = scans.usable(tracker, values, scores, region)
        count = int(chosen.sum())
        last = control if self._control is None else self._control
        moment = [np.array(self._index), *np.array(clock, region.dtype).reshape(2, 1, 1)]
        moment += [None if x is None else x[None] for x in (last, control)]

        size = self._size
        if size is None or count > size.width:
            size = self._wider(count, moment)
        while True:
            order, keys = scans.arrangement(tracker, values, chosen, region, size)
            order = order[:count]
            padded = [
                None if x is None else _padded(x[order], size.width) for x in (values, scores)
            ]
            slots, report = self._take([*padded, None, keys, region.T, *moment], size)
            needs = _read(report, "needs").tolist()
            if (larger := scans.grown(tracker, size, needs)) == size:
                break
            size = larger
        if not math.isfinite(_read(report, "log_likelihood")):
            raise ValueError(
                f"{type(tracker).__name__} breaks down at time {clock[0]:.15g}: the model returned "
                "NaN or overflowed. The stream is as it was before this call"
            )
        scans.warn_of_losses(tracker, size, needs)
        self._slots, self._report, self._size, self._control = slots, report, size, control
        self._index, self.time = self._index + 1, clock[0]
        labels = np.full(len(values), -1, np.int64)
        labels[order] = _read(report, "association")[:count]
        return labels

    @property
    def labels(self) -> Tensor:
        """The objects' labels, `[N]`."""
        return self._of_present("labels")

    @property
    def mean(self) -> Tensor:
        """Their states, `[N, D]`."""
        return self._of_present("mean")

    @property
    def cov(self) -> Tensor:
        """The states' covariances, `[N, D, D]`."""
        return self._of_present("cov")

    @property
    def existence(self) -> Tensor:
        """The probabilities that they exist, `[N]`."""
        return self._of_present("existence")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}

    def _of_present(self, name: str) -> Tensor:
        tracker, report = self._tracker, self._report
        if report is None:
            report = tracker._describe(tracker._empty(1, Capacity(1, 1, 0, 1)), _KEEP)
        present = is_present(*(_read(report, x) for x in ("existence", "visibility", "labels")))
        return torch.from_numpy(_read(report, name)[present]).to(tracker.region.device)

    def _as_array(self, name: str, value: Any) -> np.ndarray:
        array = on_host(value, self._region.dtype)
        if array is None:
            value = value.cpu() if isinstance(value, Tensor) else value
            array = convert(name, value, self._tracker.region.cpu()).numpy(force=True)
        return array

    def _clock(self, time: Any) -> tuple[float, float]:
        """The scan's time, and the interval before it."""
        dt = self._tracker.model.dt
        if time is None:
            return 0.0 if self.time is None else self.time + dt, dt
        time = as_seconds("time", time)
        if self.time is not None and time < self.time:
            raise ValueError(
                f"time is {time:.15g}, which is before the last scan's {self.time:.15g}"
            )
        return time, dt if self.time is None else time - self.time

    def _tensors(self, arrays: list[Any]) -> list[Any]:
        device = self._tracker.region.device
        return [None if x is None else torch.tensor(x[None], device=device) for x in arrays]

    def _wider(self, count: int, moment: list[Any]) -> Capacity:
        """The sizes for a scan of so many detections. They double, to build few kernels."""
        tracker, old = self._tracker, self._size or Capacity(0, 0, 0, 0)
        index, time, dt, _, control = self._tensors(moment)
        count = max(2 ** (count + count // 4).bit_length(), 32)
        new = scans.first_capacity(tracker, count, tracker.region, (index, time, dt, control))
        return new._replace(
            slots=max(new.slots, old.slots), iterations=max(new.iterations, old.iterations)
        )

    def _take(self, arrays: list[Any], size: Capacity) -> tuple[Any, Any]:
        """The next slots and the report: on bytes, if a kernel has taken such a step before."""
        data = [b"" if x is None else x.tobytes() for x in arrays]
        call, slots = (size, *map(len, data)), self._slots
        if call in self._bound:
            step, form, reported = self._bound[call]
            if type(slots) is not Packed or slots.form is not form:
                slots = Packed((form, form.packing.pack(tree_flatten(self._resized(size))[0])))
            if taken := step.take(slots.data, *data):
                return Packed((form, taken[0])), Packed((reported, taken[1]))

        tracker = self._tracker
        endless = kernels.Size(1, sys.maxsize, size.slots, tracker.region.device)
        advance = partial(tracker._step, capacity=size, keep=_KEEP)
        with torch.inference_mode(False), torch.no_grad(), own_settings(tracker.model):
            inputs = tuple(Scan(*self._tensors(arrays)))
            slots, report, chosen = tracker._engine.step(
                advance, self._resized(size), inputs, False, kernels.repays(endless)
            )
        if chosen is not None and kernels.BoundStep.suits(chosen, 1):
            leaves, structure = tree_flatten(slots)
            form, reported = (
                BeliefForm(structure, kernels.Packing(leaves, 1)),
                ReportForm(report, 1),
            )
            formats = [f"{len(x)}s" for x in data]
            step = kernels.BoundStep(
                chosen, form.packing, formats, form.packing, reported.packing, True
            )
            self._bound[call] = (step, form, reported)
        return slots, report

    def _resized(self, size: Capacity) -> Any:
        """The present slots as tensors, followed by empty ones."""
        empty = self._tracker._empty(1, size)
        if self._slots is None:
            return empty
        return tree_map(
            lambda old, new: torch.cat([old, new[:, old.shape[1] :]], 1),
            unpacked(self._slots),
            empty,
        )


def _padded(values: np.ndarray, width: int) -> np.ndarray:
    padded = np.full((width, *values.shape[1:]), np.nan, values.dtype)
    padded[: len(values)] = values
    return padded


def _read(report: Any, name: str) -> np.ndarray:
    """One result of the only run."""
    if type(report) is not Packed:
        return report[name][0].numpy(force=True)
    shape, dtype, place = report.form.arrays[name]
    return np.ndarray(shape[1:], dtype, report.data, place.start)
