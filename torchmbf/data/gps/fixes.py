"""Finding the fixes, their accuracy and their truth in a GPX file or a phone's table."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchmbf.data.errors import counted, listed
from torchmbf.data.runs.request import Request
from torchmbf.data.runs.roles import expected_names
from torchmbf.data.runs.steps import FileRuns, read_runs
from torchmbf.data.tables.files import load_table
from torchmbf.data.tables.numerals import decimal_mark, read_numbers
from torchmbf.data.tables.table import Table

_FORMS = ("{}", "{}_deg", "{}_degrees", "gps_{}", "location_{}", "position_{}", "field.{}")
_AXES = [
    [form.format(name) for form in _FORMS for name in names]
    for names in (("latitude", "lat"), ("longitude", "lon", "lng", "long"))
]
_ACCURACY = (
    *("horizontal_accuracy", "accuracy", "accuracy_m", "accuracy_meters", "hacc", "eph"),
    *("gps_accuracy", "location_horizontal_accuracy"),
)
_TIMES = ("unix_time_millis", "utc_time_millis", "location_timestamp_since_1970")


def read_fixes(path: Path, request: Request) -> tuple[FileRuns, list[str]]:
    """The runs of one file, whose four observations are latitude, longitude, accuracy and HDOP.

    What the file lacks is NaN. `request.measurements` and `request.covariates` name the columns of
    the place and of the accuracy, if the user did.
    """
    expected = [*expected_names(request), *_AXES[0], *_AXES[1]]
    table = load_table(path, request.file_options, expected, {})
    axes = [[name] for name in request.measurements] or _AXES
    place = [column for spellings in axes if (column := table.find(*spellings)) is not None]
    if len(place) < 2:
        raise table.error(
            f"no latitude and longitude among {listed(table.names)}; set measurement_columns to "
            "the two, in that order"
        )
    accuracy = table.find(*_ACCURACY)
    if request.covariates:
        accuracy = table.require(request.covariates[0], "correct covariate_columns")
    wanted = [*place, accuracy, table.find("hdop")]
    truths = [table.find(*(f"true_{name}" for name in spellings)) for spellings in _AXES]
    known = [column for column in truths if column is not None and None not in truths]
    for columns in filter(None, (place, known)):
        _require_degrees(table, columns, request.decimal)
    time = None if table.find("time", "timestamp") is not None else table.find(*_TIMES)

    names = tuple(table.names[column] for column in wanted if column is not None)
    for column, axis in zip(known, ("latitude", "longitude"), strict=False):
        table.names[column] = f"true_{axis}"
    runs = read_runs(
        table,
        replace(
            request,
            size=len(names),
            measurements=names,
            covariates=(),
            states=("latitude", "longitude"),
            time_column=request.time_column or (None if time is None else table.names[time]),
        ),
    )
    fixes = np.full((len(runs.observations), 4), np.nan)
    fixes[:, [column is not None for column in wanted]] = runs.observations
    fixes[:, 2:][fixes[:, 2:] <= 0] = np.nan  # Phones write 0 or -1 for an unknown accuracy.
    if (nowhere := (fixes[:, :2] == 0).all(1)).any() and not _passes_zero(fixes[~nowhere, :2]):
        table.note(f"read {counted(int(nowhere.sum()), 'row')} at 0°, 0° as having no fix")
        fixes[nowhere] = np.nan
    fixes[np.isnan(fixes[:, :2]).any(1)] = np.nan
    return runs._replace(observations=fixes), table.notes


def _passes_zero(places: np.ndarray) -> bool:
    """Whether the track comes near 0°, 0°, which receivers otherwise write for no fix."""
    return bool((np.abs(places) < 0.1).all(1).any())


def _require_degrees(table: Table, columns: list[int], decimal: str | None) -> None:
    mark = decimal_mark(table, columns, decimal)
    for column, axis, most in zip(columns, ("latitude", "longitude"), (90, 360), strict=True):
        beyond = read_numbers(table, column, mark).abs() > most
        table.refuse(beyond, column, f"is not a {axis} in decimal degrees; convert the column")
