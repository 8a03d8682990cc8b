"""What the command refuses before any work, and what it marks as not to be compared."""

import re
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmbf as mbf
from torchmbf import app
from torchmbf.app.evaluation import sizing
from torchmbf.app.plots import comparisons

TINY = "data.runs=2 data.steps=3 diagnostics=false"
FIT = "task=fit fit.learn=[spring] filter=bootstrap_pf"


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("fit.learn=[spring] fit.epochs=3", "task=evaluate does not use fit.learn, fit.epochs;"),
        ("task=export fit.loss=log_score", "task=export does not use fit.loss;"),
        ("task=validate fit.loss=log_score fit.clip=1", "task=validate does not use fit.clip;"),
        ("-m filter=ekf,ukf fit.epochs=1,2", "does not use fit.epochs; add task=fit"),
    ],
)
def test_a_fits_keys_are_refused_without_a_fit(command, line, unused):
    done = command(f"{line} {TINY}")
    assert (done.status, unused in done.err) == (1, True)
    assert not list(done.folder.rglob("metrics.json"))


@pytest.mark.parametrize(
    "line",
    [
        "scenario=lorenz_series",
        "task=validate fit.loss=squared_error fit.batch_size=1 fit.devices=1",
        "-m task=evaluate,fit fit.learn=[spring] fit.epochs=1",
        "-m experiment=learned_lorenz scenario=lorenz_series task=evaluate",
    ],
)
def test_those_of_a_config_of_validate_or_of_a_sweep_over_tasks_are_not(command, line):
    done = command(f"{line} filter=ekf {TINY}")
    assert done.status == 0, done.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("filter.num_particles=1000000000", "lower fit.batch_size or filter.num_particles"),
        ("data.runs=100000000000", "lower data.runs or data.steps"),
    ],
)
def test_an_oversized_fit_is_refused_before_its_first_epoch(command, words, message):
    done = command(f"{FIT} {words}")
    assert (done.status, message in done.err, "epoch" in done.out) == (1, True, False)


@pytest.mark.exhaustive
def test_the_keys_that_the_refusal_names_do_help(command, monkeypatch):
    monkeypatch.setattr(sizing, "available_memory", lambda: 30_000)
    line = f"{FIT} filter.num_particles=50 data.runs=4 data.steps=6 fit.epochs=1 compile=false"
    assert "gradient through 4 runs of 6 steps needs" in command(line).err
    assert command(f"{line} fit.batch_size=2 fit.window=3").status == 0


def test_memory_that_runs_out_all_the_same_is_explained(command, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(mbf.BootstrapPF, "forward", exhausted)
    assert "memory ran out; lower fit.batch_size" in command(f"{FIT} {TINY}").err


def test_the_warm_up_swallows_no_warning(command, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-lnothing")
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path / "cache"))
    done = command(f"model=linear filter=ekf compile=true device=cpu {TINY}")
    assert done.status == 0
    assert done.err.count("warning: EKF runs in torch, because") == 1
    assert (done.metrics()["fused"], "torch, on cpu" in done.out) == (0, True)


@pytest.mark.parametrize(
    "task", ["evaluate", pytest.param("validate", marks=pytest.mark.exhaustive)]
)
def test_a_sweep_marks_the_likelihoods_that_count_a_measurement_twice(command, task):
    done = command(f"-m task={task} filter=ekf,dbf,sdbf filter.num_particles=8 {TINY}")
    assert [row["log_likelihood_comparable"] for row in done.rows()] == ["1", "0", "0"]
    table = done.out[done.out.rindex("\nfilter ") :].splitlines()[2:6]
    assert ["*" in line for line in table[:3]] == [False, True, True]
    assert table[3].startswith("* it counts each measurement twice")
    for name, charted in (("ekf", True), ("dbf", False)):
        tags = EventAccumulator(str(done.folder / f"filter={name}")).Reload().Tags()["scalars"]
        assert ("main/log_likelihood" in tags) is charted
        assert ("other/log_likelihood (not comparable)" in tags) is not charted


def test_a_sweep_names_each_jobs_engine_and_marks_the_times_that_are_of_another(command):
    done = command(f"-m model=linear filter=ekf device=cpu compile=true,false {TINY}")
    assert [row["fused"] for row in done.rows()] == ["1", "0"]
    assert re.findall(r" s, (\w+), on cpu", done.out) == ["fused", "torch"]
    table = done.out[done.out.index("\ncompile ") :].splitlines()[2:5]
    assert ["^" in line for line in table[:2]] == [False, True]
    assert table[2].startswith("^ not fused")


@pytest.mark.parametrize(
    "settings", [None, ("a", "b"), ("10", "20")], ids=["bars", "grid", "lines"]
)
@pytest.mark.parametrize("mixed", [True, False])
def test_the_chart_of_time_marks_them_too(settings, mixed):
    rows = [
        {"filter": name, "key": key, "rmse": 1.0, "seconds": seconds, "fused": fused and mixed}
        for name, seconds, fused in (("ekf", 2.0, 0), ("ukf", 1.0, 1))
        for key in settings or [None]
    ]
    charts = dict(comparisons.charts(rows, ["filter", "key"] if settings else ["filter"], None))
    (axes,) = charts["seconds"].axes
    marked = [float(x.get_text()[:-1]) for x in axes.texts if x.get_text().endswith("^")]
    marked += [y for line in axes.lines if line.get_gid() == "ringed" for y in line.get_ydata()]
    assert marked == [2.0] * (len(rows) // 2) * mixed
    titles = {name: figure.texts[0].get_text() for name, figure in charts.items()}
    assert ["not fused" in titles[name] for name in ("seconds", "rmse")] == [mixed, False]


def test_neither_the_command_nor_training_tests_for_a_particular_filter_or_model():
    everything = {name: getattr(part, name) for part in (mbf, mbf.models) for name in part.__all__}
    kinds = {name: kind for name, kind in everything.items() if isinstance(kind, type)}
    particular = {name for name, kind in kinds.items() if issubclass(kind, mbf.Filter | mbf.Model)}
    assert {"IMM", "Network", "GpsTracking"} < particular
    root = Path(app.__file__).parents[1]
    for file in (*root.glob("app/**/*.py"), *root.glob("training/*.py")):
        tests = " ".join(re.findall(r"is(?:instance|subclass)\(.*", file.read_text("utf-8")))
        assert set(re.findall(r"\w+", tests)) & particular <= {"Filter", "Model"}, file
