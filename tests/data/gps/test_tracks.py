"""Tracks in degrees come back right from a float32 filter, anywhere on Earth."""

import numpy as np
import pytest
import torch
from pyproj import Geod

import torchmbf as mbf
from torchmbf.data import DataError, read_track
from torchmbf.data.batch import fields_of, filter_arguments
from torchmbf.models import GpsTracking

EARTH = Geod(ellps="WGS84")
FIXED = {"acceleration_std": 0.01, "fix_std": 3.0}


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def along(latitude, longitude, bearing, distances):
    """Latitudes, longitudes and bearings on a geodesic."""
    start = (np.full(len(distances), x, float) for x in (longitude, latitude, bearing))
    longitudes, latitudes, back = EARTH.fwd(*start, distances)
    return latitudes, longitudes, np.radians(back + 180)


def smoothed(path, **settings):
    model = GpsTracking(**settings)
    track = read_track(path, model)
    batch = fields_of(track.recordings)
    filter = mbf.EKF(model, outliers=mbf.Gate(4.0, patience=3))
    out = filter.smooth(batch.observations, keep=("cov",), **filter_arguments(batch))
    mean, std = track.in_degrees(out.mean, out.cov.diagonal(dim1=-2, dim2=-1).sqrt())
    return mean[0].numpy(), std[0].numpy(), track


def misses(mean, latitudes, longitudes):
    return EARTH.inv(mean[:, 1].copy(), mean[:, 0].copy(), longitudes, latitudes)[2]


@pytest.mark.parametrize(
    ("start", "speed", "interval"),
    [
        ((89.9995, 30, 0), 10, 1),  # Over the pole.
        ((-89.9995, -100, 170), 10, 1),
        ((-17, 179.9995, 80), 10, 1),
        ((50, 8, 300), 250, 3600),  # Ten thousand kilometres.
    ],
)
def test_steady_travel_is_returned_as_it_was(save, start, speed, interval):
    times = np.arange(12) * interval
    latitudes, longitudes, bearings = along(*start, speed * times)
    path = save(table("time,lat,lon", times, latitudes, longitudes))
    mean, _, _ = smoothed(path, velocity_std=1000.0, **FIXED)
    assert misses(mean, latitudes, longitudes).max() < 0.1
    velocity = speed * np.stack([np.sin(bearings), np.cos(bearings)], 1)
    np.testing.assert_allclose(mean[:, 2:], velocity, atol=0.02)


def test_gaps_wild_fixes_and_rows_without_a_fix_do_no_harm(save):
    steps = np.arange(12.0)
    parts = along(40, -3, 90, 2 * steps), along(-33, 151, 0, 5 * steps)
    latitudes, longitudes, _ = (np.concatenate(pair) for pair in zip(*parts, strict=True))
    read = np.stack([latitudes, longitudes])
    read[:, 4], read[:, 8], read[:, 18] = 0, np.nan, (10, 10)
    path = save(table("time,lat,lon", np.concatenate([steps, steps + 1e6]), *read))
    mean, _, track = smoothed(path, **FIXED)
    assert misses(mean, latitudes, longitudes).max() < 0.05
    assert "started anew after 1 long gap; no new fix in 2 rows" in track.recordings.notes[-1]


def test_a_reported_accuracy_comes_back_in_degrees(save):
    path = save("Time (s);Latitude (°);Longitude (°);Horizontal Accuracy (m)\n0;60,5;7,5;15,1")
    _, std, _ = smoothed(path, acceleration_std=1.0)
    moved = np.array([[60.5 + std[0, 0], 7.5], [60.5, 7.5 + std[0, 1]]])
    assert misses(moved, np.full(2, 60.5), np.full(2, 7.5)) == pytest.approx([10, 10], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*may be radians")
def test_a_fix_that_a_fast_logger_repeats_counts_once(save):
    path = save(table("time,lat,lon", np.arange(8) / 4, [1] * 4 + [1.0001] * 4, [2] * 8))
    readings = read_track(path, GpsTracking(**FIXED)).recordings.observations
    assert readings[0, :, 0].isfinite().nonzero().flatten().tolist() == [0, 4]


@pytest.mark.filterwarnings("ignore:.*may be radians")
def test_the_noise_is_chosen_along_the_track(save):
    rng = np.random.default_rng(0)
    kicks = rng.normal(size=(160, 2)) * np.repeat([0.05, 3.0], 80)[:, None]
    metres = kicks.cumsum(0).cumsum(0) + 8 * rng.normal(size=(160, 2))
    path = save(table("time,lat,lon", range(160), *(1 + metres / [110_574, 111_303]).T))
    tables = read_track(path, GpsTracking()).recordings
    # Within one step of the grid for the fixes, and for the drive.
    assert 8 / 2**0.5 < tables.covariates.median() < 8 * 2**0.5
    assert tables.controls[0, :50, 3].median() < 0.3
    assert 1.5 < tables.controls[0, 100:, 3].median() < 6


def test_a_gpx_file_has_a_run_for_each_track(save):
    def point(second, inside=""):
        time = "" if second is None else f"<time>2023-06-01T08:00:0{second}Z</time>"
        return f'<trkpt lon="5.{second or 0}" lat="-3">{time}{inside}</trkpt>'

    accuracy = "<extensions><p:accuracy>3.02</p:accuracy></extensions>"
    text = (
        '\ufeff<?xml version="1.0"?><gpx xmlns="urn:g" xmlns:p="urn:p"><wpt lat="1" lon="1"/>'
        f"<trk><trkseg>{point(1, accuracy)}</trkseg><trkseg>{point(None)}{point(4)}</trkseg></trk>"
        f"<trk><trkseg>{point(7, accuracy)}</trkseg></trk></gpx>"
    )
    track = read_track(save(text, "ride.gpx"), GpsTracking(acceleration_std=1.0))
    assert track.recordings.times.tolist() == [[0, 3], [0, 0]]
    assert track.recordings.covariates[0].flatten().tolist() == pytest.approx([2] * 4)
    torch.testing.assert_close(track.origins[0], torch.tensor([[-3, 5.1], [-3, 5.4]]).double())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x,y\n0,1,2\n", "no latitude and longitude.*measurement_columns"),
        ("time,lat,lon\n0,4807.038,1131.0\n", "row 2.*not a latitude in decimal degrees"),
        ("lat,lon\n1,2\n", "no times"),
        ("time,lat,lon\n45429.41667,1,2\n45429.41669,1,2\n", "dates.*time_unit to d"),
        ("time,lat,lon\n0,,\n1,0,0\n", "has no fix"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may be radians")
def test_what_is_no_track_is_refused(save, text, message):
    with pytest.raises(DataError, match=message):
        read_track(save(text), GpsTracking())
