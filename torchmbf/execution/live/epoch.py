"""A stream's belief at one time, and the two things that can happen to it."""

import copy
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any

import torch

from torchmbf.execution.algorithm import take_keys
from torchmbf.execution.live.checks import is_checked
from torchmbf.execution.live.frozen import FrozenFilter, HostRow
from torchmbf.execution.live.runner import is_empty
from torchmbf.execution.live.steps import SUSPECT, task_of
from torchmbf.execution.replay import Replay


class KeyLog:
    """The keys of the latest steps. A step gets the same ones however often it is taken.

    Attributes:
        reach: By how many steps the stream may go back.
    """

    def __init__(self, frozen: FrozenFilter, generator: torch.Generator | None) -> None:
        self._filter, self._generator, self.reach = frozen, generator, 0
        self._drawn: dict[int, bytes] = {}

    def of(self, serial: int) -> bytes:
        """Those of the step with this number."""
        drawn, frozen = self._drawn, self._filter
        if serial not in drawn:
            keys = take_keys(frozen.algorithm, (len(frozen.sound),), self._generator)
            drawn[serial] = keys.numpy(force=True).tobytes()
            # A call that failed may have drawn for two steps that are yet to come.
            while len(drawn) > self.reach + 3:
                del drawn[next(iter(drawn))]
        return drawn[serial]

    def copy(self) -> "KeyLog":
        """One that will draw the same keys, if it has a generator."""
        other = copy.copy(self)
        other._generator, other._drawn = copy.deepcopy(self._generator), self._drawn.copy()
        return other


