import inspect
import math
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.utils import get_object
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchmbf as mbf
from tests.support.host import process_state
from torchmbf.app.config import build
from torchmbf.app.evaluation import runner, sizing
from torchmbf.app.main import main

TINY = "data.runs=4 data.steps=5"


def options(group):
    return sorted(
        path.name.removesuffix(".yaml") for path in (files("torchmbf.conf") / group).iterdir()
    )


def config(*overrides):
    with initialize_config_module("torchmbf.conf", version_base="1.3"):
        return compose("config", list(overrides))


def plain(value):
    return [plain(item) for item in value] if isinstance(value, tuple) else value


@pytest.mark.parametrize(
    ("group", "option"),
    [(g, name) for g in ("model", "filter", "outliers") for name in options(g) if name != "none"],
)
def test_every_constructor_argument_is_a_key_with_its_default(group, option):
    variants = {"rbpf_bank": ["share_covariance"], "rbpf_independent": ["independent_noise"]}
    variants["brief_gate"] = ["threshold", "patience"]
    variants["enkf"] = ["num_members", "inflation"]
    variants["letkf"] = [*variants["enkf"], "radius"]
    cfg = config(f"{group}={option}")
    nodes = [cfg[group], *([cfg.filter.resampler] if "resampler" in cfg[group] else [])]
    for node in nodes:
        for name, parameter in inspect.signature(get_object(node._target_)).parameters.items():
            # These come from other groups, or from files.
            if name not in ("model", "resampler", "outliers", "sensors", "landmarks", "frame_rate"):
                assert (node[name] == plain(parameter.default)) != (
                    name in variants.get(option, ())
                )
    if group == "filter":
        model = mbf.models.Lorenz96() if option == "letkf" else mbf.models.DampedAgent()
        assert isinstance(build.build_filter(cfg, model), mbf.Filter)


def test_keys_reach_the_model_and_the_filter():
    cfg = config(
        "dtype=float64", "model.drag=0.1", "filter=dbf", "filter.resampler.scheme=residual"
    )
    filter = build.build_filter(cfg, build.build_model(cfg))
    assert filter.model.drag.item() == 0.1  # exactly, so it never passed through float32
    assert filter.nodes["particle"].resampler.scheme == "residual"


def test_a_run_leaves_numbers_pictures_and_events(command):
    done = command("data.runs=8 data.steps=6 filter.num_particles=20", pictures=True)
    values = done.metrics()
    assert values["rmse"] == pytest.approx(
        math.hypot(values["rmse_linear"], values["rmse_nonlinear"])
    )
    assert "adaptive_dbf on agent: 8 runs of 6 steps" in done.out
    assert done.err == ""
    events = EventAccumulator(str(done.folder)).Reload()
    assert events.Scalars("main/rmse")[0].value == pytest.approx(values["rmse"])
    curve = [event.value for event in events.Scalars("step/rmse")]
    assert np.sqrt(np.mean(np.square(curve))) == pytest.approx(values["rmse"])
    followed = {
        "rmse_nonlinear_bound (m per s)",
        "nees",
        "nis",
        "coverage",
        "ess",
        "particle_share",
    }
    assert {f"step/{name}" for name in followed} <= set(events.Tags()["scalars"])
    for name in ("estimate", "rmse", "consistency"):
        assert name in events.Tags()["images"]
        assert imread(done.folder / f"{name}.png").std() > 0.01
    start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(start).hparams
    assert sorted(settings)[:2] == ["RMSE", "Time (s)"]
    assert settings["RMSE"].number_value == pytest.approx(values["rmse_position"])
    assert sorted(events.Tags()["scalars"])[:2] == [
        "1 RMSE and time/RMSE",
        "1 RMSE and time/Time (s)",
    ]
    cards = [events.Images(tag)[0] for tag in events.Tags()["images"]]
    assert {(card.width, card.height) for card in cards} == {(350, 212)}
    assert settings["filter"].string_value == "adaptive_dbf"
    assert settings["filter.num_particles"].number_value == 20


