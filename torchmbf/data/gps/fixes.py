"""Finding the fixes, their accuracy and their truth in a GPX file or a logger's table."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from torchmbf.data.errors import DataError, counted, listed, quoted
from torchmbf.data.gps import columns, geodesy
from torchmbf.data.runs.request import Request
from torchmbf.data.runs.roles import TIME_NAMES, expected_names, only_clock, only_dates
from torchmbf.data.runs.steps import FileRuns, read_runs
from torchmbf.data.tables.files import load_table
from torchmbf.data.tables.numerals import decimal_mark, read_numbers
from torchmbf.data.tables.table import Table
from torchmbf.execution.failures import warn

# A reported accuracy is the radius that holds 68% of the fixes: this many standard deviations.
RADIUS = 1.51
# Objects are apart if hopping between them makes the path so many times as long as their own.
_DETOUR = 3


def read_fixes(path: Path, request: Request, unit: str | None) -> tuple[FileRuns, list[str]]:
    """The runs of one file, whose four observations are latitude, longitude, accuracy and HDOP.

    What the file lacks is NaN. `request.measurements` and `request.covariates` name the columns of
    the place and of the accuracy, and `unit` is that of the places, if the user gave them.
    """
    expected = [*expected_names(request), *columns.AXES[0], *columns.AXES[1]]
    table = load_table(path, request.file_options, expected, {})
    axes = [[name] for name in request.measurements] or columns.AXES
    place = [column for spellings in axes if (column := table.find(*spellings)) is not None]
    if len(place) < 2:
        raise table.error(
            f"no latitude and longitude among {listed(table.names)}; set measurement_columns to "
            "the two, in that order"
        )
    accuracy, hdop = table.find(*columns.ACCURACY), table.find("hdop")
    if request.covariates:
        accuracy = table.require(request.covariates[0], "correct covariate_columns")
    truths = [table.find(*(f"true_{name}" for name in spellings)) for spellings in columns.AXES]
    known = [column for column in truths if column is not None and None not in truths]
    mark = decimal_mark(table, place + known, request.decimal)
    # The places become numbers, and then no longer show the other columns which mark is used.
    texts = [table.columns[column] for column in place if table.columns[column].dtype == pl.String]
    shows_mark = any(cells.str.contains(mark, literal=True).any() for cells in texts)
    factors = _to_degrees(table, place, mark, unit)
    for column, signs in zip(place, _signs(table, place, mark), strict=True):
        table.columns[column] = pl.Series(_numbers(table, column, mark) * signs)
    truth_factors = _to_degrees(table, known, mark, unit) if known else 1.0
    if accuracy is None:
        accuracy = _accuracy_from_deviations(table, mark)
    for column, axis in zip(known, ("latitude", "longitude"), strict=False):
        table.names[column] = f"true_{axis}"

    wanted = [*place, accuracy, hdop]
    names = tuple(table.names[column] for column in wanted if column is not None)
    request = replace(
        request,
        size=len(names),
        measurements=names,
        covariates=(),
        states=("latitude", "longitude"),
        time_column=request.time_column or _unusual_time(table, request),
        decimal=request.decimal or (mark if shows_mark else None),
    )
    if request.run_column is None and table.find("run", "run_id") is None:
        request = replace(request, run_column=_object_column(table, request, factors))
    runs = read_runs(table, request)
    fixes = np.full((len(runs.observations), 4), np.nan)
    fixes[:, [column is not None for column in wanted]] = runs.observations
    fixes[:, :2] *= factors
    fixes[:, 2:][fixes[:, 2:] <= 0] = np.nan  # Phones write 0 or -1 for an unknown accuracy.
    if (nowhere := (fixes[:, :2] == 0).all(1)).any() and not _passes_zero(fixes[~nowhere, :2]):
        table.note(f"read {counted(int(nowhere.sum()), 'row')} at 0°, 0° as having no fix")
        fixes[nowhere] = np.nan
    fixes[np.isnan(fixes[:, :2]).any(1)] = np.nan
    states = None if runs.states is None else runs.states * truth_factors
    return runs._replace(observations=fixes, states=states), table.notes


def _numbers(table: Table, column: int, mark: str) -> np.ndarray:
    return read_numbers(table, column, mark).to_numpy()


def _passes_zero(places: np.ndarray) -> bool:
    """Whether the track comes near 0°, 0°, which receivers otherwise write for no fix."""
    return bool((np.abs(places) < 0.1).all(1).any())


def _to_degrees(table: Table, place: list[int], mark: str, unit: str | None) -> np.ndarray:
    """The factors `[2]` that turn a latitude and a longitude into degrees."""
    stated = [columns.stated_unit(table, column, unit) for column in place]
    factors = np.array([factor or 1.0 for factor in stated])
    sizes = np.abs([_numbers(table, column, mark) for column in place]).T * factors
    for k, (axis, most) in enumerate((("latitude", 90), ("longitude", 360))):
        cause = f"is not a {axis} in decimal degrees; convert the column, or {columns.UNIT_ADVICE}"
        table.refuse(pl.Series(sizes[:, k] > most), place[k], cause)
    # As degrees, such places lie in the open sea off West Africa.
    is_small = (sizes > 0).any() and not (sizes > [math.pi / 2, math.tau]).any()
    if is_small and not any(stated) and ".gpx" not in map(str.lower, table.path.suffixes):
        warn(f"{table.path}: read the places as degrees, but they may be radians; set place_unit.")
    return factors


def _signs(table: Table, place: list[int], mark: str) -> list[np.ndarray]:
    """Each axis's factor in each row: −1 to move it to its hemisphere, and NaN without a fix."""
    usable = np.ones(len(table.rows))
    for column, marked in columns.marked_as_no_fix(table).items():
        usable[marked] = np.nan
        rows = counted(int(marked.sum()), "row")
        table.note(f"read {rows} as having no fix, by {quoted(table.names[column])}")
        table.used.add(column)
    factors = [usable, usable]
    for axis, found in enumerate(columns.hemispheres(table, place)):
        if found is not None:
            (column, signs), values = found, _numbers(table, place[axis], mark) * usable
            unknown = np.isnan(signs) & (np.abs(values) > 0)
            table.refuse(pl.Series(unknown), column, "stands where a hemisphere is needed")
            cause = "contradicts the sign of the number; correct one, or delete this column"
            table.refuse(pl.Series((signs > 0) & (values < 0)), column, cause)
            factors[axis] = usable * np.where((signs < 0) & (values > 0), -1, 1)
            table.used.add(column)
    return factors


