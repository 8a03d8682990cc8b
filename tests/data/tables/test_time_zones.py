"""Local times across a change of the clocks, against Python's own time zones."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from torchmbf.data import DataError, read_merged, read_tables

CHANGES = {
    "Europe/Paris": datetime(2024, 10, 27, 1, tzinfo=UTC),
    "America/New_York": datetime(2024, 11, 3, 6, tzinfo=UTC),
    "Australia/Sydney": datetime(2024, 4, 6, 16, tzinfo=UTC),
}
SECONDS = list(range(0, 4 * 3600, 600))


def local(zone, change=None):
    start = (change or CHANGES[zone]) - timedelta(hours=2)
    times = (start + timedelta(seconds=seconds) for seconds in SECONDS)
    return [time.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for time in times]


def text(times):
    return "\n".join(["time,y", *(f"{time},{k}" for k, time in enumerate(times))])


@pytest.mark.parametrize("zone", CHANGES)
@pytest.mark.parametrize("read", [read_tables, read_merged])
def test_the_hour_that_occurs_twice_is_refused_until_the_zone_is_named(save, zone, read):
    path = save(text(local(zone)))
    with pytest.raises(DataError, match=r"row 14.*clocks go back; set time_zone"):
        read(path, observation_size=1)
    runs = read(path, observation_size=1, time_zone=zone)
    assert runs.times[0].tolist() == SECONDS
    assert runs.observations.flatten().tolist() == list(range(len(SECONDS)))


def test_the_zone_also_closes_the_hour_that_is_skipped_and_serves_native_dates(tmp_path):
    times = local("Europe/Paris", datetime(2024, 3, 31, 1, tzinfo=UTC))
    pl.DataFrame({"time": times, "y": SECONDS}).write_parquet(path := tmp_path / "log.parquet")
    runs = read_tables(path, observation_size=1, time_zone="Europe/Paris")
    assert runs.times[0].tolist() == SECONDS


@pytest.mark.parametrize(
    ("times", "zone"),
    [
        ([time + timedelta(hours=10) for time in local("Europe/Paris")], None),
        (sorted(local("Europe/Paris"), reverse=True), None),
        ([f"{time}+01:00" for time in local("Europe/Paris")], None),
        (local("Europe/Paris"), "UTC"),
    ],
    ids=["by day", "newest first", "with offsets", "said to be UTC"],
)
def test_other_rows_out_of_order_are_sorted(save, times, zone):
    runs = read_tables(save(text(times)), observation_size=1, time_zone=zone)
    assert runs.times[0, -1] == SECONDS[-1] - 3600


@pytest.mark.parametrize(
    ("times", "zone", "cause"),
    [
        (sorted(local("Europe/Paris")), "Europe/Paris", "occurs twice.*add UTC offsets"),
        (["2024-03-31 02:30:00"], "Europe/Paris", "is skipped by the clocks"),
        (["2024-03-31 02:30:00"], "Paris", "time_zone='Paris' is unknown"),
    ],
)
def test_what_the_zone_does_not_settle_is_refused(save, times, zone, cause):
    with pytest.raises(DataError, match=cause):
        read_tables(save(text(times)), observation_size=1, time_zone=zone)
