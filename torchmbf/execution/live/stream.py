"""A filter with a belief of its own, for live data."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmbf.execution import failures
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.inputs import check_keep, is_single
from torchmbf.execution.live.epoch import Epoch, KeyLog
from torchmbf.execution.live.frozen import FrozenFilter
from torchmbf.execution.live.runner import Packed, unpacked
from torchmbf.execution.live.steps import SUSPECT
from torchmbf.execution.results import Estimate, as_fields

# Two times are the same if they differ by this fraction of the last interval, or by their rounding.
_SAME_TIME = 1e-6


class _Update(NamedTuple):
    """The arguments of `Epoch.update`."""

    stamp: float | None
    readings: bytes
    control: bytes
    covariates: bytes


class _Move(NamedTuple):
    """Those of `Epoch.move`."""

    stamp: float
    elapsed: float
    dt: float
    control: bytes
    covariates: bytes


class Stream:
    """Filters readings as they arrive. Make one with `Filter.stream`.

    It works on a frozen copy of the filter and its model, and without gradients. Arguments may be
    lists, NumPy arrays or tensors, and results are new tensors. Both have a first axis for the runs
    only if the stream has a `batch_size`. A call that raises leaves the stream as it was.
    """

    def __init__(
        self,
        filter: Algorithm,
        *,
        time: float,
        history: float,
        initial_mean: Any,
        initial_cov: Any,
        batch_size: int | None,
        generator: torch.Generator | None,
        keep: Iterable[str],
    ) -> None:
        self._start, self._history = as_seconds("time", time), as_seconds("history", history, 0.0)
        self._filter = frozen = FrozenFilter(filter, batch_size, check_keep(keep))
        first, self._prior = frozen.start(initial_mean, initial_cov, generator)
        self._keys = KeyLog(frozen, generator)
        self._now = Epoch.first(frozen, self._keys, self._start, first)
        # The calls within the history, each with the epoch that it found.
        self._log: deque[tuple[Epoch, _Update | _Move]] = deque()

    def update(
        self, observation: Any, *, time: Any = None, control: Any = None, covariates: Any = None
    ) -> None:
        """Take in a measurement. Several at one time make one joint update.

        Args:
            observation: `[P]`. NaN means not measured, entry by entry.
            time: The measurement's time, to which the stream moves first; by default the present.
                An earlier one must lie within `history`, and leaves the present time as it is.
            control: `[U]`, the input from this measurement's time on.
            covariates: `[P, K]`: what comes with each reading.
        """
        frozen, now = self._filter, self._now
        readings = frozen.as_readings(observation)
        control = b"" if control is None else frozen.as_control(control, now.control)
        covariates = b"" if covariates is None else frozen.as_covariates(covariates, now.covariates)
        if time is None:
            if self._history:
                return self._apply(_Update(None, readings, control, covariates))
            return now.update(self._keys, None, readings, control, covariates)
        stamp = as_seconds("time", time)
        update, slack = _Update(stamp, readings, control, covariates), self._slack(time, stamp)
        if (gap := stamp - now.stamp - now.elapsed) > slack:
            return self._apply(_Move(stamp, 0.0, gap, b"", covariates), update)
        return self._apply(update) if gap >= -slack else self._insert(update, stamp, slack)

    def predict(self, dt: Any = None, control: Any = None) -> None:
        """Move on. If there was no `update` since the last move, nothing was measured there.

        Args:
            dt: The time to move on by; by default the model's.
            control: `[U]`, the input from now on; by default the last one given.
        """
        frozen, now = self._filter, self._now
        if type(dt) is not float or not 0 <= dt < math.inf:
            dt = frozen.default_dt if dt is None else as_seconds("dt", dt, 0.0)
        control = b"" if control is None else frozen.as_control(control, now.control)
        if self._history:
            return self._apply(_Move(now.stamp, now.elapsed + dt, dt, control, b""))
        return now.move(self._keys, now.stamp, now.elapsed + dt, dt, control, b"")

    @property
    def time(self) -> float:
        """The time of the present belief."""
        return self._now.stamp + self._now.elapsed

    @property
    def mean(self) -> Tensor:
        """The state's mean at `time`, given all readings so far, `[D]`."""
        return self._result("mean")

    @property
    def cov(self) -> Tensor:
        """Its covariance, `[D, D]`."""
        if "cov" not in self._filter.keep:
            raise ValueError('this stream does not keep cov; make it with keep=["cov"]')
        return self._result("cov")

    @property
    def estimate(self) -> Estimate:
        """All that is kept of the present step, such as the `log_likelihood` of its readings."""
        report, runs = unpacked(self._report()), slice(None) if self._filter.leading else 0
        own = {name: x[runs].clone() for name, x in report.items() if name != SUSPECT}
        return Estimate(**as_fields(own))

    def __copy__(self) -> Self:
        """A stream that goes its own way from here, with a copy of the generator."""
        other = object.__new__(type(self))
        own = {name: getattr(self, name).copy() for name in ("_now", "_log", "_keys")}
        vars(other).update(vars(self), **own)
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<Stream of {type(self._filter.algorithm).__name__} at time {self.time:.15g}>"

    def _apply(self, *calls: _Update | _Move, undone: int = 0) -> None:
        """Make these calls in place of the last `undone`. Nothing changes unless all succeed."""
        log, logged = self._log, []
        now = (log[-undone][0] if undone else self._now).copy()
        for call in calls:
            if self._history:
                logged.append((now.copy(), call))
            (now.update if type(call) is _Update else now.move)(self._keys, *call)
        self._now = now
        if self._history:
            for _ in range(undone):
                log.pop()
            log.extend(logged)
            oldest = now.stamp + now.elapsed - self._history
            while log and _end(*log[0]) < oldest:
                log.popleft()
            self._keys.reach = len(log)

    def _insert(self, late: _Update, stamp: float, slack: float) -> None:
        """Go back to a late reading's time, take it in, and repeat the calls that came after."""
        if stamp < self._start - slack:
            raise ValueError(f"time is {stamp:.15g}, but the stream began at {self._start:.15g}")
        if (age := self.time - stamp) > self._history + slack:
            raise ValueError(
                f"time is {stamp:.15g}, which is {age:.6g} before the stream's {self.time:.15g}, "
                f"but its history is {self._history:g}; for late readings, make the stream with a "
                "longer history"
            )
        later: list[Any] = []
        for epoch, call in reversed(self._log):
            if _end(epoch, call) <= stamp + slack:
                break
            later.append(call)
            before = epoch
        move, *rest = reversed(later)
        calls = [late, move]
        if (gap := stamp - before.stamp - before.elapsed) > slack:
            there = _Move(stamp, 0.0, gap, move.control, late.covariates)
            calls = [there, late, move._replace(dt=move.stamp - stamp + move.elapsed)]
        self._apply(*calls, *rest, undone=len(later))

    def _report(self) -> Any:
        now = self._now
        return now.measure_nothing()[1] if now.serial or now.measured else self._prior

    def _result(self, name: str) -> Tensor:
        measured, has_runs = self._now.measured, self._filter.leading
        report = measured[1] if measured else self._report()
        if type(report) is Packed and (found := report[0].arrays.get(name)):
            shape, dtype, place = found
            values = bytearray(report[1][place])
            return torch.from_numpy(np.ndarray(shape if has_runs else shape[1:], dtype, values))
        if name not in (report := unpacked(report)):
            raise ValueError(f"{type(self._filter.algorithm).__name__} does not report {name}")
        return (report[name] if has_runs else report[name][0]).clone()

    def _slack(self, time: Any, stamp: float) -> float:
        """How far a time may lie from another, and still be the same."""
        slack, dt = 2.0**-50 * abs(stamp), self._now.dt or self._filter.default_dt
        if type(time) is not float and is_single(time):
            slack = min(2.0**-23 * abs(stamp), 0.05 * dt)
            if slack == 0.05 * dt:
                message = (
                    f"the times are given in float32, which holds {stamp:.4g} only to about "
                    f"{2.0**-23 * abs(stamp):.2g}; keep them in float64 from their source on"
                )
                failures.warn_once(self._filter.algorithm, "times", message)
        return slack + _SAME_TIME * dt


def _end(before: Epoch, call: _Update | _Move) -> float:
    """The stream's time after a call."""
    clock = call if isinstance(call, _Move) else before
    return clock.stamp + clock.elapsed


def as_seconds(name: str, value: Any, least: float = -math.inf) -> float:
    """A time or an interval as a finite number."""
    if type(value) is not float:
        value = value.item() if isinstance(value, Tensor) and not value.dim() else value
        if (
            np.ma.is_masked(value)
            or (array := np.asarray(value)).dtype.kind not in "fiu"
            or array.ndim
        ):
            raise TypeError(f"{name} must be one number, which all runs share; got {value!r}")
        value = float(array)
    if not (math.isfinite(value) and value >= least):
        bound = " and not negative" if least == 0 else ""
        raise ValueError(f"{name} must be finite{bound}; got {value}")
    return value
