"""Deciding what each column of a table is for."""

import re
from typing import NamedTuple

import polars as pl

from torchmbf.data.errors import counted, listed
from torchmbf.data.header import is_label
from torchmbf.data.request import Request
from torchmbf.data.table import Table

_TIME = (
    *("time", "timestamp", "datetime"),
    *(
        f"{stem}_{unit}"
        for stem in ("time", "timestamp")
        for unit in ("s", "sec", "ms", "us", "ns")
    ),
    "date",
)
_SENSOR = ("sensor", "sensor_id", "receiver", "channel")
_VALUE = ("value", "reading", "rssi")


class Roles(NamedTuple):
    """Column positions. A long log has `sensor` and `value`, a wide table `measurements`."""

    run: int | None
    time: int | None
    date: int | None  # The day, where `time` holds only the time of day.
    sensor: int | None
    value: int | None
    measurements: list[int]
    controls: list[int]
    truths: list[int | None]


def expected_names(request: Request) -> list[str]:
    """List the names by which the header row is recognised."""
    chosen = (request.time_column, request.run_column, request.sensor_column, request.value_column)
    return [
        *("run", *_TIME, *_SENSOR, *_VALUE),
        *(*request.measurements, *request.controls, *request.truths),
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
    # A capital T is as likely to be a temperature.
    time = choose("time_column", request.time_column, *_TIME, *["t"][: "t" in table.names])
    date = None
    if time is not None and re.match(
        r"\d\d?:\d\d", str(table.columns[time].first(ignore_nulls=True))
    ):
        date = choose("", None, "date")

    sensor = value = None
    measurements = []
    usual_log = table.find(*_SENSOR) is not None and table.find(*_VALUE) is not None
    all_named = bool(named) and None not in named
    if request.sensor_column or request.value_column or (usual_log and not all_named):
        sensor = choose("sensor_column", request.sensor_column, *_SENSOR)
        value = choose("value_column", request.value_column, *_VALUE)
        for option, column in (("time", time), ("sensor", sensor), ("value", value)):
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

    unused = [
        name or f"column {column + 1}"
        for column, name in enumerate(table.names)
        if column not in taken and (name or not table.columns[column].is_null().all())
    ]
    if unused:
        table.note(f"ignored {counted(len(unused), 'column')}: {listed(unused)}")
        if time is None:
            table.note(
                "found no time column, so each row is one step; if there is one, set time_column"
            )
    if time is not None and request.time_column is None and table.names[time] == "t":
        table.note("read column 't' as the time")
    return Roles(run, time, date, sensor, value, measurements, controls, truths)


def _unnamed_measurements(table: Table, request: Request, taken: list[int]) -> list[int]:
    rest = [
        column
        for column, name in enumerate(table.names)
        # pandas leaves its index without a name, or calls it "Unnamed: 0".
        if column not in taken and name and not re.match(r"(?i)true[_ ]|unnamed: \d", name)
    ]
    if len(rest) > request.size:
        rest = [column for column in rest if not _holds_only_words(table, column)]
    if len(rest) != request.size:
        names = [table.names[column] for column in rest]
        raise table.error(
            f"the model measures {counted(request.size, 'value')}, but the table offers "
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
