"""Deciding what each column of a table is for."""

import re
from typing import NamedTuple

import polars as pl

from torchmbf.data.errors import counted, listed, quoted
from torchmbf.data.runs.request import Request
from torchmbf.data.tables.header import is_label
from torchmbf.data.tables.table import Table, is_missing, normalized, split_unit

TIME_NAMES = (
    *("time", "timestamp", "datetime"),
    *(
        f"{stem}_{unit}"
        for stem in ("time", "timestamp")
        for unit in ("s", "sec", "ms", "us", "ns")
    ),
    "date",
    "%time",  # As `rostopic echo -p` writes it.
)
_SENSOR = ("sensor", "sensor_id", "receiver", "channel")
_VALUE = ("value", "reading", "rssi")
_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-(0[1-9]|1[0-2])"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ](\d\d){1,2}|[A-Za-z]{3,9} \d\d?,? \d{4})($|[T ,])"
)


class Roles(NamedTuple):
    """Column positions. A long log has `values`, and a wide table `measurements`."""

    run: int | None
    time: int | None
    date: int | None  # The day, where `time` holds only the time of day.
    sensor: int | None
    values: list[int]
    measurements: list[int]
    controls: list[int]
    truths: list[int | None]
    covariates: list[list[int]]  # The K columns for each of `values` or of `measurements`.


def expected_names(request: Request) -> list[str]:
    """List the names by which the header row is recognised."""
    chosen = (request.time_column, request.run_column, request.sensor_column)
    return [
        *("run", *TIME_NAMES, *_SENSOR, *_VALUE),
        *(*request.measurements, *request.controls, *request.truths),
        *(*request.value_columns, *request.covariates),
        *(name for name in chosen if name),
    ]


def assign_roles(table: Table, request: Request) -> Roles:
    """Match the request to the header, and note the columns that are left over."""
    taken: list[int] = []

    def take(column: int) -> int:
        if column in taken:
            raise table.error("is asked for in two roles; give each its own column", column=column)
        taken.append(column)
        return column

    def choose(option: str, chosen: str | None, *usual: str) -> int | None:
        if chosen is not None:
            return take(table.require(chosen, f"correct {option}"))
        column = table.find(*usual, taken=[*taken, *(c for c in named if c is not None)])
        return None if column is None else take(column)

    named = [table.find(name) for name in request.measurements]
    controls = [take(table.require(name, "correct controls")) for name in request.controls]
    truths = [choose("", None, name) for name in request.truths]
    run = choose("run_column", request.run_column, "run", "run_id")
    usual_log = table.find(*_SENSOR) is not None and table.find(*_VALUE) is not None
    all_named = bool(named) and None not in named
    is_log = bool(request.sensor_column or request.value_columns or request.slots) or (
        usual_log and not all_named
    )
    # A capital T is as likely to be a temperature.
    time = choose("time_column", request.time_column, *TIME_NAMES, *["t"][: "t" in table.names])
    date = None
    if time is None:
        spare = [c for c in range(len(table.names)) if c not in (*taken, *named)]
        repeats = run is not None or is_log
        if (time := only_dates(table, spare, 2 if repeats else None)) is not None:
            table.note(f"read column {quoted(table.names[take(time)])} as the time")
    if time is not None and _is_time_of_day(table.columns[time], request.date_format):
        date = choose("", None, "date")

    sensor, values, measurements = None, [], []
    if is_log:
        sensor = choose("sensor_column", request.sensor_column, *_SENSOR)
        found = [choose("value_column", name, *_VALUE) for name in request.value_columns or [None]]
        values = [column for column in found if column is not None]
        needed = {"time": time, "sensor": -1 if request.slots else sensor, "value": found[0]}
        for option, column in needed.items():
            if column is None:
                raise table.error(
                    f"a long log needs a {option} column; set {option}_column to one of "
                    f"{listed(table.names)}"
                )
    elif named:
        if absent := [n for n, c in zip(request.measurements, named, strict=True) if c is None]:
            raise table.error(
                f"no column {listed(absent, 4)} among {listed(table.names)}; set "
                "measurement_columns, or sensor_column and value_column for a long log"
            )
        measurements = [take(column) for column in named if column is not None]
    else:
        measurements = [take(column) for column in _unnamed_measurements(table, request, taken)]
    covariates = [_covariates(table, column, request) for column in values or measurements]
    taken += [column for columns in covariates for column in columns]

    unused = [
        name or f"column {column + 1}"
        for column, name in enumerate(table.names)
        if column not in (*taken, *table.used)
        and (name or not table.columns[column].is_null().all())
    ]
    if unused:
        table.note(f"ignored {counted(len(unused), 'column')}: {listed(unused)}")
        if time is None:
            table.note(
                "found no time column, so each row is one step; if there is one, set time_column"
            )
    if time is not None and request.time_column is None and table.names[time] == "t":
        table.note("read column 't' as the time")
    return Roles(run, time, date, sensor, values, measurements, controls, truths, covariates)


