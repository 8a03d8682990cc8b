import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*words, **options):
    done = subprocess.run(words, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_wheel_holds_everything_and_runs_outside_the_checkout(tmp_path):
    source, home, work = tmp_path / "source", tmp_path / "env", tmp_path / "work"
    work.mkdir()
    for name in ("torchmbf", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    files = [path.relative_to(source) for path in source.glob("*/**/*") if path.is_file()]
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    expected = {f"torchmbf/{file.as_posix().removeprefix('torchmbf/')}" for file in files}
    assert expected <= set(zipfile.ZipFile(wheel).namelist())

    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    python, command = (Path(paths["scripts"], name) for name in ("python", "torchmbf"))
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    # This lends the dependencies, but not the editable install, whose own .pth file is not read.
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    outside = {"cwd": work, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    place = run(python, "-c", "import torchmbf.conf as c; print(c.__file__)", **outside)
    assert Path(place.strip()).is_relative_to(home)

    study = "-m experiment=paper_rmse filter=dbf filter.num_particles=10 data.runs=4 data.steps=3"
    run(command, *study.split(), **outside)
    (sweep,) = work.glob("logs/*_paper_rmse")
    assert (sweep / "summary.png").exists()
    assert json.loads(next(sweep.glob("*/metrics.json")).read_text())["rmse"] < 1
