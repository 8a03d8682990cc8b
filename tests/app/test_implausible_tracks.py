"""What `model=gps` says of a log that cannot be one object's true path."""

import numpy as np
import pytest

NORTH, EAST = 111_132.0, 78_847.0  # metres in a degree at 45°


@pytest.fixture
def smooth(command, tmp_path):
    def run(east, north, options="", interval=1):
        noise = np.random.default_rng(0).normal(size=(2, len(east)))
        places = zip(45 + (north + noise[0]) / NORTH, 5 + (east + noise[1]) / EAST, strict=True)
        rows = [f"{interval * k},{lat:.8f},{lon:.8f},1" for k, (lat, lon) in enumerate(places)]
        (tmp_path / "log.csv").write_text("\n".join(["time,lat,lon,batch", *rows]))
        return command(f"model=gps data.path=log.csv compile=false diagnostics=false {options}")

    return run


@pytest.mark.parametrize("count", [2, 5])
def test_objects_without_an_identifier_are_refused(smooth, count):
    steps = np.arange(60)
    for which in (steps % count, np.random.default_rng(1).integers(count, size=60)):
        outcome = smooth(1.5 * steps, 2000.0 * which)
        assert outcome.status == 1
        assert "hop to and fro" in outcome.err
        assert "run_column" in outcome.err


def test_one_object_with_many_wild_fixes_or_with_its_column_is_not(smooth):
    steps, source = np.arange(60), np.random.default_rng(1)
    wild = (steps % 4 == 2) * source.normal(size=(2, 60)) * 3000
    assert smooth(1.5 * steps + wild[0], wild[1]).status == 0
    assert smooth(1.5 * steps, 2000.0 * (steps % 2), "data.run_column=batch").status == 0


@pytest.mark.parametrize(("rows", "warns"), [(3, True), (18, False)])
def test_a_brief_speed_far_beyond_the_rest_is_named_but_a_ride_is_not(smooth, rows, warns):
    speeds = np.ones(240)
    speeds[100 : 100 + rows] = 25
    outcome = smooth(30 * speeds.cumsum(), 0 * speeds, "outliers=none", interval=30)
    assert outcome.status == 0
    assert ("but far higher at the times" in outcome.err) == warns
    assert not warns or "times 3000 to 3060" in outcome.err


@pytest.mark.parametrize(("count", "warns"), [(5, True), (4, False)])
def test_a_run_of_rejected_fixes_is_named(smooth, count, warns):
    steps = np.arange(60)
    north = 20.0 * ((steps >= 30) & (steps < 30 + count))
    outcome = smooth(
        1.5 * steps, north, "outliers=gate model.fix_std=1 model.acceleration_std=0.05"
    )
    assert outcome.status == 0
    assert ("most fixes are left out at the times 30 to 34" in outcome.err) == warns
    assert ("most fixes" in outcome.err) == warns