def test_chunked_metrics_of_a_kalman_filter_are_those_of_theory(command, monkeypatch):
    monkeypatch.setattr(sizing, "_CPU_CHUNK", 500_000)
    # One step of x ~ N(0, I), y = x₀ + N(0, 1): the errors have variances 1/2 and 1.
    values = command("model=linear filter=ekf data.runs=9000 data.steps=1").metrics()
    assert values["rmse_nonlinear"] == pytest.approx(0.5**0.5, rel=0.03)
    assert values["rmse_linear"] == pytest.approx(1, rel=0.03)
    assert values["rmse_linear_se"] == pytest.approx((2 * 9000) ** -0.5, rel=0.1)
    assert values["mean_error_nonlinear"] == pytest.approx(math.pi**-0.5, rel=0.03)
    assert values["log_likelihood"] == pytest.approx(-math.log(4 * math.pi * math.e) / 2, abs=0.03)
    assert (values["nees"], values["nis"]) == pytest.approx((1, 1), rel=0.05)
    assert values["coverage"] == pytest.approx(0.95, abs=0.01)


def test_a_seed_fixes_the_result(command):
    errors = [command(f"{TINY} filter=rbpf seed={seed}").metrics()["rmse"] for seed in (1, 1, 2)]
    assert errors[0] == errors[1] != errors[2]


def test_nothing_compiles_while_the_clock_runs(command, monkeypatch):
    events, compile, timed = [], mbf.Filter.compile, runner.Runner._timed

    def backend(graph, inputs):
        events.append("compile")
        return graph

    monkeypatch.setattr(mbf.Filter, "compile", lambda self: compile(self, backend=backend))
    monkeypatch.setattr(runner.Runner, "_timed", lambda *x: events.append("time") or timed(*x))
    command("model=volatility filter=bootstrap_pf data.runs=3 data.steps=9 compile=true").metrics()
    assert (events[0], events[-1]) == ("compile", "time")


def test_smoothing_lowers_the_error(command):
    line = "model=linear filter=ekf data.runs=200 data.steps=15 smooth="
    assert (
        command(line + "true").metrics()["rmse"] < 0.8 * command(line + "false").metrics()["rmse"]
    )


def test_a_likelihood_of_its_own_has_no_nis_and_no_bound(command):
    done = command(f"{TINY} model=volatility filter=bootstrap_pf")
    assert "nis" not in done.metrics()
    assert "no bound is drawn" in done.err


def test_collapsed_particles_are_reported_as_infinite_nees(command):
    values = command(f"{TINY} filter=bootstrap_pf filter.num_particles=1").metrics()
    assert (values["nees"], values["nees_infinite"], values["coverage"]) == (None, 1, 0)


def test_a_height_map_comes_from_a_file(tmp_path):
    heights = np.array([[0.0, 10.0], [20.5, 30.0]])
    np.save(tmp_path / "map.npy", heights)
    (tmp_path / "map.csv").write_text("0;10\n20,5;30\n", encoding="utf-8-sig")
    (tmp_path / "map.txt").write_text("0 10\n20.5 30\n")
    for name in ("map.npy", "map.csv", "map.txt"):
        cfg = config(
            "model=terrain", f"model.height_map={tmp_path / name}", "model.extent=[0,1,0,1]"
        )
        assert build.build_model(cfg).height_map.tolist() == heights.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter=dfb", "no filter=dfb; choose from adaptive_dbf"),
        ("filter.particles=3", "no key filter.particles"),
        ("filter=ekf,dbf", "add -m"),
        ("task=train", "task must be one of"),
        ("model=rss", "model.sensors is required"),
        ("data=table data.path=absent.csv", "absent.csv"),
        ("model=terrain model.height_map=absent.npy", "absent.npy"),
        ("model.spring=stiff", "model.spring must be a number"),
        ("filter.resampler.scheme=best", "scheme must be one of"),
        ("data.runs=0", "data.runs must be"),
        ("smooth=no", "smooth must be true or false"),
        ("device=gpu", "device=gpu is not available"),
        ("-m experiment=paper_rmse experiment.size=huge", "quick or full"),
        ("filter.num_particles=10000000000000", "MiB are available; lower filter.num_particles"),
        ("data.steps=10000000000000", "MiB are available; lower data."),
    ],
)
def test_a_mistake_gets_one_line(command, line, message):
    done = command(line)
    assert done.status == 1
    assert len(done.err.splitlines()) == 1
    assert message in done.err
    assert not (done.folder / "metrics.json").exists()


def test_short_memory_makes_smaller_chunks_and_the_same_answer(command, monkeypatch):
    line = "filter=ekf data.runs=40 data.steps=5"
    whole = command(line).metrics()
    monkeypatch.setattr(sizing, "available_memory", lambda: sizing._RESERVE + 250_000)
    done = command(line)
    assert "memory is short" in done.err
    assert done.metrics() == pytest.approx(whole | {"seconds": done.metrics()["seconds"]}, rel=1e-4)


