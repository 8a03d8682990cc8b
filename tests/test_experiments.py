"""Every study runs, at a tiny size and on made-up data."""

import runpy
import sys
from multiprocessing.pool import ThreadPool
from pathlib import Path

import pytest
import torch

from tests.support.filters import some
from torchmbf.models import RssTracking

FOLDER = Path(__file__).parents[1] / "experiments"
# Each script's arguments, and the start of one of the last two lines that it prints.
STUDIES = {
    "flags.py": ("--runs 2 --steps 2 --particles 8", "AdaptiveDBF"),
    "fleets.py": ("flock patchy --runs 2 --steps 2 --particles 8", "patchy   AdaptiveMBF"),
    "learning/agent.py": ("--runs 5 --steps 2 --epochs 1 --particles 8", "DBF: spring"),
    "learning/coverage.py": ("--logs 1 --steps 8", "position_noise"),
    "learning/gradient_estimators.py": ("--repeats 100 --steps 2", "RBPF | 500 | none"),
    "learning/labyrinth.py": (". --choices 1 --epochs 1", "fitted"),
    "learning/labyrinth_in_c.py": (". --epochs 1 --types float64", "C: RMSE"),
    "learning/neural_drag.py": ("--runs 5 --steps 2 --test-steps 2 --epochs 1", "gap closed"),
    "learning/nile.py": (". --epochs 1", "process_cov"),
    "learning/posteriors.py": ("influenza flu.csv --particles 2 --epochs 1", "fitted"),
    "learning/real_tracks.py": (". --routes along --epochs 1", "chosen by training error"),
    "lorenz96.py": ("--runs 2 --steps 2 --sizes 8", "LETKF, 40 states"),
    "lost_tracks.py": ("summary.csv lost.png", "wrote lost.png"),
    "manoeuvres.py": ("--runs 5 --steps 2", "and once that is learned"),
    "other_models.py": ("2 --steps 2", "rough terrain  AdaptiveDBF"),
    "smartloc.py": ("car --epochs 1", "fit of the readings and motion"),
    "table_scaling.py": ("--rows 24", "wide.parquet"),
    "tracking/mot17.py": (". --folds video video/. --epochs 1", "6 | "),
    "tracking/points.py": ("--runs 1 --steps 3 --epochs 1 --picture tracks.png", "identities"),
}


def write_table(name, header, rows):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


@pytest.fixture
def data_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("nile.csv", "year,volume", [(1871, 1100), (1872, 1200), (1873, 950)])
    write_table("flu.csv", "day,B", [(1, 1), (2, 3)])

    places = [[0.0, 0.0], [8.0, 0.0], [0.0, 8.0]]
    write_table(
        "receivers.csv", "sensor,x,y", [[n, *x] for n, x in zip("abc", places, strict=True)]
    )
    write_table("anchors.csv", "anchor,x,y", [("a", 0, 0), ("b", 3, 3)])
    write_table("ranges.csv", "time,anchor,range", [(t, "ab"[t % 2], 2) for t in range(4)])
    write_table("odometry.csv", "time,speed,yaw_rate", [(t, 0.1, 0) for t in range(4)])
    write_table("truth.csv", "time,x,y", [(t, 1.6, 2.2) for t in range(4)])
    tracks = [f"straight_0{number}" for number in (1, 3, 4, 5)]
    tracks += [f"rectangular_{kind}_rotation" for kind in ("with", "without")]
    runs = RssTracking(places).simulate(6, 3, generator=torch.Generator().manual_seed(0))
    for name, run in zip(
        tracks, torch.cat([runs.observations, runs.states[..., 2:]], 2), strict=True
    ):
        rows = [[step, *row] for step, row in enumerate(run.tolist())]
        write_table(f"{name}.csv", "time,a,b,c,true_x,true_y", rows)

    header = "time,pseudorange,satellite_x,satellite_y,satellite_z,variance,elevation,cn0,system"
    sky = [(0, 0, 1), (0, 1e4, 4), (1, -1e4, 1)]
    rows = [(t, 2e7 - 136_940, 2.64e7, y, 0, 25, 60, 45, system) for t, y, system in sky]
    Path("car").mkdir()
    write_table("car/pseudoranges.csv", header, rows)
    write_table("car/odometry.csv", "time,speed,yaw_rate", [(0, 1, 0), (1, 1, 0)])
    write_table("car/truth.csv", "time,x,y,z", [(0, 6.4e6, 0, 0), (1, 6.4e6, 0, 1)])

    boxes = "".join(f"{frame},1,{frame},20,30,80,1,1,1\n" for frame in range(1, 13))
    for part in ("det", "gt"):
        Path("video", part).mkdir(parents=True)
        Path("video", part, f"{part}.txt").write_text(boxes)

    scenarios, filters = ("terrain", "five_targets", "vague_prior"), ("ekf", "rbpf", "adaptive_dbf")
    jobs = [(scenario, filter, 0.25, 4) for scenario in scenarios for filter in filters]
    write_table("summary.csv", "scenario,filter,divergence,runs", jobs)


def test_the_manual_shows_the_car_as_it_is():
    script = (FOLDER / "smartloc.py").read_text("utf-8")
    model = script[script.index("class Car(") : script.index("\n\nclass CanyonCar")]
    assert model in (FOLDER.parent / "docs" / "satellites.md").read_text("utf-8")


def test_every_script_is_listed():
    scripts = [path for path in FOLDER.rglob("*.py") if "__main__" in path.read_text("utf-8")]
    names = {path.relative_to(FOLDER).as_posix() for path in scripts}
    assert {name for name in names if not name.startswith("benchmark/")} == set(STUDIES)


@pytest.mark.filterwarnings("ignore::torchmbf.FilterWarning")
@pytest.mark.usefixtures("data_files")
@pytest.mark.parametrize(
    "name",
    some(STUDIES, ["learning/coverage.py", "learning/posteriors.py", "learning/real_tracks.py"]),
)
def test_a_study_runs_to_its_end(name, monkeypatch, capsys):
    words, ending = STUDIES[name]
    monkeypatch.syspath_prepend((FOLDER / name).parent)
    monkeypatch.setattr(sys, "argv", [name, *words.split()])
    # Threads stand in for fresh processes, each of which would import torch.
    monkeypatch.setattr("multiprocessing.context.SpawnContext.Pool", ThreadPool)
    runpy.run_path(str(FOLDER / name), run_name="__main__")
    printed = capsys.readouterr().out
    assert any(line.startswith(ending) for line in printed.splitlines()[-2:])
    assert "nan" not in printed.split()
