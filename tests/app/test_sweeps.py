import json
import os
import subprocess
import sys

import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchmbf.app.plots import comparisons
from torchmbf.app.tasks import evaluate

TINY = "data.runs=4 data.steps=3"

# A model that notes each process that builds it, and on request dies as if killed.
WITNESS = """
import os, signal, torch, torchmbf as mbf

def agent(spring):
    with open("built.txt", "a") as file:
        print(spring, os.getpid(), torch.get_num_threads(), file=file)
    if os.environ.get("DIE_AT") == str(spring):
        os.kill(os.getpid(), signal.SIGKILL)
    return mbf.models.DampedAgent(spring=spring)
"""
WITNESSED = (
    f"--config-dir mine -m model=witness model.spring=1,2 filter=rbpf {TINY} diagnostics=false"
)


@pytest.fixture
def built(tmp_path):
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/model/witness.yaml").write_text("_target_: witness.agent\nspring: 1\n")
    (tmp_path / "witness.py").write_text(WITNESS)
    return lambda: [line.split() for line in (tmp_path / "built.txt").read_text().splitlines()]


def apart(line, folder, **environment):
    words = [sys.executable, "-m", "torchmbf.app.main", *line.split(), "hydra.sweep.dir=out"]
    options = {"cwd": folder, "env": os.environ | environment, "text": True}
    return subprocess.run(words, capture_output=True, check=False, **options)


def without_times(rows):
    return [{name: cell for name, cell in row.items() if name != "seconds"} for row in rows]


def test_every_filter_sees_the_same_data(command):
    done = command(f"-m filter=ekf,ukf model=linear dtype=float64 filter.num_particles=5 {TINY}")
    ekf, ukf = done.rows()
    assert (ekf["filter"], ukf["filter"]) == ("ekf", "ukf")
    assert float(ekf["rmse"]) == pytest.approx(float(ukf["rmse"]), rel=1e-9)
    assert float(ekf["rmse"]) == done.metrics("filter=ekf")["rmse"]
    assert any(line.split()[:2] == ["filter", "rmse"] for line in done.out.splitlines())


def test_jobs_reuse_runs_and_bounds_only_where_they_are_the_same(command, monkeypatch):
    calls, bounds = [], evaluate._bounds
    monkeypatch.setattr(evaluate, "_bounds", lambda *given: calls.append(1) or bounds(*given))
    done = command(f"-m model.spring=1,2 filter=ekf,ukf {TINY}")
    assert len(calls) == 2
    alone = command(f"model.spring=2 filter=ukf {TINY}", "alone").metrics()
    assert float(done.rows()[-1]["rmse"]) == alone["rmse"]


def test_a_key_that_the_default_filter_lacks_reaches_the_swept_ones(command):
    done = command(f"-m filter=dbf,sdbf filter.iterations=2 {TINY}")
    assert done.metrics("filter=dbf")["flops"] == pytest.approx(42912)


def test_a_failed_job_loses_no_other_and_fails_the_sweep(command):
    done = command(f"-m model=volatility filter=ekf,bootstrap_pf {TINY}")
    failed, finished = done.rows()
    assert done.status == 1
    assert "error: filter=ekf: EKF learns of the state only" in done.err
    assert "likelihood" in failed["error"]
    assert (failed["rmse"], finished["error"]) == ("", "")
    assert float(finished["rmse"]) > 0
    assert "Traceback" in (done.folder / "filter=ekf/error.txt").read_text()


@pytest.mark.exhaustive
def test_a_killed_sweep_resumes_and_a_changed_one_starts_again(command, built, tmp_path):
    assert apart(WITNESSED, tmp_path, DIE_AT="2").returncode == -9
    done = command(WITNESSED)
    assert [spring for spring, *_ in built()] == ["1", "2", "2"]
    assert [row["error"] for row in done.rows()] == ["", ""]
    only_one = WITNESSED.replace("1,2", "choice(1)")
    assert len(command(only_one).rows()) == 1
    assert len(built()) == 3
    command(f"{only_one} seed=1")
    (tmp_path / "witness.py").write_text(WITNESS + "# edited\n")
    command(f"{only_one} seed=1")
    assert len(built()) == 5
    assert len(list((done.folder / "model.spring=1").glob("events*"))) == 1


def test_a_missing_launcher_names_its_extra(command, monkeypatch):
    Plugins.instance()  # Installed launchers register themselves here.
    store = ConfigStore.instance().repo["hydra"]["launcher"]
    monkeypatch.delitem(store, "submitit_slurm.yaml", raising=False)
    assert "extra `slurm`" in command("-m launcher=slurm").err


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.exhaustive
def test_a_launcher_gives_the_serial_table_on_one_thread_each(
    command, built, launcher, monkeypatch
):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.removesuffix('_local')}_launcher")
    serial = command(WITNESSED, "serial")
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(variable, "2")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    parallel = command(f"{WITNESSED} launcher={launcher}")
    assert parallel.status == 0, parallel.err
    assert without_times(parallel.rows()) == without_times(serial.rows())
    assert [threads for _, pid, threads in built() if pid != str(os.getpid())] == ["1", "1"]


@pytest.mark.parametrize(
    ("experiment", "narrowed", "column"),
    [
        ("paper_rmse", "filter=ekf,dbf filter.num_particles=10", "rmse_linear_se"),
        ("paper_cost", "filter=rbpf,rbpf_bank filter.num_particles=10", "seconds_high"),
        ("paper_divergence", "filter=rbpf_independent,mbfa model.num_targets=2", "divergence_high"),
        ("robustness", "filter=ekf,mpf,adaptive_dbf scenario=terrain", "nees_kept"),
    ],
)
def test_an_experiment_ends_in_a_table_and_a_figure(
    command, monkeypatch, experiment, narrowed, column
):
    figures, charts = [], comparisons.charts
    monkeypatch.setattr(comparisons, "charts", lambda *given: figures.extend(charts(*given)))
    done = command(f"-m experiment={experiment} {narrowed} {TINY} divergence_threshold=1e4")
    assert done.status == 0, done.err
    assert [float(row[column]) > 0 for row in done.rows()] == [True, True]
    (axes,) = figures[0][1].axes
    for bars in axes.containers:
        (((_, low), (_, high)),) = bars.lines[2][0].get_segments()
        assert low < high
    assert len(axes.texts if experiment == "robustness" else axes.containers) == 2


def test_the_robustness_experiment_covers_its_scenarios(command, monkeypatch):
    jobs = []

    def note(cfg, folder, cache):
        model = (HydraConfig.get().runtime.choices.model, cfg.model.get("num_targets"))
        jobs.append(
            (*model, cfg.model.get("position_std"), cfg.filter.num_particles, cfg.data.runs)
        )
        (folder / "metrics.json").write_text(json.dumps({"seconds": 1.0}))

    monkeypatch.setattr(evaluate, "run", note)
    done = command("experiment=robustness experiment.size=full filter=dbf", pictures=True)
    assert jobs == [
        ("agent", None, None, 100, 500),
        ("terrain", None, 150, 2000, 500),
        ("sensor_network", 5, 1, 500, 500),
        ("sensor_network", 3, 60, 500, 500),
        ("mixed_growth", None, None, 300, 500),
        ("fleet", None, 150, 5000, 500),
        ("acoustic", None, 10, 500, 500),
    ]
    assert (done.folder / "summary.png").exists()
    assert EventAccumulator(str(done.folder / "summary")).Reload().Tags()["images"] == [
        "comparison",
        "1 RMSE and time/Compared time",
    ]
