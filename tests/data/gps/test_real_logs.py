"""Logs as receivers write them: what changes their meaning is honoured, and sound ones pass."""

import numpy as np
import pytest
from scipy.io import savemat

import torchmbf as mbf
from tests.data.gps.test_tracks import misses, smoothed, table
from tests.support.checks import no_warning
from torchmbf.data import DataError, read_track
from torchmbf.data.gps import jumps
from torchmbf.models import GpsTracking

NOISE = {"acceleration_std": 0.3, "fix_std": 3.0}
STEPS = np.arange(40.0)


def degrees(east, north=0.0, std=0.0):
    """Places so many metres from 45° N, 5° E."""
    noise = std * np.random.default_rng(0).normal(size=(2, len(east)))
    return 45 + (north + noise[0]) / 111_132, 5 + (east + noise[1]) / 78_847


WALK = degrees(1.4 * STEPS)


def read(path, **options):
    return read_track(path, GpsTracking(**NOISE), **options)


def places(track, run=0):
    """The fixes in degrees, with NaN for a row that has none."""
    offsets = track.recordings.observations
    return track.in_degrees(offsets, offsets)[0][run].numpy()


def assert_places(track, latitudes, longitudes):
    np.testing.assert_allclose(places(track).T, [latitudes, longitudes], rtol=0, atol=2e-7)


@pytest.mark.parametrize("names", [("N/S", "E/W"), ("a", "b")])
@pytest.mark.parametrize(("north", "east"), [("N", "W"), ("south", "e")])
def test_hemispheres_in_columns_of_their_own(save, names, north, east):
    header = f"time,lat,{names[0]},lon,{names[1]}"
    track = read(save(table(header, STEPS, WALK[0], [north] * 40, WALK[1], [east] * 40)))
    sign = 1 if north == "N" else -1
    assert_places(track, sign * WALK[0], -sign * WALK[1])
    assert not any("ignored" in note for note in track.recordings.notes)


def test_a_hemisphere_may_repeat_the_sign_but_a_heading_or_a_count_is_none(save):
    assert_places(read(save("time,lat,lon,NS,EW\n0,-45,5,S,W")), [-45], [-5])
    assert_places(read(save("time,lat,lon,heading,ns\n0,45,5,W,7")), [45], [5])


@pytest.mark.parametrize(
    ("row", "cause"), [("-45,N", "contradicts the sign"), ("45,", "where a hemisphere is needed")]
)
def test_a_doubtful_hemisphere_is_refused(save, row, cause):
    with pytest.raises(DataError, match=f"row 3, column 'N/S'.*{cause}"):
        read(save(f"time,lon,lat,N/S\n0,5,45,S\n1,5,{row}"))


@pytest.mark.parametrize(
    ("name", "bad", "good", "counts"),
    [
        ("VALID", "No fix", "SPS", False),
        ("fix", "none", "3d", False),
        ("Fix Quality", 0, 1, False),
        ("status", "V", "A", False),
        ("field.status.status", -1, 0, False),
        ("status", 0, 1, True),
        ("fix_type", 0, 0, True),
    ],
)
def test_rows_that_are_marked_as_having_no_fix(save, name, bad, good, counts):
    marks = np.where(STEPS < 5, bad, good)
    track = read(save(table(f"time,lat,lon,{name}", STEPS, *WALK, marks)))
    assert np.array_equal(np.isnan(places(track)[:, 0]), (STEPS < 5) & (not counts))


@pytest.mark.parametrize(
    ("header", "factor", "unit"),
    [
        ("lat (rad),lon [radians]", np.pi / 180, None),
        ("lat_rad,lon_rad", np.pi / 180, None),
        ("latitudeE7,longitudeE7", 1e7, None),
        ("position_lat (semicircles),position_long (semicircles)", 2**31 / 180, None),
        ("location-lat,location-long", 1, None),
        ("lat,lon", np.pi / 180, "rad"),
        ("lat,lon", 1e7, "e7"),
    ],
)
def test_places_in_the_unit_that_the_header_or_the_option_gives(save, header, factor, unit):
    path = save(table(f"time,{header}", STEPS, *(factor * x for x in WALK)))
    with no_warning():
        assert_places(read(path, place_unit=unit), *WALK)


def test_the_german_for_degrees_is_not_radians_and_the_places_settle_the_decimal_mark(save):
    path = save("time;Breitengrad;Laenge (Grad);accuracy\n0;45.00001;5.00001;1.510")
    model = GpsTracking(acceleration_std=1.0)
    track = read_track(path, model, measurement_columns=["Breitengrad", "Laenge"])
    assert_places(track, [45.00001], [5.00001])
    assert track.recordings.covariates.flatten().tolist() == pytest.approx([1, 1])