def _accuracy_from_deviations(table: Table, mark: str) -> int | None:
    """Turn the standard deviations to the north and east, if there are any, into an accuracy."""
    north, east = (table.find(*names) for names in columns.DEVIATIONS)
    if north is None or east is None:
        return None
    root_mean_square = np.hypot(_numbers(table, north, mark), _numbers(table, east, mark)) / 2**0.5
    table.columns[north] = pl.Series(RADIUS * root_mean_square)
    table.used.add(east)
    return north


def _unusual_time(table: Table, request: Request) -> str | None:
    """The time column, where a table of another kind might have none: a track must have one."""
    if table.find("time", "timestamp") is not None:
        return None
    if (column := table.find(*columns.TIMES)) is not None:
        return table.names[column]
    spare, usual = list(range(len(table.names))), table.find(*TIME_NAMES)
    clock = only_clock(table, spare)
    days = only_dates(table, spare, fewest=1 if clock is not None else 2)
    if "t" in table.names or usual not in (None, days):
        return None
    # A date alone would put a day's fixes at one time.
    if (
        days is not None
        and clock is not None
        and ":" not in "".join(table.text(days).head(1).drop_nulls())
    ):
        table.names[days], days = "date", None
    if (column := clock if days is None else days) is None or column == usual:
        return None
    table.note(f"read column {quoted(table.names[column])} as the time")
    return table.names[column]


def _object_column(table: Table, request: Request, factors: np.ndarray) -> str | None:
    """The column of identifiers, if the table holds several objects' fixes for the same time."""

    def path_length(trial: Table, run_column: str | None) -> float:
        runs = read_runs(trial, replace(request, run_column=run_column))
        places = runs.observations[:, :2] * factors
        fixed = np.abs(places).sum(1) > 0
        run = np.arange(len(runs.lengths)).repeat(runs.lengths)[fixed]
        steps, _ = geodesy.to_metres(places[fixed][:-1], places[fixed][1:])
        # Lone wild fixes add little to a sum that leaves out the longest fiftieth of the steps.
        lengths = np.sort(np.hypot(*steps.T)[np.diff(run) == 0])
        return float(lengths[: math.ceil(0.98 * len(lengths))].sum())

    for column in columns.identifiers(table):
        cells, name = table.columns[column], table.names[column]
        if not 1 < cells.n_unique() <= len(cells) / 3:
            continue
        with suppress(DataError):  # The column is no list of names, or the fault is raised again.
            trial = replace(table, columns=list(table.columns), notes=[])
            trial.columns[column] = table.text(column).fill_null("?")
            if path_length(trial, None) > _DETOUR * path_length(trial, name) + 100:
                table.note(f"made a run for each {quoted(name)}, since they move apart at one time")
                return name
    return None