def test_chunks_are_halved_when_an_allocation_fails(command, monkeypatch):
    line, call = "filter=ekf data.runs=9 data.steps=5", runner.Runner._call
    whole = command(line).metrics()

    def greedy(self, batch, first_run):
        torch.empty(2**60 if len(batch.observations) > 2 else 1, dtype=torch.uint8)
        return call(self, batch, first_run)

    monkeypatch.setattr(runner.Runner, "_call", greedy)
    done = command(line)
    assert "filtered 2 at a time" in done.err
    assert done.metrics()["rmse"] == pytest.approx(whole["rmse"])


USERS_MODEL = """
import torch
import torchmbf as mbf

class Turning(mbf.Model):
    def __init__(self, rate, limit=None):
        noise = 0.01 * torch.eye(1)
        super().__init__([3.0], noise, noise, noise, state_angles=[0], observation_angles=[0])
        self.rate, self.limit = rate, limit

    def transition(self, x, step):
        return x + self.rate

    def observe(self, x, step):
        return x if self.limit is None else x + 0 * (self.limit - x).sqrt()
"""


def install_model(tmp_path, place, module):
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/model/turning.yaml").write_text(f"_target_: {module}.Turning\nrate: 0.1\n")
    (tmp_path / place / f"{module}.py").write_text(USERS_MODEL)
    return "--config-dir mine model=turning filter=ekf data.runs=200"


@pytest.mark.parametrize(("place", "module"), [(".", "in_folder"), ("mine", "beside_config")])
def test_the_users_model_runs_from_one_yaml_file(command, tmp_path, place, module):
    line = install_model(tmp_path, place, module)
    # The steady variance is 0.01·(√5 − 1)/2, though the angle passes π.
    assert command(f"{line} data.steps=10").metrics()["rmse"] == pytest.approx(0.078, rel=0.06)
    assert f"({module}.py, line 12)" in command(f"{line} model.rate=fast").err


def test_failed_runs_are_counted_and_spoil_nothing(command, tmp_path):
    line = install_model(tmp_path, ".", "fragile").removesuffix(" data.runs=200")
    (tmp_path / "runs.csv").write_text("run,y,true_x0\n" + "a,3,3\n" * 2 + "b,3.1,3\n" * 2)
    done = command(f"{line} +model.limit=3.02 model.rate=0 data=table data.path=runs.csv")
    values = done.metrics()
    assert (values["failed_runs"], values["divergence"], values["rmse"]) == (1, 0.5, 0)
    assert done.err.count("warning: EKF: 1 of 2 runs failed") == 1


def test_help_lists_tasks_and_groups_without_loading_torch(tmp_path):
    line = [sys.executable, "-X", "importtime", "-m", "torchmbf.app.main", "--help"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "task=fit" in done.stdout
    assert "experiment: learned_lorenz, paper_cost" in done.stdout
    imported = {entry.rpartition("|")[2].strip() for entry in done.stderr.splitlines()}
    assert "hydra" in imported
    assert "torch" not in imported


@pytest.mark.parametrize("line", ["", "-m", "task=validate"])
def test_the_position_error_is_shown_before_the_error_of_the_whole_state(command, line):
    words = command(f"{line} filter=ekf {TINY} diagnostics=false").out.split()
    assert words.index("rmse_position") < words.index("rmse")


@pytest.mark.parametrize("line", ["", "-m launcher=joblib hydra.launcher.n_jobs=1"])
def test_the_command_leaves_its_process_as_it_was(command, line):
    line = f"{line} filter=ekf {TINY} diagnostics=false"
    command(line)  # Imports may add warning filters.
    torch.manual_seed(5)
    before = process_state()
    assert command(line, "again", pictures="-m" not in line).status == 0
    assert process_state() == before


def test_folders_are_numbered_so_that_tensorboard_shows_what_differs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchmbf.app.tasks.dispatch.run", lambda *_: None)
    monkeypatch.setattr("torchmbf.app.reports.summary.write", lambda *_: None)
    (tmp_path / "logs/9_copied_here").mkdir(parents=True)
    for line in ("filter=ekf", "-m filter=ekf,dbf"):
        monkeypatch.setattr(sys, "argv", ["torchmbf", *line.split()])
        main()
    jobs = {path.parent.relative_to(tmp_path).as_posix() for path in tmp_path.rglob(".hydra")}
    assert jobs == {"logs/10_ekf_agent", "logs/11/filter=ekf", "logs/11/filter=dbf"}
