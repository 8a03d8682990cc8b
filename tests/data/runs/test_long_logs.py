"""Logs with several values and covariates in a row, and each run's start."""

import math

import pytest
import torch

from torchmbf.data import DataError, read_merged, read_starts, read_tables
from torchmbf.models import OdometryRobot

NAN = math.nan
LOG = "time,tag,range,bearing,std\n0,b,5,0.5,0.2\n0,a,4,-1,0.1\n1,c,6,,0.3\n2,a,,,\n2,b,7,2,0.4\n"
OPTIONS = {"sensor_column": "tag", "value_column": ["range", "bearing"]}
READERS = pytest.mark.parametrize("read", [read_tables, read_merged])


def same(tensor, values):
    expected = torch.tensor(values, dtype=torch.float64)
    torch.testing.assert_close(tensor, expected, equal_nan=True, atol=0, rtol=0)


@READERS
@pytest.mark.parametrize(
    "names",
    [
        {"observation_names": ["a_range", "b_range", "a_bearing", "b_bearing"]},
        {"observation_names": ["a_distance", "b_distance", "a_bearing", "b_bearing"]},
        {"measurement_columns": ["a", "b"]},
    ],
)
def test_each_value_goes_to_its_sensors_entry(save, read, names):
    run = read(save(LOG), observation_size=4, covariate_columns=["std"], **names, **OPTIONS)
    same(run.observations[0], [[4, 5, -1, 0.5], [NAN, 7, NAN, 2]])
    same(run.covariates[0, ..., 0], [[0.1, 0.2, 0.1, 0.2], [NAN, 0.4, NAN, 0.4]])


@READERS
def test_slots_are_as_many_as_the_fullest_step_needs(save, read):
    run = read(save(LOG), observation_size=None, slots=True, covariate_columns="std", **OPTIONS)
    same(run.observations[0], [[5, 4, 0.5, -1], [6, NAN, NAN, NAN], [7, NAN, 2, NAN]])
    same(run.covariates[0, :, :2, 0], [[0.2, 0.1], [0.3, NAN], [0.4, NAN]])


@READERS
def test_rows_beyond_the_slots_follow_in_steps_of_their_own(save, read):
    run = read(save(LOG), observation_size=1, slots=True, value_column="range")
    assert run.observations.flatten().tolist() == [5, 4, 6, 7]
    assert run.times.tolist() == [[0, 0, 1, 2]]
    assert any("up to 2 rows share a time" in note for note in run.notes)


def test_files_share_their_slots(save):
    files = [save(LOG), save("time,tag,range,bearing\n0,d,9,3\n", "more.csv")]
    options = {"observation_size": None, "slots": True, **OPTIONS}
    same(read_merged(files, **options).observations[0, 0], [5, 4, 9, 0.5, -1, 3])
    same(read_tables(files, **options).observations[1, 0], [9, NAN, 3, NAN])


def test_a_wide_tables_covariates_are_a_readings_own_or_the_rows(save):
    path = save("a,b,a_std,b_std,gain\n1,,0.1,,7\n2,3,0.2,0.3,8\n")
    run = read_tables(path, observation_size=2, covariate_columns=["std", "gain"])
    same(run.covariates[0], [[[0.1, 7], [NAN, NAN]], [[0.2, 8], [0.3, 8]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariate_columns": ["bearing"]}, "row 4, column 'bearing'.*needs its covariate"),
        ({"covariate_columns": ["variance"]}, "correct covariate_columns"),
        ({"observation_size": 4}, "3 sensors of 2 values each"),
        ({"observation_size": 5, "slots": True}, "each slot takes the 2 values"),
        ({"observation_size": None}, "only with slots"),
        ({"observation_names": list("uvwxyz")}, "correct value_column"),
    ],
)
def test_what_does_not_fit_is_refused(save, options, message):
    with pytest.raises(DataError, match=message):
        read_tables(save(LOG), **{"observation_size": 6} | OPTIONS | options)


@pytest.fixture
def start(save):
    model = OdometryRobot([[0, 0]], ["r"], initial_position=[7, 8], position_std=2, heading_std=1)
    log = save("run,r,true_x,initial_y\np,1,0.5,3\np,2,0.6,\nq,3,1.5,4\n")
    runs = read_tables(
        log, observation_size=1, measurement_columns="r", state_names=["x", "y", "h"]
    )
    return lambda source=log: read_starts(source, runs, model)


def test_a_start_comes_from_the_truth_the_log_or_a_table(start, save):
    assert start("truth").initial_mean.tolist() == [[0.5, 8, 0], [1.5, 8, 0]]
    assert start().initial_mean.tolist() == [[7, 3, 0], [7, 4, 0]]
    assert start().initial_cov is None
    runs = start(save("run,x,heading,x_std\nq,1,2,0.5\np,3,,\n", "starts.csv"))
    assert runs.initial_mean.tolist() == [[3, 8, 0], [1, 8, 2]]
    assert runs.initial_cov.diagonal(dim1=1, dim2=2).tolist() == [[4, 4, 1], [0.25, 4, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run,x\np,1\n", "no start for 'q'"),
        ("x,y\n1,2\n", "needs a column 'run'"),
        ("run,x\np,1\nq,1\np,2\n", "differs from another row"),
        ("run,x,x_std\np,1,-1\nq,1,1\n", "not a standard deviation"),
    ],
)
def test_a_faulty_start_is_refused(start, save, text, message):
    with pytest.raises(DataError, match=message):
        start(save(text, "starts.csv"))