def test_a_unit_that_nothing_states_is_asked_for(save):
    radians = save(table("time,lat,lon", STEPS, *np.radians(WALK)))
    with pytest.warns(mbf.FilterWarning, match="may be radians; set place_unit"):
        read(radians)
    with no_warning():
        assert_places(read(radians, place_unit="deg"), *np.radians(WALK))
    with pytest.raises(DataError, match="place_unit='gon' is unknown"):
        read(radians, place_unit="gon")
    with pytest.raises(DataError, match=r"not a latitude.*place_unit"):
        read(save("time,lat,lon\n0,450000000,50000000"))


@pytest.mark.parametrize("name", ["vehicle_id", "MMSI", "deviceId", "individual-local-identifier"])
def test_objects_that_move_apart_at_one_time_are_runs(save, name):
    which = STEPS % 2
    fixes = degrees(8 * STEPS, 3000 * which)
    track = read(save(table(f"{name},time,lat,lon", 47 + which.astype(int), STEPS, *fixes)))
    assert track.recordings.run_names == ("47", "48")
    np.testing.assert_allclose(places(track, 1).T, np.array(fixes)[:, 1::2], rtol=0, atol=1e-8)


def test_among_such_objects_an_empty_row_is_skipped_but_a_fix_needs_its_identifier(save):
    text = table("bus,time,lat,lon", STEPS % 2, STEPS, *degrees(8 * STEPS, 3000 * (STEPS % 2)))
    assert read(save(text.replace("\n", "\n,,-,-\n", 1))).recordings.lengths.tolist() == [20, 20]
    with pytest.raises(DataError, match=r"row 42, column 'bus'.*a name is needed"):
        read(save(text + "\n,40,45,5"))