@dataclass(slots=True)
class Epoch:
    """A stream at one time. Arrays are held as bytes, of which one that is absent has none.

    `update` and `move` change nothing until they have succeeded. Each first tries a bound step by
    itself, and leaves all else, and any doubt, to `FrozenFilter.take`.

    Attributes:
        index: The step's number, for the model.
        serial: The number of its `keys`.
        stamp: The last time that was given.
        elapsed: The intervals since then. Added to a Unix time one by one, they would drift.
        dt: The last interval, which an update that looks ahead assumes to go on.
        control: The input in force.
        covariates: The last ones given.
        predicted: The belief before this time's readings.
        readings: Those so far.
        measured: The belief and the report after them; without any, once they were asked for.
    """

    frozen: FrozenFilter
    is_random: bool
    index: int
    serial: int
    keys: bytes
    stamp: float
    elapsed: float
    dt: float
    control: bytes
    covariates: bytes
    predicted: Any
    readings: bytes
    measured: tuple[Any, Any] | None

    @staticmethod
    def first(frozen: FrozenFilter, keys: KeyLog, time: float, prior: Any) -> "Epoch":
        """The epoch of the prior."""
        numbers = (frozen.algorithm.is_random, 0, 0, keys.of(0), time, 0.0, frozen.default_dt)
        return Epoch(frozen, *numbers, b"", b"", prior, b"", None)

    def copy(self) -> "Epoch":
        """One to change while this one is kept."""
        return Epoch(*_FIELDS(self))

    def update(
        self, keys: KeyLog, stamp: float | None, readings: bytes, control: bytes, covariates: bytes
    ) -> None:
        """Take in readings. Their `stamp`, if any, differs from the time only by rounding."""
        frozen, index, control = self.frozen, self.index, control or self.control
        predicted, serial, drawn = self.predicted, self.serial, self.keys
        if self.readings:
            if joint := frozen.joined((self.readings, self.covariates), (readings, covariates)):
                readings, covariates = joint
            else:
                # An entry that is read twice takes a second step, after a move that does nothing.
                predicted = self._advanced(0.0, control, b"", still=True)[0]
                drawn = keys.of(serial := serial + 1)
        time = self.stamp + self.elapsed if stamp is None else stamp
        sound, task, dt = frozen.sound, frozen.measuring, self.dt
        taken: Any = frozen.runner.repeat(
            task, predicted, sound, readings, drawn, index, time, dt, control, covariates
        )
        if not (taken and taken[0][1] and taken[1][1].startswith(sound)) or is_checked(index):
            taken = self._measured(
                predicted, (sound, readings, drawn, index, time, dt, control, covariates)
            )
        elif task is frozen.whole:
            taken = Replay((dt, control), taken[0]), taken[1]
        self.predicted, self.serial, self.keys, self.measured = predicted, serial, drawn, taken
        self.readings, self.control, self.covariates = readings, control, covariates
        if stamp is not None:
            self.stamp, self.elapsed = stamp, 0.0

    def move(
        self,
        keys: KeyLog,
        stamp: float,
        elapsed: float,
        dt: float,
        control: bytes,
        covariates: bytes,
    ) -> None:
        """Move by `dt` to the time `stamp + elapsed`. `covariates` stand in until there are any."""
        frozen, measured, control = self.frozen, self.measured, control or self.control
        runner, sound, taken = frozen.runner, frozen.sound, None
        if self.readings and dt <= runner.longest:
            taken = runner.repeat(
                frozen.advancing,
                measured[0],  # type: ignore[index]
                sound,
                self.readings,
                self.keys,
                self.index,
                self.stamp + self.elapsed,
                dt,
                control,
                self.covariates,
            )
        serial, drawn = self.serial + 1, keys.of(self.serial + 1) if self.is_random else self.keys
        # The report of a move has only flags.
        if taken and not any(taken[1][1]):
            predicted = taken[0]
        else:
            covariates = self.covariates or (b"" if self.readings else covariates)
            predicted, is_suspect = self._advanced(dt, control, covariates)
            if is_suspect:
                # Log-weights may rightly be infinite. This raises if the filter has broken down.
                row = (frozen.nothing, drawn, self.index + 1, stamp + elapsed, dt, control)
                self._measured(predicted, (sound, *row, covariates))
            self.covariates = covariates
        self.predicted, self.readings, self.measured = predicted, b"", None
        self.index, self.serial, self.keys = self.index + 1, serial, drawn
        self.stamp, self.elapsed, self.dt, self.control = stamp, elapsed, dt, control

    def measure_nothing(self) -> tuple[Any, Any]:
        """`measured`, which without readings is that of a step at which all are missing."""
        if self.measured is None:
            self.measured = self._measured(self.predicted, self._row(self.dt, self.control, b""))
        return self.measured

    def _measured(self, predicted: Any, row: HostRow) -> tuple[Any, Any]:
        frozen = self.frozen
        belief, report = frozen.take(frozen.measuring, predicted, row)
        if frozen.measuring is frozen.whole:
            return Replay(row[5:7], belief), report
        return Replay() if is_empty(belief) else belief, report

    def _advanced(
        self, dt: float, control: bytes, covariates: bytes, still: bool = False
    ) -> tuple[Any, bool]:
        """The next prediction, and whether any of it is not finite. With `still` nothing moves."""
        frozen, measured, row = self.frozen, self.measured, self._row(dt, control, covariates)
        # The first update could not check the model, which may need this control.
        is_new = not still and (not self.index or dt > frozen.runner.longest)
        if (is_new and frozen.check_move(row)) or measured is None:
            measured = self._measured(self.predicted, row)
        filtered, report = measured
        if type(filtered) is not Replay:
            task, belief = frozen.advancing, filtered
        elif filtered.assumed == (dt, control) and not still:
            return filtered.following, frozen.is_set(report, SUSPECT)
        else:
            task, belief = frozen.whole, self.predicted
        task = task_of(task.part, task.keep, task.strict, still) if still else task
        belief, report = frozen.take(task, belief, row)
        return belief, frozen.is_set(report, SUSPECT)

    def _row(self, dt: float, control: bytes, covariates: bytes) -> HostRow:
        given = (self.frozen.sound, self.readings or self.frozen.nothing, self.keys, self.index)
        return *given, self.stamp + self.elapsed, dt, control, self.covariates or covariates


_FIELDS = attrgetter(*(field.name for field in fields(Epoch)))
