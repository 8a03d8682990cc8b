"""From one table to its runs: steps in order of time, one run after another."""

from typing import NamedTuple

import numpy as np
import polars as pl

from torchmbf.data.errors import counted, listed, quoted
from torchmbf.data.memory import require_memory
from torchmbf.data.runs import slots
from torchmbf.data.runs.request import Request
from torchmbf.data.runs.roles import Roles, assign_roles
from torchmbf.data.tables.dates import DAY
from torchmbf.data.tables.numerals import decimal_mark, read_numbers
from torchmbf.data.tables.table import Table
from torchmbf.data.tables.time_zones import in_utc
from torchmbf.data.tables.times import Clock, Times, read_times


class FileRuns(NamedTuple):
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
    covariates: np.ndarray | None = None  # [S, P, K]


class _Steps(NamedTuple):
    """Which rows of a table make up which step."""

    first_row: np.ndarray  # [S], the index of each step's first row.
    of_row: np.ndarray  # [rows], the step to which each row belongs.


def read_runs(table: Table, request: Request) -> FileRuns:
    """Interpret a wide table or a long log."""
    roles = assign_roles(table, request)
    if roles.time is not None or roles.run is not None:
        table.drop_empty_rows()  # Otherwise a row's position is its time, and it must stay.
    numeric = [roles.time, *roles.values, *roles.measurements, *roles.controls, *roles.truths]
    numeric += [column for columns in roles.covariates for column in columns]
    mark = decimal_mark(table, [c for c in numeric if c is not None], request.decimal)

    placed = None
    if roles.sensor is not None and not request.slots:
        placed = slots.by_sensor(table, roles.sensor, roles.values, request)
    names, run = _run_numbers(table, roles)
    times = None
    if roles.time is not None:
        times = read_times(
            table, roles.time, roles.date, mark, request.time_unit, request.date_format
        )
        times = in_utc(table, roles.time, run, times, request.time_zone)
        _check_order(table, roles.time, run, times)
    if times is not None and request.slots:
        moments = pl.DataFrame({"run": run, "ticks": times.ticks})
        placed = slots.by_slot(table, roles.values, moments, request.size)
    steps = _group_rows(run, times, None if placed is None else placed.place)

    measurements = placed.names if placed else tuple(table.names[c] for c in roles.measurements)
    observations, covariates = _readings(table, roles, request, mark, steps, placed)
    silent = np.isnan(observations).all(axis=0)
    if request.slots and silent.all():
        table.note("no readings at all")
    elif silent.any() and not request.slots:
        table.note(f"no readings at all of {listed(np.array(measurements)[silent].tolist())}")
    if times is None and (gaps := int(np.isnan(observations).all(axis=1).sum())):
        table.note(f"kept {counted(gaps, 'row')} without readings, each as a step")
    lengths = np.bincount(run.to_numpy()[steps.first_row])
    return FileRuns(
        names=names,
        lengths=lengths,
        measurements=measurements,
        observations=observations,
        times=None if times is None else _seconds(table, times, steps, lengths),
        time_labels=None if times is None else times.labels.gather(steps.first_row).to_list(),
        controls=_controls(table, roles, mark, steps),
        states=_states(table, roles, mark, steps),
        clock=None if times is None else _clock(times, steps),
        covariates=covariates,
    )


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


def _readings(
    table: Table,
    roles: Roles,
    request: Request,
    mark: str,
    steps: _Steps,
    placed: slots.Placement | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The observations `[S, P]`, and the covariates `[S, P, K]` if any are asked for."""
    shape = (len(steps.first_row), placed.size if placed else len(roles.measurements))
    purpose = f"{table.path}: holding {shape[0]:,} steps of {shape[1]:,} measurements"
    depth = len(request.covariates)
    require_memory(10 * shape[0] * shape[1] * (1 + depth), purpose, "split the file")
    observations, covariates = np.full(shape, np.nan), np.full((*shape, depth), np.nan)
    columns = {column for own in roles.covariates for column in own}
    numbers = {column: read_numbers(table, column, mark).to_numpy() for column in columns}
    low, high = request.valid_range or (-np.inf, np.inf)
    impossible = 0
    for position, column in enumerate(roles.values or roles.measurements):
        readings = read_numbers(table, column, mark)
        if request.valid_range is None:
            cause = "is infinite; set valid_range to read such values as missing"
            table.refuse(readings.is_infinite(), column, cause)
        values = readings.to_numpy()
        outside = (values < low) | (values > high) | np.isinf(values)
        impossible += int(outside.sum())
        entries = placed.entries[:, position] if placed else np.full(len(values), position)
        present = (entries >= 0) & ~outside & ~np.isnan(values)
        cells = steps.of_row[present], entries[present]
        observations[cells] = values[present]
        for layer, own in enumerate(roles.covariates[position]):
            lacking = pl.Series(present & ~np.isfinite(numbers[own]))
            table.refuse(lacking, own, "stands where a reading needs its covariate")
            covariates[*cells, layer] = numbers[own][present]
    if impossible:
        table.note(
            f"read {counted(impossible, 'reading')} outside valid_range [{low:g}, {high:g}] "
            "as missing"
        )
    return observations, covariates if depth else None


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