def _first_values(cells: pl.Series) -> pl.Series:
    head = cells.drop_nulls().head(100)
    return head.filter(~is_missing(head))


def only_clock(table: Table, spare: list[int]) -> int | None:
    """The one column of times of day, if there is just one."""
    texts = [column for column in spare if table.columns[column].dtype in (pl.String, pl.Time)]
    firsts = {column: str(_first_values(table.columns[column]).first()) for column in texts}
    found = [column for column, first in firsts.items() if re.match(r"\d\d?:\d\d:\d\d", first)]
    return found[0] if len(found) == 1 else None


def only_dates(table: Table, spare: list[int], fewest: int | None) -> int | None:
    """The one column of dates, if at least so many of them differ, or by default all."""

    def holds_dates(cells: pl.Series) -> bool:
        if cells.dtype == pl.String:
            head = _first_values(cells)
            return not head.is_empty() and bool(head.str.contains(_DATE).all())
        return cells.dtype in (pl.Date, pl.Datetime)

    found = [column for column in spare if holds_dates(table.columns[column])]
    if len(found) != 1:
        return None
    cells = table.columns[found[0]]
    cells = cells.filter(~is_missing(cells))
    return found[0] if cells.n_unique() >= (fewest or len(cells)) else None


def _is_time_of_day(cells: pl.Series, date_format: str | None) -> bool:
    first = str(_first_values(cells).first())
    if re.match(r"\d\d?:\d\d", first):
        return True
    return bool(re.search(r"(^| )%H%M", date_format or "") and re.fullmatch(r"[\d.,]+", first))


def _covariates(table: Table, reading: int, request: Request) -> list[int]:
    """A reading's own column `<reading>_<covariate>`, or else the one that its row shares."""
    stem = split_unit(table.names[reading])[0]
    own = [table.find(f"{stem}_{name}") for name in request.covariates]
    return [
        table.require(name, "correct covariate_columns") if column is None else column
        for name, column in zip(request.covariates, own, strict=True)
    ]


def _unnamed_measurements(table: Table, request: Request, taken: list[int]) -> list[int]:
    rest = [
        column
        for column, name in enumerate(table.names)
        # pandas leaves its index without a name, or calls it "Unnamed: 0".
        if column not in taken and name and not re.match(r"(?i)true[_ ]|unnamed: \d", name)
    ]
    endings = tuple(map(normalized, request.covariates))
    rest = [c for c in rest if not normalized(split_unit(table.names[c])[0]).endswith(endings)]
    size = request.size or 0
    if len(rest) > size:  # ROS puts a counter, a stamp and a frame before each message.
        rest = [
            column
            for column in rest
            if not normalized(table.names[column]).startswith("field.header.")
        ]
    if len(rest) > size:
        rest = [column for column in rest if not _holds_only_words(table, column)]
    if len(rest) != size:
        names = [table.names[column] for column in rest]
        raise table.error(
            f"the model measures {counted(size, 'value')}, but the table offers "
            f"{counted(len(rest), 'column')} ({listed(names)}); choose with measurement_columns, "
            "or name the others with time_column, run_column and controls"
        )
    return rest


def _holds_only_words(table: Table, column: int) -> bool:
    cells = table.columns[column].drop_nulls().head(1000)
    if cells.dtype != pl.String:
        return False
    # Dates start with a digit too: they may be a time column under an unknown name.
    return any(map(is_label, cells)) and not cells.str.contains(r"^\W*\d").any()
