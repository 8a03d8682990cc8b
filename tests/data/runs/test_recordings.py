"""Columns, runs, long logs, folders and binary formats end up in one batch."""

from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from numpy import nan
from numpy.testing import assert_array_equal

from torchmbf.data import DataError, read_sensors, read_tables

RECORDED = Path(__file__).resolve().parents[4] / "shared" / "data"
needs_recorded = pytest.mark.skipif(not RECORDED.is_dir(), reason=f"{RECORDED} is absent")


def test_runs_are_padded(save):
    path = save("run,time,y,u,true_x\n07,0,1,5,9\n#2,3,2,6,8\n07,1,3,7,\n")
    recordings = read_tables(path, observation_size=1, controls=["u"], state_names=["x"])
    assert recordings.run_names == ("07", "#2")
    assert recordings.lengths.tolist() == [2, 1]
    assert recordings.times.tolist() == [[0, 1], [3, 3]]
    assert recordings.controls.tolist() == [[[5], [7]], [[6], [0]]]
    assert_array_equal(recordings.observations, [[[1], [3]], [[2], [nan]]])
    assert_array_equal(recordings.states, [[[9], [nan]], [[8], [nan]]])
    assert recordings.observations.dtype == torch.float64
    assert recordings.notes == ()


def test_a_missing_control_is_refused(save):
    with pytest.raises(DataError, match=r"row 3, column 'u'.*control"):
        read_tables(save("y,u\n1,2\n3,\n"), observation_size=1, controls=["u"])


def test_valid_range_counts_what_it_removes(save):
    path = save("a,b\n-70,42\n0,-inf\n")
    recordings = read_tables(path, observation_size=2, valid_range=[None, 0])
    assert_array_equal(recordings.observations, [[[-70, nan], [0, nan]]])
    assert "2 readings outside valid_range" in recordings.notes[0]


@pytest.mark.parametrize("bounds", [[1, 0], [1], 5, [nan, 1]])
def test_valid_range_must_be_an_interval(save, bounds):
    with pytest.raises(DataError, match="valid_range must be"):
        read_tables(save("y\n1\n"), observation_size=1, valid_range=bounds)


def test_surplus_columns_need_a_choice(save):
    path = save("year,volume\n1990,7\n1991,8\n")
    with pytest.raises(DataError, match=r"'year', 'volume'.*measurement_columns"):
        read_tables(path, observation_size=1)
    chosen = read_tables(path, observation_size=1, measurement_columns=["volume"])
    timed = read_tables(path, observation_size=1, time_column="year")
    assert chosen.observations.tolist() == timed.observations.tolist() == [[[7], [8]]]
    assert chosen.times is None
    assert "ignored 1 column: 'year'" in chosen.notes[0]
    assert timed.times.tolist() == [[1990, 1991]]


def test_an_index_and_remarks_are_no_measurements(save):
    recordings = read_tables(save(",remarks,y\n0,,5\n1,wet,6\n"), observation_size=1)
    assert recordings.observations.tolist() == [[[5], [6]]]
    assert "ignored 2 columns: 'column 1', 'remarks'" in recordings.notes[0]


def test_dates_under_an_unknown_name_are_not_dropped(save):
    with pytest.raises(DataError, match="time_column"):
        read_tables(save("Von;Bis;y\n01.02.2024;02.02.2024;1\n"), observation_size=1)


def test_one_column_cannot_serve_two_names(save):
    with pytest.raises(DataError, match="two roles"):
        read_tables(save("time,v\n0,1\n"), observation_size=2, observation_names=["v", "V"])


def test_long_log_becomes_wide(save):
    path = save("time,sensor,value,true_x\n1,B,4,\n0,a,1,7\n0,b,2,7\n1,c,9,\n1,b,5,8\n")
    recordings = read_tables(
        path, observation_size=2, observation_names=["b", "a"], state_names=["x"]
    )
    assert_array_equal(recordings.observations, [[[2, 1], [4, nan], [5, nan]]])
    assert recordings.times.tolist() == [[0, 1, 1]]
    assert_array_equal(recordings.states, [[[7], [nan], [8]]])
    assert "ignored 1 row of the sensors 'c'" in recordings.notes[0]


def test_long_log_without_names_sorts_its_sensors(save):
    path = save("time,tag,dbm\n0,s10,1\n0,s2,2\n")
    recordings = read_tables(path, observation_size=2, sensor_column="tag", value_column="dbm")
    assert recordings.observations.tolist() == [[[2, 1]]]


def test_long_log_refuses_two_controls_for_one_step(save):
    path = save("time,sensor,value,u\n0,a,1,5\n0,b,2,6\n")
    with pytest.raises(DataError, match=r"column 'u'.*differs"):
        read_tables(path, observation_size=2, controls=["u"])


