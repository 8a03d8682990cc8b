import csv
import json
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from torchmbf.app.main import main
from torchmbf.app.plots import canvas


class Outcome(NamedTuple):
    status: int
    out: str
    err: str
    folder: Path

    def metrics(self, job=""):
        assert self.status == 0, self.err
        return json.loads((self.folder / job / "metrics.json").read_text())

    def rows(self, name="summary.csv"):
        with (self.folder / name).open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `torchmbf` in this process, in an empty folder, and without rendering unless asked."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(line, folder="out", pictures=False):
        words = line.split() if isinstance(line, str) else line
        places = [f"hydra.run.dir={folder}", f"hydra.sweep.dir={folder}"]
        status = 0
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["torchmbf", *words, *places])
            if not pictures:
                patch.setattr(canvas, "publish", lambda *_: {})
            try:
                main()
            except SystemExit as stop:
                status = stop.code
        return Outcome(status, *capsys.readouterr(), tmp_path / folder)

    return run
