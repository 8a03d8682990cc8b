"""What CUDA tensors get unasked. `test_fake_device.py` runs these where there is no GPU."""

import importlib
import sys
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.app.conftest import command  # noqa: F401 (a fixture)
from tests.support.checks import randn, seeded
from tests.support.models import custom
from tests.support.pendulum import Pendulum
from torchmbf import kernels
from torchmbf.app.config import devices
from torchmbf.kernels.cuda import kernel, trial

pytestmark = pytest.mark.cuda
LONG = 0.3 * randn(2, 320, 1)


@pytest.fixture(autouse=True)
def nothing_told_yet():
    kernels.log_once.cache_clear()


@pytest.fixture
def untried(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    trial._objection.cache_clear()
    yield tmp_path
    trial._objection.cache_clear()


def filtered(make, device, observations=LONG):
    chosen = make(Pendulum().double()).to(device)
    out = chosen(observations.to(device), generator=seeded())
    slope = torch.autograd.grad(out.log_likelihood.sum(), chosen.model.gravity)[0]
    assert out.mean.device == slope.device == torch.device(device)
    return chosen.last_engine, (out.mean.cpu(), slope.cpu())


@pytest.mark.parametrize("particles", [0, 32])
def test_a_large_call_is_fused_and_gives_the_cpus_results(particles, caplog):
    def make(model):
        return mbf.BootstrapPF(model, particles) if particles else mbf.EKF(model)

    last = f"cuda:{torch.cuda.device_count() - 1}"
    with kernels.planning(repeats=20):
        engine, found = filtered(make, last, LONG[:, :16])
    assert (engine, caplog.text) == ("fused", "")
    torch.testing.assert_close(found, filtered(make, "cpu", LONG[:, :16])[1])


def test_a_small_call_is_not():
    assert filtered(mbf.EKF, "cuda:0", LONG[:, :16])[0] == "torch"


@torch.no_grad()
def test_smoothing_simulating_and_the_bound_are_fused_too(caplog, monkeypatch):
    launches, launch = [], kernel.Variant._launch
    monkeypatch.setattr(kernel.Variant, "_launch", lambda *x: launches.append(launch(*x)))
    results = []
    for device in ("cpu", "cuda"):
        model, counts = Pendulum().double().to(device), []
        with kernels.planning(repeats=20):
            states, observations = model.simulate(3, 128, generator=seeded())[:2]
            counts.append(len(launches))
            mean = mbf.EKF(model).smooth(observations).mean
            counts.append(len(launches))
            bound = mbf.metrics.cramer_rao_bound(model, states)
        results.append((mean.cpu(), bound.cpu()))
    assert 0 < counts[0] < counts[1] < len(launches)
    assert not caplog.text
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_stream_gives_the_cpus_results(compiled, monkeypatch):
    monkeypatch.setattr("torchmbf.execution.engine.find_spec", lambda name: None)  # No Triton.
    means = []
    for device in ("cpu", "cuda"):
        chosen = mbf.EKF(Pendulum().double()).to(device)
        stream = (chosen.compile() if compiled and device == "cuda" else chosen).stream()
        for reading in LONG[0, :4].tolist():
            stream.update(reading)
            stream.predict()
        means.append(torch.as_tensor(stream.mean).cpu())
    torch.testing.assert_close(*means)


@torch.no_grad()
@pytest.mark.parametrize(("width", "engine"), [(63, "fused"), (64, "torch")])
def test_large_dense_layers_stay_with_cublas(width, engine, caplog):
    sizes = ((1, width), (width, width), (width, 1))
    a, b, c = (0.1 * randn(*size).cuda() for size in sizes)
    moments = [0.5], [1.0], [1.0], [1.0]
    model = custom(lambda x, step: ((x @ a).tanh() @ b).tanh() @ c, lambda x, step: x, *moments)
    chosen = mbf.BootstrapPF(model, 4).cuda()
    with kernels.planning(repeats=20):
        chosen(LONG[:, :16].cuda(), generator=seeded())
    assert chosen.last_engine == engine
    assert ("cuBLAS should be faster for its matrix of 64 by 64" in caplog.text) == (width == 64)


def test_without_memory_for_the_kernel_a_call_runs_in_torch(monkeypatch, caplog):
    def exhausted(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(kernel, "new_array", exhausted)
    with kernels.planning(repeats=20):
        engine, found = filtered(mbf.EKF, "cuda:0", LONG[:, :16])
    assert engine == "torch"
    assert "runs in torch, because the GPU has no memory" in caplog.text
    torch.testing.assert_close(found, filtered(mbf.EKF, "cpu", LONG[:, :16])[1])


@pytest.mark.parametrize(
    ("script", "said", "is_kept"),
    [
        ("import os; os.abort()", "failed their trial on this GPU (status", True),
        ("import time; time.sleep(60)", "did not end within", True),
        (f"raise SystemExit({trial.BUSY})", "could not be tried", False),
    ],
)
def test_a_failed_trial_keeps_unasked_calls_in_torch(
    script, said, is_kept, untried, monkeypatch, caplog
):
    monkeypatch.setattr(trial, "COMMAND", (sys.executable, "-c", script))
    monkeypatch.setattr(trial, "_SECONDS", 1 if "sleep" in script else 60)
    monkeypatch.setattr(kernel.Variant, "_launch", None)
    monkeypatch.chdir(untried)  # Where a core dump would go.
    with kernels.planning(repeats=20):
        assert filtered(mbf.EKF, "cuda:0", LONG[:, :16])[0] == "torch"
    assert said in caplog.text
    trial._objection.cache_clear()
    monkeypatch.setattr(trial, "COMMAND", (sys.executable, "-c", ""))
    assert bool(trial._objection(kernel.find(torch.device("cuda:0")))) == is_kept


def test_the_trial_tries_both_variants_both_ways_and_notices_a_wrong_one(monkeypatch, capsys):
    from torchmbf.kernels import gpu_trial

    seen, execute = set(), kernel.GpuKernel.execute

    def spoiling(self, variant, job):
        seen.add((variant, job.backward))
        done = execute(self, variant, job)
        return done._replace(carry=[x + (variant and job.backward) for x in done.carry])

    monkeypatch.setattr(kernel.GpuKernel, "execute", spoiling)
    with pytest.raises(SystemExit, match="1"):
        gpu_trial.main(torch.device("cuda:0"))
    assert len(seen) == 4
    assert "does not agree with torch" in capsys.readouterr().err


def test_the_command_keeps_a_small_job_on_the_cpu(command):  # noqa: F811
    assert "on cpu" in command("filter=ekf data.runs=4 data.steps=5").out


def test_the_command_fuses_a_job_that_it_takes_to_the_gpu(command, monkeypatch):  # noqa: F811
    line = "filter=ekf data.runs=40 data.steps=320 dtype=float64 diagnostics=false"
    expected = command(f"{line} device=cpu", "cpu").metrics()
    monkeypatch.setattr(devices, "is_faster_on_a_gpu", lambda job: True)
    done = command(line)
    assert "fused, on cuda:0" in done.out, done.err
    assert done.metrics().keys() == expected.keys()
    assert done.metrics()["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=0.05)


def test_the_command_fits_on_the_gpu(command):  # noqa: F811
    line = "task=fit filter=ekf model=linear fit.learn=[process_cov] data.runs=5 data.steps=160"
    done = command(f"{line} fit.epochs=2 fit.optimizer=adam device=cuda")
    assert done.status == 0, done.err
    assert "fused, on cuda:0" in done.out


def test_the_check_times_every_engine(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments/benchmark")
    check = importlib.import_module("gpu_check")
    monkeypatch.setattr(check, "MOST_POINTS", (100, 0))
    assert check.benchmark(check.cases(["BootstrapPF"], [2], [32], []), 3, 1)
    lines = capsys.readouterr().out.splitlines()
    row = lines[2].split(" | ")
    assert row[:3] + row[-2:] == ["BootstrapPF", "2", "32", "block", "cpu"]
    assert all(float(cell) > 0 for cell in row[3:7])
    assert float(row[7]) < 1e-2
    assert lines[4].startswith("Wrong choices: ")
