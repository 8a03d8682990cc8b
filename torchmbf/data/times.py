"""From a time column to exact ticks, and the length of a tick."""

import re
from fractions import Fraction
from typing import NamedTuple

import polars as pl

from torchmbf.data.dates import DAY, SECOND, read_dates
from torchmbf.data.errors import DataError, quoted
from torchmbf.data.numerals import plain_numerals, read_finite
from torchmbf.data.table import Table, is_missing, loose, split_unit

_NANOSECOND = Fraction(1, SECOND)
UNITS = {
    spelling: seconds
    for spellings, seconds in (
        ("s sec secs second seconds", Fraction(1)),
        ("ms msec millis milliseconds", Fraction(1, 10**3)),
        ("us μs usec micros microseconds", Fraction(1, 10**6)),
        ("ns nsec nanos nanoseconds", _NANOSECOND),
        ("min mins minute minutes", Fraction(60)),
        ("h hr hour hours", Fraction(3600)),
        ("d day days", Fraction(86_400)),
    )
    for spelling in spellings.split()
}
_LARGEST_PLAIN = 1e8
_UNIT_ADVICE = "set time_unit to s, ms, us, ns, min, h or d"


class Times(NamedTuple):
    """A time column, one entry for each row."""

    ticks: pl.Series  # Int128 if absolute, so that differences are exact; else float64.
    tick: Fraction  # Seconds in one tick.
    absolute: bool  # Whether a run's first time is to be subtracted.
    labels: pl.Series  # The times as the file gives them.
    wraps: bool = False  # Whether these are times of day, which start again at midnight.


class Clock(NamedTuple):
    """How a file counts time, for comparing it with another."""

    origin: Fraction | None  # The seconds subtracted from the first run's times, if absolute.
    tick: Fraction


def read_times(
    table: Table,
    column: int,
    date_column: int | None,
    mark: str,
    time_unit: str | None,
    date_format: str | None,
) -> Times:
    """Read numbers, Unix times, dates or clock times, the last with or without `date_column`."""
    cells = table.columns[column]
    table.refuse(is_missing(cells), column, "stands where a time is needed")
    if isinstance(cells.dtype, pl.Datetime | pl.Duration):
        tick = UNITS[cells.dtype.time_unit]
        ticks = cells.to_physical()
        if isinstance(cells.dtype, pl.Duration):
            labels = pl.Series(ticks.to_numpy() / tick.denominator).cast(pl.String)
            return Times(ticks.cast(pl.Float64), tick, False, labels)
        return Times(ticks.cast(pl.Int128), tick, True, cells.dt.to_string("iso"))
    text = cells.dt.to_string("iso") if cells.dtype.is_temporal() else table.text(column)
    if date_column is not None:
        text = table.text(date_column).fill_null("") + " " + text
    if cells.dtype.is_numeric():
        mark = "."
    numeric = plain_numerals(text.head(20), mark).cast(pl.Float64, strict=False).is_not_null()
    if date_format is None and numeric.any():
        return _read_numeric(table, column, text, mark, time_unit)
    ticks = read_dates(table, column, text, date_format)
    wraps = bool(text.head(1).str.contains(r"^\d+:").all() and (ticks < DAY).all())
    return Times(ticks, _NANOSECOND, True, text, wraps)


def _read_numeric(
    table: Table, column: int, text: pl.Series, mark: str, time_unit: str | None
) -> Times:
    numbers = read_finite(table, column, mark, "a time")
    if mark != "." or text.cast(pl.Float64, strict=False).has_nulls():
        text = plain_numerals(text, mark)
    unit = _stated_unit(table, column, time_unit)
    if unit is None:
        unit = _unit_by_size(table, column, numbers, text)
    if (numbers.abs() < _LARGEST_PLAIN).all():
        return Times(numbers, unit, False, text)
    billionths = text.cast(pl.Decimal(38, 9), strict=False).to_physical()
    table.refuse(billionths.is_null(), column, "is too large for a time")
    return Times(billionths, unit * _NANOSECOND, True, text)


def _stated_unit(table: Table, column: int, time_unit: str | None) -> Fraction | None:
    """Return the unit that the option, the header or the row of units gives."""
    if time_unit is not None:
        if loose(time_unit) not in UNITS:
            raise DataError(f"time_unit={quoted(time_unit)} is unknown; {_UNIT_ADVICE}")
        return UNITS[loose(time_unit)]
    name, unit = split_unit(table.names[column])
    suffix = re.fullmatch(r"(?i)(?:.+[_ /]|timestamp|time)(\w+)", name)
    if not unit and suffix and loose(suffix[1]) in UNITS:
        unit = suffix[1]
    unit = loose(unit or table.units.get(column, ""))
    if unit in ("", "-", "utc", "unix", "epoch"):
        return None
    if unit not in UNITS:
        raise table.error(f"the unit {quoted(unit)} is unknown; {_UNIT_ADVICE}", column=column)
    if UNITS[unit] != 1:
        table.note(f"converted times from {unit} to seconds")
    return UNITS[unit]


def _unit_by_size(table: Table, column: int, numbers: pl.Series, text: pl.Series) -> Fraction:
    compact = text.str.contains(r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$")
    if compact.all():
        table.refuse(compact, column, "may be a date; set date_format='%Y%m%d' or time_unit=s")
    for name in ("ms", "us", "ns"):
        if (numbers * float(UNITS[name])).is_between(1e9, 4e9).all():  # The years 2001 to 2096.
            table.note(f"read times as Unix times in {name}; if they are not, set time_unit")
            return UNITS[name]
    table.refuse(numbers.abs() > 1e10, column, f"is too large for seconds; {_UNIT_ADVICE}")
    return UNITS["s"]
