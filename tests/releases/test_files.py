"""The checkpoints and the command's files that version 0.2 wrote open whole, and come out alike."""

import csv
import json
import shutil

import pytest
import torch

import torchmbf as mbf
from tests.app.conftest import command  # noqa: F401 (a fixture)
from tests.releases.stored import RELEASES, assert_holds, built, stored
from torchmbf.app.reports import metrics_file
from torchmbf.training import fit, load_checkpoint

FOLDER = RELEASES["0.2"]
each_optimizer = pytest.mark.parametrize("optimizer", ["adam", "bfgs"])
each_command = pytest.mark.parametrize("name", ["filtered", "smoothed", "track", "simulated"])


@each_optimizer
def test_a_checkpoint_gives_the_models_values_the_filters_and_the_outlier_rule(optimizer):
    case = stored("0.2")["fits"][optimizer]
    chosen = built(case)
    start = chosen.model.learned() | chosen.learned()
    assert not any(torch.allclose(start[name], value) for name, value in case["values"].items())
    load_checkpoint(FOLDER / f"{optimizer}_best.ckpt", chosen)
    torch.testing.assert_close(chosen.model.learned() | chosen.learned(), case["values"])
    assert (type(chosen.outliers), chosen.outliers.threshold) == (mbf.Gate, 3.5)
    assert chosen.outliers.patience == 4
    assert_holds(chosen(case["runs"]["observations"]), case["estimates"])


@each_optimizer
@pytest.mark.filterwarnings("ignore:the fit has not converged")
def test_a_fit_resumes_from_its_last_checkpoint(optimizer):
    case = stored("0.2")["fits"][optimizer]
    chosen, runs, before = built(case), mbf.Simulation(**case["runs"]), case["history"]
    chosen.outliers = mbf.Gate(3.5, 4.0)
    history = fit(chosen, runs, epochs=4, resume=FOLDER / f"{optimizer}_last.ckpt").history
    assert len(history) == len(before) + 2
    for row, wanted in zip(history, before, strict=False):
        assert {key: row[key] for key in wanted} == pytest.approx(wanted, nan_ok=True)
    found = chosen(runs.observations).log_likelihood.sum()
    assert found > case["estimates"]["log_likelihood"].sum()


def alike(value):
    return pytest.approx(value, rel=1e-7, abs=1e-9) if isinstance(value, float) else value


def cells(path):
    def number(text):
        try:
            return float(text)
        except ValueError:
            return text

    with path.open(encoding="utf-8-sig", newline="") as file:
        return [[number(text) for text in row] for row in csv.reader(file)]


@each_command
def test_a_command_writes_the_columns_and_the_numbers_that_it_wrote(command, tmp_path, name):  # noqa: F811
    for table in (FOLDER / "commands").glob("*.csv"):
        shutil.copy(table, tmp_path)
    old = FOLDER / "commands" / name
    done = command((old / "command.txt").read_text())
    found, wanted = done.metrics(), json.loads((old / "metrics.json").read_text())
    assert wanted.keys() <= found.keys()
    assert metrics_file.read(old).keys() == wanted.keys() - {"format_version"}
    numbers = {key: alike(value) for key, value in wanted.items() if not key.startswith("seconds")}
    assert {key: found[key] for key in numbers} == numbers
    for table in old.glob("*.csv"):
        for row, old_row in zip(cells(done.folder / table.name), cells(table), strict=True):
            assert row[: len(old_row)] == [alike(cell) for cell in old_row]
