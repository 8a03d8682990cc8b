"""Chunks, GPUs and a device without float64, with stand-ins where there is none."""

import dataclasses

import pytest
import torch

import torchmbf as mbf
from tests.support.single_precision import DEVICE, OnDevice, SinglePrecision
from torchmbf.app.config import build, devices
from torchmbf.app.evaluation import draws, runner, sizing
from torchmbf.app.evaluation.scores import Scores
from torchmbf.data.batch import Batch, to_device
from torchmbf.inference.losses import LOSSES
from torchmbf.metrics import precision
from torchmbf.training import FilterData
from torchmbf.training.tally import tally

GIB = 2**30


@pytest.mark.parametrize("line", ["filter=dbf", "filter=bootstrap_pf smooth=true"])
def test_results_do_not_depend_on_the_chunk_size(command, monkeypatch, line):
    monkeypatch.setattr(draws, "_GROUP", 4)
    monkeypatch.setattr("torchmbf.app.evaluation.simulation._BLOCK_RUNS", 5)
    sizes, found, timed = [], [], runner.Runner._timed

    def noting(self, batch, first_run):
        sizes.append(len(batch.observations))
        return timed(self, batch, first_run)

    monkeypatch.setattr(runner.Runner, "_timed", noting)
    for chunk in (11, 3):
        monkeypatch.setattr(sizing, "runs_at_once", lambda *_, chunk=chunk: chunk)
        done = command(f"{line} filter.num_particles=30 data.runs=11 data.steps=4 dtype=float64")
        found.append({name: x or 0 for name, x in done.metrics().items() if name != "seconds"})
    assert sizes == [11, 3, 3, 3, 2]
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_a_chunk_fills_a_gpu_and_counts_torchs_cache_as_free(monkeypatch):
    def chunk(free, cached):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free * GIB, 80 * GIB))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: (cached + 1) * GIB)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: GIB)
        filter = mbf.EKF(mbf.models.DampedAgent())
        return sizing.runs_at_once(filter, torch.device("cuda"), 10**7, 300, False, 0)

    assert chunk(8, 0) > 4096
    assert chunk(64, 0) == chunk(1, 63) == pytest.approx(8 * chunk(8, 0), rel=0.05)


@pytest.mark.parametrize(
    ("launcher", "expected"),
    [("", [0, 0, 0]), ("launcher=joblib hydra.launcher.n_jobs=1", [0, 1, 0])],
)
def test_parallel_jobs_take_the_gpus_in_turn(command, monkeypatch, launcher, expected):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    chosen = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "is_faster_on_a_gpu", lambda job: True)
    monkeypatch.setattr(devices, "fault_of", lambda device: None)
    monkeypatch.setattr(
        "torchmbf.app.tasks.dispatch.run", lambda cfg, *_: chosen.append(build.choose_device(cfg))
    )
    command(f"-m seed=0,1,2 {launcher}")
    assert chosen == [torch.device("cuda", index) for index in expected]


def test_float64_is_refused_by_name_on_a_device_without_it(command, monkeypatch):
    monkeypatch.setattr(build, "choose_device", lambda _: torch.device("mps"))
    assert "mps lacks; use dtype=float32 or device=cpu" in command("dtype=float64").err


def test_scores_and_losses_put_no_float64_on_a_device_without_it(monkeypatch):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {DEVICE.type})
    model = mbf.models.DampedAgent()
    runs = model.simulate(3, 4, generator=torch.Generator().manual_seed(0))
    out = mbf.EKF(model)(runs.observations, keep=["cov", "nis"])
    times = 1.7e9 + torch.arange(4, dtype=torch.float64).expand(3, 4)
    recorded = Batch(runs.observations.double(), runs.states.double(), times)

    def figures(batch, out):
        scores = Scores(model, 25.0, diagnostics=True)
        scores.add(batch, out)
        sums = [tally(out, loss(out, batch, model), batch, model) for loss in LOSSES.values()]
        return [*scores.values().values(), *torch.cat(sums).tolist()]

    with SinglePrecision():
        batch = FilterData(recorded).transfer_batch_to_device(recorded, DEVICE, 0)
        assert isinstance(batch.observations, OnDevice)
        assert to_device(recorded, DEVICE).times.equal(times)
        moved = {name: OnDevice(x) for name, x in vars(out).items() if isinstance(x, torch.Tensor)}
        found = figures(batch, dataclasses.replace(out, **moved))
    assert found == pytest.approx(figures(recorded, out), rel=1e-4)
