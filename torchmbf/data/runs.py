"""From one table to its runs: steps in order of time, one run after another."""

from typing import NamedTuple

import numpy as np
import polars as pl

from torchmbf.data.dates import DAY
from torchmbf.data.errors import counted, listed, quoted
from torchmbf.data.files import natural_order
from torchmbf.data.memory import require_memory
from torchmbf.data.numerals import decimal_mark, read_numbers
from torchmbf.data.request import Request
from torchmbf.data.roles import Roles, assign_roles
from torchmbf.data.table import Table, match_name
from torchmbf.data.times import Clock, Times, read_times


class Runs(NamedTuple):
    """The runs of one file, end to end: S steps in all."""

    names: list[str] | None  # None without a run column.
    lengths: np.ndarray  # [runs]
    measurements: tuple[str, ...]
    observations: np.ndarray  # [S, P]
    times: np.ndarray | None  # [S]
    time_labels: list[str] | None
    controls: np.ndarray | None  # [S, U]
    states: np.ndarray | None  # [S, D]
    clock: Clock | None


class _Steps(NamedTuple):
    """Which rows of a table make up which step."""

    first_row: np.ndarray  # [S], the index of each step's first row.
    of_row: np.ndarray  # [rows], the step to which each row belongs.


def read_runs(table: Table, request: Request) -> Runs:
    """Interpret a wide table or a long log."""
    roles = assign_roles(table, request)
    if roles.time is not None or roles.run is not None:
        table.drop_empty_rows()  # Otherwise a row's position is its time, and it must stay.
    numeric = [roles.time, roles.value, *roles.measurements, *roles.controls, *roles.truths]
    mark = decimal_mark(table, [c for c in numeric if c is not None], request.decimal)

    if roles.sensor is not None:
        measurements, entry = _sensor_entries(table, roles.sensor, request)
    else:
        measurements, entry = tuple(table.names[c] for c in roles.measurements), None
    names, run = _run_numbers(table, roles)
    times = None
    if roles.time is not None:
        times = read_times(
            table, roles.time, roles.date, mark, request.time_unit, request.date_format
        )
        _check_order(table, roles.time, run, times)
    steps = _group_rows(run, times, entry)

    observations = _observations(table, roles, request, mark, steps, entry)
    silent = np.isnan(observations).all(axis=0)
    if silent.any():
        table.note(f"no readings at all of {listed(np.array(measurements)[silent].tolist())}")
    if times is None and (gaps := int(np.isnan(observations).all(axis=1).sum())):
        table.note(f"kept {counted(gaps, 'row')} without readings, each as a step")
    lengths = np.bincount(run.to_numpy()[steps.first_row])
    return Runs(
        names=names,
        lengths=lengths,
        measurements=measurements,
        observations=observations,
        times=None if times is None else _seconds(table, times, steps, lengths),
        time_labels=None if times is None else times.labels.gather(steps.first_row).to_list(),
        controls=_controls(table, roles, mark, steps),
        states=_states(table, roles, mark, steps),
        clock=None if times is None else _clock(times, steps),
    )


def _sensor_entries(
    table: Table, column: int, request: Request
) -> tuple[tuple[str, ...], pl.Series]:
    """Give each row of a long log its entry of the measurement; drop other sensors' rows."""
    labels = table.labels(column)
    found = sorted(labels.unique(), key=lambda name: (natural_order(name), name))
    names = request.measurements or tuple(found)
    if len(names) != request.size:
        raise table.error(
            f"the model measures {counted(request.size, 'value')}, but the log has "
            f"{counted(len(found), 'sensor')} ({listed(found)}); choose with measurement_columns"
        )
    if not request.measurements:
        table.note(f"took the sensors in the order {listed(names)}; measurement_columns sets it")
    entries = {}
    for label, matches in zip(found, (match_name(label, names) for label in found), strict=True):
        if len(matches) > 1:
            table.refuse(labels == label, column, f"may be {listed([names[m] for m in matches])}")
        if matches:
            entries[label] = matches[0]
    if not entries:
        raise table.error(
            f"none of {listed(found)} is among {listed(names)}; set measurement_columns",
            column=column,
        )
    entry = labels.replace_strict(entries, default=None, return_dtype=pl.Int64)
    if others := [label for label in found if label not in entries]:
        table.note(f"ignored {counted(entry.null_count(), 'row')} of the sensors {listed(others)}")
        table.keep(entry.is_not_null())
    return names, entry.drop_nulls()


def _run_numbers(table: Table, roles: Roles) -> tuple[list[str] | None, pl.Series]:
    """Number the runs in the order in which they first appear."""
    if roles.run is None:
        return None, pl.zeros(len(table.rows), pl.Int64, eager=True)
    labels = table.labels(roles.run)
    names = labels.unique(maintain_order=True)
    return names.to_list(), labels.replace_strict(names, pl.int_range(len(names), eager=True))