@pytest.mark.parametrize("labels", [STEPS // 10, STEPS % 2, STEPS], ids=["laps", "mixed", "rows"])
def test_an_identifier_does_not_split_what_moves_as_one(save, labels):
    track = read(save(table("cell_id,time,lat,lon", labels, STEPS, *degrees(1.4 * STEPS, std=3))))
    assert track.recordings.lengths.tolist() == [40]


@pytest.mark.parametrize(("rate", "resolution"), [(10, 1), (2, 1), (6, 60)])
def test_fixes_that_share_a_stamp_are_spread_over_it(save, rate, resolution):
    times = (1 + STEPS) * resolution / rate
    fixes = degrees(15 * times, std=0.2)
    track = read(save(table("time,lat,lon", times // resolution * resolution, *fixes)))
    np.testing.assert_allclose(track.recordings.times[0], times)


def test_fixes_of_one_instant_are_not(save):
    times = STEPS // 2
    track = read(save(table("time,lat,lon", times, *degrees(15 * times, std=3))))
    np.testing.assert_array_equal(track.recordings.times[0], times)


@pytest.mark.filterwarnings("ignore:.*left out the fixes")
@pytest.mark.parametrize("far", [[0], [0, 1, 2], [20, 21, 22, 23], [10, 11, 14, 15], [38, 39]])
@pytest.mark.parametrize("after_a_gap", [False, True])
def test_the_sound_fixes_are_followed_wherever_far_ones_lie(save, far, after_a_gap):
    sound = ~np.isin(STEPS, far)
    columns = np.array([STEPS, *degrees(1.4 * STEPS, 2000 * ~sound, std=3)])
    if after_a_gap:
        columns = np.hstack([[STEPS - 1e4, *degrees(1.4 * STEPS, 1e6, std=3)], columns])
    mean, _, track = smoothed(save(table("time,lat,lon", *columns)), **NOISE)
    assert misses(mean[-40:], *WALK).max() < 10
    assert np.array_equal(np.isnan(places(track)[-40:, 0]), ~sound)


def test_a_frozen_receiver_is_bridged_with_a_warning_but_a_stop_is_kept(save):
    frozen = (STEPS > 15) & (STEPS < 28)
    fixes = np.array(degrees(15 * STEPS, std=2))
    fixes[:, frozen] = fixes[:, 15:16]
    with pytest.warns(mbf.FilterWarning, match=r"left out the fixes at the times 17.0 to 27.0"):
        mean, _, _ = smoothed(save(table("time,lat,lon", STEPS, *fixes)), **NOISE)
    assert misses(mean, *degrees(15 * STEPS)).max() < 10
    fixes[:, 28:] -= np.array([[0], [15 * 12 / 78_847]])
    with no_warning():
        assert np.isfinite(places(read(save(table("time,lat,lon", STEPS, *fixes))))[frozen]).any()


def test_a_lasting_jump_starts_the_track_anew_with_a_warning(save):
    truth = (1.4 * STEPS, 5000 * (STEPS >= 20))
    with pytest.warns(mbf.FilterWarning, match=r"jumps.* at the times '20.0'.*run_column"):
        mean, _, _ = smoothed(save(table("time,lat,lon", STEPS, *degrees(*truth, 3))), **NOISE)
    assert misses(mean, *degrees(*truth)).max() < 10


@pytest.mark.parametrize("interval", [0.1, 1, 5, 60])
@pytest.mark.parametrize(("acceleration", "std"), [(0.1, 15), (2.5, 0.02), (2.5, 5)])
def test_no_fix_of_a_sound_track_is_doubted(interval, acceleration, std):
    """It brakes, turns and speeds up by turns, under heavy-tailed noise."""
    rng, times = np.random.default_rng(1), interval * np.arange(2000)
    rates = 2 * np.pi / np.array([[20], [47]])
    east, north = acceleration / rates**2 * np.sin(rates * times)
    noise = std * rng.standard_t(8, size=(2, len(times)))
    fixes = np.stack(degrees(east + noise[0], north + noise[1]), 1)
    verdict = jumps.judge(times, fixes, np.full(len(times), np.nan))
    assert verdict.kept.all()
    assert not verdict.restarts.any()


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time(millisecond)", ["0", "1000", "3000"]),
        ("Lcl Date,Lcl Time", ["2024-06-01,23:59:59", "2024-06-02,00:00:00", "2024-06-02,0:00:02"]),
        ("Date,Local Time", ["2024-06-01,10:00:00", "2024-06-01,10:00:01", "2024-06-01,10:00:03"]),
        ("clock", ["10:00:00", "10:00:01", "10:00:03"]),
        ("seen", [f"2024-06-01 10:00:0{second}" for second in (0, 1, 3, 3)]),
    ],
)
def test_the_time_under_an_unusual_name(save, header, times):
    track = read(save(table(f"{header},lat,lon", times, *(x[: len(times)] for x in WALK))))
    assert track.recordings.times[0, :3].tolist() == [0, 1, 3]


def test_an_rtk_solution_keeps_its_centimetres(save):
    rows = [
        f"2025/07/08 19:34:{k:02.0f}.500 {a:.9f} {b:.9f} 1 21 0.0100 0.0100"
        for k, a, b in zip(STEPS, *WALK, strict=True)
    ]
    header = "% program : any\n%  GPST   latitude(deg) longitude(deg) Q ns sdn(m) sde(m)\n"
    mean, _, track = smoothed(save(header + "\n".join(rows), "drive.pos"), acceleration_std=1.0)
    assert track.recordings.times[0].tolist() == STEPS.tolist()
    assert track.recordings.covariates.flatten().tolist() == pytest.approx([0.01] * 80)
    assert misses(mean, *WALK).max() < 0.01


def test_a_struct_may_hold_settings_beside_the_fixes(tmp_path):
    fields = {"t": STEPS, "lat": WALK[0], "lon": WALK[1], "v": np.ones((40, 3)), "arm": np.ones(3)}
    savemat(tmp_path / "log.mat", {"gnss": fields})
    track = read(tmp_path / "log.mat")
    assert_places(track, *WALK)
    assert any("ignored the variables 'v', 'arm'" in note for note in track.recordings.notes)


NMEA = "$GPGLL,45.0,N,5.0,E,0,A*1D\r\n$GPGLL,45.1,N,5.0,E,1,A*1E\r\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<?xml version="1.0"?>\n<TrainingCenterDatabase>', "TCX.*gpsbabel .*gtrnctr"),
        ('<?xml version="1.0"?>\n<kml xmlns="k">', "KML.*gpsbabel"),
        (b"\x0e\x10\n\x08\x00\x01\x00\x00.FIT", "FIT.*garmin_fit"),
        (NMEA, "NMEA.*gpsbabel"),
        ("#ROSBAG V2.0\n", "ROS bag.*rostopic"),
        (b"\x89MCAP0\r\n", "MCAP.*ros2"),
        (b"ULog\x01\x125\x01", "ULog.*ulog2csv"),
        ("$COL,GNSS,time,lat,lon,h\n$GNSS,0,45,5,9\n$GNSS,1,45,5,9", "header has a tag"),
    ],
)
def test_another_format_is_refused_by_name_with_the_way_out(save, content, cause):
    with pytest.raises(DataError, match=cause):
        read(save(content, "log.bin"))


def test_sentences_of_one_kind_are_a_table_once_their_columns_are_named(save):
    names = ["kind", "lat", "n/s", "lon", "e/w", "time", "check"]
    assert_places(read(save(NMEA), column_names=names), [45, 45.1], [5, 5])
