"""From a time column to exact ticks, and the length of a tick."""

import math
import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import polars as pl

from torchmbf.data.errors import DataError, quoted
from torchmbf.data.tables.dates import DAY, SECOND, read_dates
from torchmbf.data.tables.numerals import plain_numerals, read_finite
from torchmbf.data.tables.table import Table, is_missing, normalized, split_unit

_NANOSECOND = Fraction(1, SECOND)
UNITS = {
    spelling: seconds
    for spellings, seconds in (
        ("s sec secs second seconds", Fraction(1)),
        ("ms msec msecs millis millisec millisecond milliseconds", Fraction(1, 10**3)),
        ("us μs usec usecs micros microsec microsecond microseconds", Fraction(1, 10**6)),
        ("ns nsec nsecs nanos nanosec nanosecond nanoseconds", _NANOSECOND),
        ("min mins minute minutes", Fraction(60)),
        ("h hr hrs hour hours", Fraction(3600)),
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
    if date_format is not None and "%H%M" in date_format:
        text, date_format = _clock_digits(text, date_format)
    undated = date_format is not None and not re.search(r"%-?[YyFDdejs+]", date_format)
    if date_column is not None:
        days = table.text(date_column).fill_null("")
        if undated:
            cause = "is another day; put the date in date_format too, as in '%d%m%y %H%M%S'"
            table.refuse(days != days[0], date_column, cause)
        else:
            text = (
                days.str.replace(r"^(\d+)\.0$", "${1}").str.replace(r"^(\d{5})$", "0${1}")
                + " "
                + text
            )
    if cells.dtype.is_numeric():
        mark = "."
    numeric = plain_numerals(text.head(20), mark).cast(pl.Float64, strict=False).is_not_null()
    if date_format is None and numeric.any():
        return _read_numeric(table, column, text, mark, time_unit)
    ticks = read_dates(table, column, text, date_format)
    wraps = bool(text.head(1).str.contains(r"^\d+:").all() and (ticks < DAY).all())
    wraps |= undated and "%H" in (date_format or "")
    return Times(ticks, _NANOSECOND, True, text, wraps)


def _clock_digits(text: pl.Series, date_format: str) -> tuple[pl.Series, str]:
    """Give times such as 91559500 the zero and the point that a number has lost: 091559.500."""
    match = re.search(r"(?:^| )%H%M%S(%([369]?)f)?$", date_format)
    parts = text.str.extract_groups(r"^(?<date>.* )?(?<digits>\d+)(?:\.0)?$").struct.unnest()
    if match is None or parts["digits"].has_nulls():
        return text, date_format
    longest = max(parts["digits"].str.len_chars())
    width = 6 + int(match[2]) if match[2] else max(longest, 7) if match[1] else 6
    digits, date = parts["digits"].str.zfill(width), parts["date"].fill_null("")
    if not match[1]:
        return date + digits, date_format
    pointed = date + digits.str.slice(0, 6) + "." + digits.str.slice(6)
    return pointed, date_format.removesuffix(match[1]) + ".%f"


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
        if normalized(time_unit) not in UNITS:
            raise DataError(f"time_unit={quoted(time_unit)} is unknown; {_UNIT_ADVICE}")
        return UNITS[normalized(time_unit)]
    name, unit = split_unit(table.names[column])
    suffix = re.fullmatch(r"(?i)(?:.+[_ /]|timestamp|time)(\w+)", name)
    if not unit and suffix and normalized(suffix[1]) in UNITS:
        unit = suffix[1]
    unit = normalized(unit or table.units.get(column, ""))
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
    serial = numbers.is_between(36_526, 55_153)  # Excel's days of the years 2000 to 2050.
    if table.path.suffix.lower() in (".xlsx", ".xlsm") and serial.all():
        table.refuse(serial, column, "may be a date without its format; set time_unit to d or s")
    _refuse_clock_digits(table, column, numbers, text)
    for name in ("ms", "us", "ns"):
        if (numbers * float(UNITS[name])).is_between(1e9, 4e9).all():  # The years 2001 to 2096.
            _refuse_doubtful_unit(table, column, numbers, name)
            table.note(f"read times as Unix times in {name}; if they are not, set time_unit")
            return UNITS[name]
    table.refuse(numbers.abs() > 1e10, column, f"is too large for seconds; {_UNIT_ADVICE}")
    if (numbers >= _LARGEST_PLAIN).all():
        _refuse_doubtful_unit(table, column, numbers, "s")
    return UNITS["s"]


def _refuse_clock_digits(table: Table, column: int, numbers: pl.Series, text: pl.Series) -> None:
    """Refuse HHMMSS and HHMMSSmmm, where their size or the jump at each minute gives them away."""
    for fraction, scale, pattern in ((r"\d{3}(\.0)?", 1e3, "%3f"), (r"(\.\d+)?", 1, "")):
        shaped = text.str.contains(rf"^([01]?\d|2[0-3])[0-5]\d[0-5]\d{fraction}$")
        if not shaped.all():
            continue
        written = np.unique(numbers.to_numpy()) / scale
        as_clock = np.diff(written - 40 * (written // 100) - 2400 * (written // 10_000))
        jumps = len(written) > 2 and np.diff(written).max() > 4 * as_clock.max()
        if jumps or (numbers >= _LARGEST_PLAIN).all():
            pattern = ".%f" if not pattern and "." in text[0] else pattern
            cause = f"may be a time of day; set date_format='%H%M%S{pattern}' or time_unit=s"
            table.refuse(shaped, column, cause)


def _refuse_doubtful_unit(table: Table, column: int, numbers: pl.Series, unit: str) -> None:
    """A counter since boot is as large as a Unix time in a coarser unit, but its steps are not."""
    intervals = np.diff(np.unique(numbers.to_numpy())) * float(UNITS[unit])
    if unit == "ns" or not intervals.size:
        return
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    scheduled = abs(math.remainder(usual, 900)) < 5  # Whole quarters of an hour.
    if usual > 610 and not scheduled:
        raise table.error(
            f"as Unix times in {unit} the rows would be {usual:,.0f} s apart, so this may be a "
            f"counter in a finer unit; {_UNIT_ADVICE}",
            column=column,
        )