def _check_order(table: Table, column: int, run: pl.Series, times: Times) -> None:
    rows = pl.DataFrame({"run": run, "ticks": times.ticks})
    ticks = pl.col("ticks")
    change = rows.select(ticks - ticks.shift().over("run")).to_series()
    if times.wraps:
        cause = "seems to pass midnight; add a date column, or put the date in this one"
        table.refuse(change < -DAY // 2, column, cause)
    if (backward := change < 0).any():
        table.note(
            f"sorted the rows by time, which goes back in row {table.rows.filter(backward)[0]}; "
            "if a new run starts there, add a run column"
        )


def _group_rows(run: pl.Series, times: Times | None, entry: pl.Series | None) -> _Steps:
    """Sort the rows, and in a long log merge those of one run and time into a step."""
    rows = pl.DataFrame({"run": run})
    if times is not None:
        rows = rows.with_columns(ticks=times.ticks)
    if entry is not None:  # A sensor's second reading at one time opens another step.
        rows = rows.with_columns(repeat=entry).with_columns(
            repeat=pl.int_range(pl.len()).over("run", "ticks", "repeat")
        )
    keys = rows.columns
    rows = rows.with_row_index().sort(keys, maintain_order=True)
    order = rows["index"].to_numpy()
    opens = np.ones(len(order), dtype=bool)
    if entry is not None:
        differs = pl.any_horizontal(pl.col(key).ne_missing(pl.col(key).shift()) for key in keys)
        opens = rows.select(differs).to_series().to_numpy()
    of_row = np.empty(len(order), dtype=np.int64)
    of_row[order] = opens.cumsum() - 1
    return _Steps(order[opens], of_row)


def _clock(times: Times, steps: _Steps) -> Clock:
    origin = times.ticks[int(steps.first_row[0])] * times.tick if times.absolute else None
    return Clock(origin, times.tick)


def _seconds(table: Table, times: Times, steps: _Steps, lengths: np.ndarray) -> np.ndarray:
    ticks = times.ticks.gather(steps.first_row)
    starts = lengths.cumsum() - lengths
    repeated = (ticks == ticks.shift()).scatter(starts, False)
    if repeated.any():
        row = table.rows.gather(steps.first_row).filter(repeated)[0]
        table.note(
            f"kept {counted(int(repeated.sum()), 'repeated time')} as steps of length 0, "
            f"first in row {row}"
        )
    if times.absolute:
        ticks = ticks - ticks.gather(starts.repeat(lengths))
    return ticks.cast(pl.Float64).to_numpy() * times.tick.numerator / float(times.tick.denominator)


def _observations(
    table: Table, roles: Roles, request: Request, mark: str, steps: _Steps, entry: pl.Series | None
) -> np.ndarray:
    shape = (len(steps.first_row), request.size)
    purpose = f"{table.path}: holding {shape[0]:,} steps of {shape[1]:,} measurements"
    require_memory(10 * shape[0] * shape[1], purpose, "split the file")
    observations = np.full(shape, np.nan)
    low, high = request.valid_range or (-np.inf, np.inf)
    impossible = 0
    for position, column in enumerate(roles.measurements if roles.value is None else [roles.value]):
        readings = read_numbers(table, column, mark)
        if request.valid_range is None:
            cause = "is infinite; set valid_range to read such values as missing"
            table.refuse(readings.is_infinite(), column, cause)
        values = readings.to_numpy()
        outside = (values < low) | (values > high) | np.isinf(values)
        impossible += int(outside.sum())
        entries = position if entry is None else entry.to_numpy()
        observations[steps.of_row, entries] = np.where(outside, np.nan, values)
    if impossible:
        table.note(
            f"read {counted(impossible, 'reading')} outside valid_range [{low:g}, {high:g}] "
            "as missing"
        )
    return observations


def _controls(table: Table, roles: Roles, mark: str, steps: _Steps) -> np.ndarray | None:
    if not roles.controls:
        return None
    controls = np.empty((len(steps.first_row), len(roles.controls)))
    for position, column in enumerate(roles.controls):
        controls[:, position] = _per_step(table, column, mark, steps)
        absent = pl.Series(np.isnan(controls[:, position])[steps.of_row])
        table.refuse(absent, column, "stands where a control is needed")
    return controls


def _states(table: Table, roles: Roles, mark: str, steps: _Steps) -> np.ndarray | None:
    if all(column is None for column in roles.truths):
        return None
    states = np.full((len(steps.first_row), len(roles.truths)), np.nan)
    for position, column in enumerate(roles.truths):
        if column is not None:
            states[:, position] = _per_step(table, column, mark, steps)
            if np.isnan(states[:, position]).all():
                table.note(f"no values at all in {quoted(table.names[column])}")
    return states


def _per_step(table: Table, column: int, mark: str, steps: _Steps) -> np.ndarray:
    """Read a column that has one value for each step, on whichever of its rows."""
    numbers = read_numbers(table, column, mark)
    table.refuse(numbers.is_infinite(), column, "is infinite; correct it")
    values = numbers.to_numpy()
    known = ~np.isnan(values)
    result = np.full(len(steps.first_row), np.nan)
    result[steps.of_row[known]] = values[known]
    conflict = pl.Series(known & (result[steps.of_row] != values))
    table.refuse(conflict, column, "differs from another row of the same time")
    return result
