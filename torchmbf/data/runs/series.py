"""One file of a merged run, and the clock that all its files share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchmbf.data.errors import DataError, counted, listed, quoted
from torchmbf.data.runs.request import Request
from torchmbf.data.runs.roles import expected_names
from torchmbf.data.runs.steps import read_runs
from torchmbf.data.tables.files import load_table
from torchmbf.data.tables.table import Table
from torchmbf.data.tables.times import Clock

NANOSECONDS = 10**9
_LONGEST = 4e9  # Seconds whose differences still fit in 64 bits of nanoseconds.


class Series(NamedTuple):
    """The S rows of one file, in order of time."""

    path: Path
    entries: list[int]  # The places of its K columns among all that were asked for.
    values: np.ndarray  # [S, K]
    seconds: np.ndarray  # [S], since the clock's origin.
    labels: list[str]
    clock: Clock
    notes: list[str]
    covariates: np.ndarray | None  # [S, K, covariates]


def read_readings(path: Path, request: Request) -> Series:
    """Read a long log, or a wide table that holds some of the measurements."""
    table = _load(path, request)
    names = request.measurements
    entries = [i for i, name in enumerate(names) if table.find(name) is not None]
    if not entries or (request.sensor_column and table.find(request.sensor_column) is not None):
        # Slots are dealt out once all the files are merged.
        return _as_series(table, replace(request, size=None) if request.slots else request, None)
    wide = _wide(request, [names[i] for i in entries])
    return _as_series(
        table,
        replace(wide, valid_range=request.valid_range, covariates=request.covariates),
        entries,
    )


def read_controls(path: Path, names: Sequence[str], request: Request) -> Series:
    """Read a table in which every row has all the controls."""
    request = _wide(request, names)
    table = _load(path, request)
    for name in names:
        table.require(name, "correct controls")
    series = _as_series(table, request, list(range(len(names))))
    for row, column in np.argwhere(np.isnan(series.values))[:1]:
        raise DataError(
            f"{path}: the control {quoted(names[column])} is missing at time "
            f"{series.labels[row]}; fill it in or delete the row"
        )
    _refuse_contradictions(series)
    return series


def read_truth(path: Path, states: Sequence[str], request: Request) -> Series:
    """Read the columns called `true_<state>`, or else `<state>`."""
    spellings = [(f"true_{name}", name) for name in states]
    table = _load(path, _wide(request, [name for pair in spellings for name in pair]))
    found = {i: column for i, s in enumerate(spellings) if (column := table.find(*s)) is not None}
    if not found:
        raise table.error(
            f"no column among {listed(table.names)} is named after a state entry: {listed(states)}"
        )
    series = _as_series(
        table, _wide(request, [table.names[c] for c in found.values()]), list(found)
    )
    _refuse_contradictions(series)
    return series


def common_ticks(logs: Sequence[Series]) -> list[np.ndarray]:
    """Each file's times in whole nanoseconds, so that equal times of two files compare equal."""
    dated = [series for series in logs if series.clock.origin is not None]
    if plain := [series for series in logs if dated and series.clock.origin is None]:
        raise DataError(
            f"{dated[0].path} has dates or Unix times, but {plain[0].path} has plain numbers; "
            "the files of a run need one clock"
        )
    origin, ticks = logs[0].clock.origin or 0, []
    for series in logs:
        offset = (series.clock.origin or 0) - origin
        if abs(offset) + np.abs(series.seconds).max() > _LONGEST:
            raise DataError(f"{series.path}: its times span over a century; check time_unit")
        own = np.rint(series.seconds * NANOSECONDS).astype(np.int64)
        ticks.append(own + round(offset * NANOSECONDS))
    return ticks


def _wide(request: Request, names: Sequence[str]) -> Request:
    """A request for just these columns, with all their values."""
    return replace(
        request,
        size=len(names),
        measurements=tuple(names),
        valid_range=None,
        sensor_column=None,
        value_columns=(),
        covariates=(),
        slots=False,
    )


def _load(path: Path, request: Request) -> Table:
    return load_table(path, request.file_options, expected_names(request), request.blocks)


def _as_series(table: Table, request: Request, entries: list[int] | None) -> Series:
    runs = read_runs(table, request)
    if runs.times is None or runs.time_labels is None or runs.clock is None:
        raise table.error("merging needs a time column; call it 'time', or set time_column")
    if len(runs.lengths) > 1:
        raise table.error(f"holds {counted(len(runs.lengths), 'run')}; merge one run at a time")
    return Series(
        table.path,
        entries or list(range(runs.observations.shape[1])),
        runs.observations,
        runs.times,
        runs.time_labels,
        runs.clock,
        table.notes,
        runs.covariates,
    )


def _refuse_contradictions(series: Series) -> None:
    for column in series.values.T:
        rows = np.flatnonzero(~np.isnan(column))
        differs = (np.diff(series.seconds[rows]) == 0) & (np.diff(column[rows]) != 0)
        if differs.any():
            time = series.labels[rows[differs.argmax()]]
            raise DataError(f"{series.path}: two rows at time {time} differ; delete one")