def test_folder_is_read_in_order_and_by_name(save, tmp_path):
    save("b,a\n4,3\n", "run10.CSV")
    save("a,b,true_x\n1,2,5\n", "run2.csv")
    save("sensor,x,y\na,0,0\n", "sensors.csv")
    save("Notes", "README.md")
    with pytest.raises(DataError, match=r"sensors\.csv.*exclude"):
        read_tables(tmp_path, observation_size=2)
    recordings = read_tables(tmp_path, observation_size=2, state_names=["x"], exclude=["sens*"])
    assert recordings.run_names == ("run2", "run10")
    assert recordings.observations.tolist() == [[[1, 2]], [[3, 4]]]
    assert_array_equal(recordings.states, [[[5]], [[nan]]])


def test_files_of_one_name_give_distinct_runs(save):
    paths = [save("y\n1\n", "mon/a.csv"), save("run,y\n1,2\n", "tue/a.csv")]
    assert read_tables(paths, observation_size=1).run_names == ("mon/a.csv", "tue/a.csv/1")


def test_wrong_lists_of_files_are_refused(save, tmp_path):
    timed, untimed = save("time,y\n0,1\n", "a.csv"), save("y\n1\n", "b.csv")
    for paths, message in [
        ([timed, untimed], r"b\.csv: no time column"),
        ([timed, timed], "given twice"),
        (tmp_path / "c.csv", "no such file"),
        ([], "no path"),
    ]:
        with pytest.raises(DataError, match=message):
            read_tables(paths, observation_size=1)


def test_parquet_keeps_its_types(tmp_path):
    path = tmp_path / "walk [1].parquet"
    times = [datetime(2024, 1, 1, 0, 0, 0, 1), datetime(2024, 1, 1, 0, 0, 1)]
    frame = pl.DataFrame({"time": times, "a": [1, None], "b": [nan, 2.5], "tags": [[1], [2]]})
    frame.with_columns(pl.col("time").dt.replace_time_zone("Europe/Rome")).write_parquet(path)
    recordings = read_tables(path, observation_size=2, observation_names=["a", "b"])
    assert recordings.times.tolist() == [[0, 0.999999]]
    assert_array_equal(recordings.observations, [[[1, nan], [nan, 2.5]]])


def test_npz_of_columns(tmp_path):
    times = np.array(["2024-01-01T00:00:00", "2024-01-01T00:01:00"], dtype="datetime64[s]")
    np.savez(tmp_path / "a.npz", time=times, y=np.array([1, 2], dtype=">i4"))
    recordings = read_tables(tmp_path / "a.npz", observation_size=1)
    assert recordings.times.tolist() == [[0, 60]]
    assert recordings.observations.tolist() == [[[1], [2]]]


def test_npz_of_a_batch(tmp_path):
    path, values = tmp_path / "a.npz", np.arange(8.0).reshape(2, 2, 2)
    np.savez(path, observations=values, states=-values, times=[0, 0.5], lengths=[1, 2])
    recordings = read_tables(path, observation_size=2, state_names=["x", "y"])
    values[0, 1] = nan
    assert_array_equal(recordings.observations, values)
    assert_array_equal(recordings.states, -values)
    assert recordings.times.tolist() == [[0, 0], [0, 0.5]]
    with pytest.raises(DataError, match=r"'observations' is \[2, 2, 2\], not \[2, 2, 3\]"):
        read_tables(path, observation_size=3)


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.array([1.0, 2.0], dtype=object))
    with pytest.raises(DataError, match="pickles are never loaded"):
        read_tables(tmp_path / "a.npz", observation_size=1)


@pytest.mark.parametrize("name", ["a.npz", "a.parquet"])
def test_damaged_binary_files_are_refused(save, name):
    with pytest.raises(DataError, match="not a readable"):
        read_tables(save("y\n1\n", name), observation_size=1)


@needs_recorded
def test_recorded_tracks_agree_with_numpy():
    names, positions = read_sensors(RECORDED / "ble" / "receivers.csv")
    recordings = read_tables(
        RECORDED / "ble",
        observation_size=12,
        observation_names=names,
        state_names=["x", "y"],
        exclude=["receivers.csv"],
    )
    assert positions.shape == (12, 3)
    assert len(recordings.sources) == 6
    for run, path in enumerate(recordings.sources):
        parts = recordings.times[run, :, None], recordings.observations[run], recordings.states[run]
        table = torch.cat(parts, dim=-1)[: recordings.lengths[run]]
        assert_array_equal(table, np.genfromtxt(path, delimiter=",", skip_header=1))


@needs_recorded
def test_recorded_nile_agrees_with_numpy():
    path = RECORDED / "nile" / "nile.csv"
    recordings = read_tables(path, observation_size=1, time_column="year")
    table = torch.stack([recordings.times[0], recordings.observations[0, :, 0]], dim=-1)
    assert_array_equal(table, np.loadtxt(path, delimiter=",", skiprows=1))
