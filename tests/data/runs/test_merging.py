import math
from pathlib import Path

import pytest
import torch

from torchmbf.data import DataError, read_merged

NAN = math.nan


@pytest.fixture
def merge(tmp_path, monkeypatch):
    """Writes the files, whose rows are separated by spaces, and merges them."""
    monkeypatch.chdir(tmp_path)

    def run(*readings, u=None, truth=None, **options):
        def write(name, text):
            Path(name).write_text(text.replace(" ", "\n") + "\n")
            return name

        if u is not None:
            options = {"controls": ["u"], "control_timing": "until_next"} | options
            options["control_path"] = write("u.csv", u)
        if truth is not None:
            options |= {"truth_path": write("truth.csv", truth), "state_names": ["x", "v", "h"]}
        paths = [write(f"r{i}.csv", text) for i, text in enumerate(readings)]
        names = options.pop("names", ["a"])
        return read_merged(paths, observation_size=len(names), observation_names=names, **options)

    return run


def same(values, expected):
    torch.testing.assert_close(values[0], torch.tensor(expected).double(), equal_nan=True)


def test_no_reading_of_any_file_is_lost(merge):
    run = merge("time,b 0,1 2,2", "time,sensor,value 2,a,4 1,a,3 2,b,5", names=["a", "b"])
    same(run.times, [0, 1, 2, 2])
    same(run.observations, [[NAN, 1], [3, NAN], [4, 2], [NAN, 5]])


@pytest.mark.parametrize(
    ("timing", "moves"), [("until_next", [10, 10, 20, 20]), ("since_previous", [20, 20, 30, 30])]
)
def test_controls_drive_the_interval_that_the_user_says(merge, timing, moves):
    run = merge(
        "time,a 0.5,1 3,99", u="time,u 0,10 2,20 4,30", control_timing=timing, valid_range=(0, 5)
    )
    assert run.time_labels == (("0", "0.5", "2", "3", "4"),)
    assert run.controls[0, :-1, 0].tolist() == moves
    same(run.observations[..., 0], [NAN, 1, NAN, NAN, NAN])


def test_truth_is_interpolated_the_short_way_round_and_never_extended(merge):
    run = merge("time,a 0,1 1.5,1 4,1", truth="time,true_x,h 1,0,3 2,,-2 3,8,0", state_angles=[2])
    same(run.states, [[NAN] * 3, [2, NAN, 0.5 - math.pi], [NAN] * 3])
    assert "no truth for 2 steps" in run.notes[-1]


def test_dates_and_unix_times_share_one_exact_clock(merge):
    run = merge(
        "time,a 2023-11-14T22:13:20.3Z,1 2023-11-14T22:13:20.4Z,2",
        u="time_ms,u 1700000000100,1 1700000000300,2",
    )
    assert run.times.tolist() == [[0, 0.2, 0.3]]
    assert run.time_labels == (("0.0", "0.2", "0.3"),)
    assert run.controls.flatten().tolist() == [1, 2, 2]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"u": "time,u 0,1", "control_timing": None}, "control_timing"),
        ({"u": "time,u 0,1", "control_timing": "before"}, "since_previous"),
        ({"u": "time,w 0,1"}, "no column 'u'"),
        ({"u": "u 1 2"}, "needs a time column"),
        ({"u": "time,u 0,1 1,"}, "missing at time 1"),
        ({"u": "time,u 0,1 0,2"}, "two rows at time 0 differ"),
        ({"u": "time,u 3,1 4,1"}, "3 s before the first"),
        ({"u": "time,u 0,1 1,1", "control_timing": "since_previous"}, "4 s after the last"),
        ({"u": "time,u 1700000000,1"}, "one clock"),
        ({"u": "run,time,u p,0,1 q,0,1"}, "one run at a time"),
        ({"truth": "time,x 7,1 8,1"}, "no truth within"),
        ({"truth": "time,east 0,1"}, "named after a state entry"),
        ({"names": ["a", "b"]}, "no file of readings has 'b'"),
    ],
)
def test_mistakes_are_named(merge, options, cause):
    with pytest.raises(DataError, match=cause):
        merge("time,a 0,1 5,1", **options)
