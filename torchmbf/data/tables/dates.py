"""From dates and clock times in text to whole nanoseconds."""

import re
from typing import Literal

import polars as pl

from torchmbf.data.errors import quoted
from torchmbf.data.tables.table import Table

SECOND = 10**9
DAY = 86_400 * SECOND

_CLOCK = (
    r"(?i)^(?<date>.*?)(?:^|[T_ ,]+)(?<hour>[0-9]{1,2}):(?<minute>[0-5][0-9])"
    r"(?::(?<second>[0-5][0-9])(?:[.,](?<fraction>[0-9]+))?)? ?(?<half>[AP]M)? ?"
    r"(?<zone>Z|UTC|GMT|(?<sign>[-+])(?<zone_hour>[0-9]{2}):?(?<zone_minute>[0-9]{2})?)?$"
)
_ADVICE = "correct it, or set date_format (such as '%d/%m/%Y')"


def read_dates(table: Table, column: int, text: pl.Series, date_format: str | None) -> pl.Series:
    """Return Int128 nanoseconds from an arbitrary origin.

    Args:
        table: The table, for errors.
        column: The time column, for errors.
        text: Dates, clock times, or both.
        date_format: A strftime pattern for the date alone, or for the whole cell.
    """
    if date_format is not None and re.search(r"%-?[HIMSTRs+]", date_format):
        return _read_whole(table, column, text, date_format)
    parts = text.str.replace_all(r"\s+", " ").str.extract_groups(_CLOCK).struct.unnest()
    dates = parts["date"].fill_null(text)
    zoned = parts["zone"].is_not_null()
    table.refuse(zoned != zoned[0], column, "mixes times with and without a time zone")
    hours = parts["hour"].cast(pl.Int64)
    table.refuse((hours > 12) & parts["half"].is_not_null(), column, "is not a time of day")
    clock = parts.select(_clock_nanoseconds()).to_series().cast(pl.Int128)
    if (dates == "").all():
        cause = "may be hours or minutes; set date_format to '%H:%M' or '%M:%S'"
        table.refuse(parts["second"].is_null() & parts["half"].is_null(), column, cause)
        return clock
    table.refuse(hours > 24, column, "is not a time of day")
    return _widened(_read_days(table, column, dates, date_format), DAY) + clock


def _clock_nanoseconds() -> pl.Expr:
    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    half = pl.col("half").str.to_uppercase()
    hour = (number("hour") % 12 + 12 * (half == "PM").cast(pl.Int64)).fill_null(number("hour"))
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    minutes = (
        60 * hour + number("minute") - sign * (60 * number("zone_hour") + number("zone_minute"))
    )
    fraction = pl.col("fraction").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    return (60 * minutes + number("second")) * SECOND + fraction


def _read_days(table: Table, column: int, dates: pl.Series, date_format: str | None) -> pl.Series:
    """Read dates in every order that suits them, and insist that all give the same intervals."""
    distinct = dates.unique(maintain_order=True)
    patterns = [date_format] if date_format else _patterns_like(distinct[0])
    readings = {p: _strptime(table, distinct, p, "ms").dt.epoch("d") for p in patterns}
    if date_format is None:  # "%Y" would take the 24 of 1/2/24 for the year 24.
        shape = distinct.str.contains("[0-9]{4}")
        table.refuse(
            dates.is_in(distinct.filter(shape != shape[0]).implode()),
            column,
            f"is not written like the first date; {_ADVICE}",
        )
    pattern, days = min(readings.items(), key=lambda reading: reading[1].null_count())
    result = dates.replace_strict(distinct, days)
    table.refuse(result.is_null(), column, f"is not a number of seconds or a date; {_ADVICE}")
    for other, other_days in readings.items():
        differs = (other_days - other_days[0]) != (days - days[0])
        if not other_days.has_nulls() and differs.any():
            cause = f"can be read in two ways; set date_format to '{pattern}' or '{other}'"
            table.refuse(dates == distinct.filter(differs)[0], column, cause)
    return result


def _patterns_like(date: str) -> list[str]:
    if match := re.fullmatch(r"(\d+)([-/.])\d+\2(\d+)", date):
        if len(match[1]) == 4:
            orders = ["Ymd"]
        elif match[2] == ".":
            orders = ["dmY"] if len(match[3]) == 4 else ["dmy"]
        else:
            orders = ["dmY", "mdY"] if len(match[3]) == 4 else ["dmy", "mdy", "ymd"]
        return [match[2].join(f"%{field}" for field in order) for order in orders]
    if re.search(r"\d{4}", date):
        named = ["%d %B %Y", "%d-%B-%Y", "%B %d, %Y", "%B %d %Y", "%B %Y"]
        return ["%Y-%m", "%Y/%m", "%Y%m%d", "%Y年%m月%d日", *named]
    return ["%d-%B-%y", "%d %B %y"]


def _read_whole(table: Table, column: int, text: pl.Series, date_format: str) -> pl.Series:
    pattern = date_format.replace(".%f", "%.f")  # Python's spelling of a fraction of a second.
    if not re.search(r"%-?[HITRs+]", pattern):
        text, pattern = "0 " + text, "%H " + pattern
    if not re.search(r"%-?[YyFDs+]", pattern):
        has_day = re.search(r"%-?[dej]", pattern)
        prefix, fields = ("2000 ", "%Y ") if has_day else ("2000-01-01 ", "%F ")
        text, pattern = prefix + text, fields + pattern
    micro = _strptime(table, text, pattern, "us").to_physical()
    table.refuse(micro.is_null(), column, f"does not match date_format={quoted(date_format)}")
    # Nanoseconds wrap around outside 1678 to 2262, but their difference from `micro` is right.
    rest = _strptime(table, text, pattern, "ns").to_physical() - micro * 1000
    return _widened(micro, 1000) + rest.cast(pl.Int128)


def _widened(counts: pl.Series, factor: int) -> pl.Series:
    """Multiply in 128 bits: 64 hold the nanoseconds of only some centuries."""
    return counts.cast(pl.Int128) * pl.Series([factor], dtype=pl.Int128)


def _strptime(
    table: Table, text: pl.Series, pattern: str, unit: Literal["ms", "us", "ns"]
) -> pl.Series:
    try:
        return text.str.to_datetime(pattern, time_unit=unit, strict=False)
    except pl.exceptions.PolarsError as error:
        raise table.error(f"date_format={quoted(pattern)} is not usable: {error}") from None
