"""Local times across a change of the clocks."""

import re
from typing import Literal

import polars as pl

from torchmbf.data.errors import DataError, quoted
from torchmbf.data.tables.table import Table
from torchmbf.data.tables.times import Times

_HOUR = 3600


def in_utc(table: Table, column: int, run: pl.Series, times: Times, zone: str | None) -> Times:
    """Local times without the changes of this zone's clocks. Without a zone, one is refused."""
    is_local = re.search(r"(?i):\d\d([.,]\d+)? ?([AP]M)?$", times.labels[0]) and not re.search(
        r":.*[-+]\d\d:\d\d$", times.labels[0]
    )
    if not (is_local and times.absolute) or times.wraps:
        if zone is not None:
            table.note("did not use time_zone, since the times are not local dates and times")
        return times
    per_second = pl.Series([times.tick.denominator], dtype=pl.Int128)
    rows = pl.DataFrame({"run": run, "seconds": (times.ticks // per_second).cast(pl.Int64)})
    rows = rows.with_columns(local=pl.from_epoch("seconds"))
    if zone is None:
        cause = (
            "is an hour before the row above, as when the clocks go back; set time_zone, such as "
            "to Europe/Paris, or to UTC if the rows are only out of order"
        )
        table.refuse(_clocks_go_back(rows), column, cause)
        return times
    offsets = _offsets(table, column, rows, zone).cast(pl.Int128)
    return times._replace(ticks=times.ticks - offsets * per_second)


def _clocks_go_back(rows: pl.DataFrame) -> pl.Series:
    """The rows that begin an hour of the night again, in a month in which summer time ends."""
    seconds, local = pl.col("seconds"), pl.col("local")
    change = seconds.diff()
    usual = change.filter(change > 0).median()
    again = (change < 0) & ((seconds // _HOUR).diff() == 0) & (change + _HOUR <= 3 * usual)
    night = local.dt.hour().is_in([23, 0, 1, 2, 3]) & local.dt.month().is_in([2, 3, 4, 9, 10, 11])
    # Rows that are shuffled or newest first go back all the time.
    otherwise_sorted = (change < 0).sum() <= again.sum() + (change > 0).sum() // 20
    return rows.select((again & night & otherwise_sorted).over("run")).to_series().fill_null(False)


def _offsets(table: Table, column: int, rows: pl.DataFrame, zone: str) -> pl.Series:
    """The seconds by which each local time is ahead of UTC."""
    seconds, local = pl.col("seconds"), pl.col("local")

    def offset(side: Literal["earliest", "latest"]) -> pl.Expr:
        zoned = local.dt.replace_time_zone(zone, ambiguous=side, non_existent="null")
        return seconds - zoned.dt.epoch("s")

    try:
        rows = rows.with_columns(summer=offset("earliest"), winter=offset("latest"))
    except pl.exceptions.PolarsError:
        raise DataError(f"time_zone={quoted(zone)} is unknown; try Europe/Paris or UTC") from None
    table.refuse(rows["summer"].is_null(), column, f"is skipped by the clocks of {zone}")
    # In the hour that occurs twice, the one step back shows where its second pass begins.
    rows = rows.with_columns(twice=pl.col("summer") != pl.col("winter"), day=local.dt.date())
    back, hour = (seconds.diff() < 0).fill_null(False), ("run", "day", "twice")
    rows = rows.with_columns(passes=back.sum().over(hour), is_late=back.cum_sum().over(hour) > 0)
    cause = (
        f"occurs twice in {zone}, and the order of the rows does not tell which; add UTC offsets"
    )
    table.refuse(rows["twice"] & (rows["passes"] != 1), column, cause)
    return rows["winter"].zip_with(rows["is_late"], rows["summer"])
