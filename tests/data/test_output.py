"""Output is whole, safe to open, and never replaces an input."""

import csv

import pytest
import torch

from torchmbf.data import DataError, read_tables, write_estimates
from torchmbf.data.atomic import write_atomically


def estimate(source, target, names=("x",)):
    recordings = read_tables(source, observation_size=1)
    mean = recordings.observations.float().requires_grad_()
    write_estimates(target, recordings, mean, mean.abs() / 2, names)
    with target.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_estimates_keep_the_times_and_leave_out_padding(save, tmp_path):
    source = save("run;time;y\na;1700000000,123456789;0,1\nb;5;-2\nb;-6,50;3\n")
    assert estimate(source, tmp_path / "new" / "estimates.csv") == [
        ["run", "time", "x", "x_std"],
        ["a", "1700000000.123456789", "0.1", "0.05"],
        ["b", "-6.50", "3.0", "1.5"],
        ["b", "5", "-2.0", "1.0"],
    ]


def test_names_stay_text_in_a_spreadsheet(save, tmp_path):
    source = save("run,y\n=1+1,1\n@a,1\n-b,1\n-3,1\na;=2,1\nBüro,1\nBüro,2\n")
    rows = estimate(source, tmp_path / "estimates.csv")[1:]
    assert [row[0] for row in rows] == ["'=1+1", "'@a", "'-b", "-3", "a;'=2", "Büro", "Büro"]
    assert [row[1] for row in rows[-2:]] == ["0", "1"]


def test_an_input_is_not_replaced_even_through_a_link(save, tmp_path):
    source = save("y\n1\n")
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(DataError, match="is an input"):
        estimate(source, tmp_path / "link" / source.name)
    assert source.read_text() == "y\n1\n"


@pytest.mark.parametrize(("names", "message"), [(["x", "y"], r"\[1, 1, 2\]"), (["time"], "twice")])
def test_wrong_state_names_are_refused(save, tmp_path, names, message):
    with pytest.raises(DataError, match=message):
        estimate(save("y\n1\n"), tmp_path / "estimates.csv", names)


def test_an_interrupted_write_leaves_the_old_file(save, tmp_path):
    target = save("old", "metrics.json")

    def interrupted():
        with write_atomically(target) as temporary:
            temporary.write_text("ne")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_finished_write_replaces_the_old_file(save, tmp_path):
    target = save("old", "best.ckpt")
    with write_atomically(target) as temporary:
        torch.save({"step": 3}, temporary)
    assert torch.load(target) == {"step": 3}
    assert list(tmp_path.iterdir()) == [target]


def test_an_impossible_target_is_named(save):
    target = save("a file") / "metrics.json"
    with pytest.raises(DataError, match="cannot be written"), write_atomically(target):
        pass
