"""The rules that choose a GPU and its engine, and resampling there. They need no device."""

import importlib
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.app.conftest import command  # noqa: F401 (a fixture)
from tests.filters.test_devices import like_mps  # noqa: F401 (a fixture)
from tests.support.checks import seeded
from tests.support.cooperative import sparse_weights
from torchmbf import kernels
from torchmbf.app.config import build, devices
from torchmbf.messages import schemes
from torchmbf.messages.draws import Draws

GPU = torch.device("cuda", 0)


@pytest.mark.parametrize(
    ("runs", "steps", "points", "fused"),
    [
        (1, 320, 1, True),
        (1, 300, 1, False),
        (1, 16, 250_000, True),
        (31, 16, 250_001, False),
        (32, 16, 250_001, True),
    ],
)
def test_which_calls_are_fused_on_a_gpu(runs, steps, points, fused):
    assert kernels.repays(kernels.Size(runs, steps, points, GPU)) == fused


def test_none_is_while_a_graph_is_captured_or_on_other_gpus(monkeypatch):
    size = kernels.Size(1000, 1000, 100, GPU)
    assert not kernels.repays(size._replace(device=torch.device("mps")))
    with monkeypatch.context() as patch:
        patch.setattr(torch.version, "hip", "7.0")
        assert not kernels.repays(size)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    for capturing in (False, True):
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda x=capturing: x)
        assert kernels.repays(size) != capturing


@pytest.fixture
def choice(command, monkeypatch):  # noqa: F811
    """The device that the command takes on a machine with eight cores and two GPUs."""
    chosen = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(devices, "fault_of", lambda device: None)
    monkeypatch.setattr(
        "torchmbf.app.tasks.dispatch.run", lambda cfg, *_: chosen.append(build.choose_device(cfg))
    )

    def choose(line):
        done = command(line)
        assert done.status == 0, done.err
        return str(chosen.pop()), done.err

    return choose


LARGE = "filter=bootstrap_pf data.runs=10000 filter.num_particles=10000"


@pytest.mark.parametrize(
    ("line", "device"),
    [
        ("seed=0", "cpu"),
        ("filter=ekf data.runs=1 data.steps=100000000", "cpu"),
        (LARGE, "cuda:0"),
        (f"{LARGE} task=export", "cpu"),
        ("filter=bootstrap_pf filter.num_particles=10000", "cpu"),
        ("filter=bootstrap_pf filter.num_particles=10000 task=fit", "cuda:0"),
        ("filter=bootstrap_pf filter.num_particles=30000 compile=false", "cuda:0"),
        ("filter=ekf task=fit fit.devices=2", "cuda:0"),
    ],
)
def test_auto_takes_a_gpu_only_for_a_job_that_should_be_faster_there(line, device, choice):
    assert choice(line)[0] == device


def test_auto_learns_the_size_of_a_recording(choice, monkeypatch, tmp_path):
    jobs = []
    monkeypatch.setattr(devices, "is_faster_on_a_gpu", jobs.append)
    (tmp_path / "y.csv").write_text("run,y0\n" + "a,1\nb,2\n" * 7)
    choice("model=linear data=table data.path=y.csv data.run_column=run filter=ekf")
    assert (jobs[0].runs, jobs[0].steps) == (2, 7)


@pytest.mark.parametrize(("broken", "device"), [({0}, "cuda:1"), ({0, 1}, "cpu")])
def test_auto_passes_over_a_gpu_that_torch_cannot_run_on(broken, device, choice, monkeypatch):
    fault = "no kernel image is available"
    monkeypatch.setattr(devices, "fault_of", lambda gpu: fault if gpu.index in broken else None)
    chosen, said = choice(LARGE)
    assert chosen == device
    assert f"torch cannot run on cuda:0 ({fault})" in said


def test_a_device_is_tried_by_computing_on_it():
    assert devices.fault_of(torch.device("cpu")) is None
    assert devices.fault_of(torch.device("cuda", 99))


def test_the_check_names_wrong_choices(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments/benchmark")
    wrong = importlib.import_module("gpu_check").wrong_choices
    times = {"thread": 6.0, "block": 2.0, "torch": 2.4, "cpu": 3.0}
    assert wrong(times, "torch", "cpu") == []
    assert wrong(times, "thread", "cuda") == [
        "thread takes 3.0 times as long as block",
        "cuda takes 2.0 times as long as cpu",
    ]


def scan_in_a_tree(values):
    """A running sum in float32 as CUB takes it: within threads, across a warp, and across warps."""
    within = values.view(len(values), -1, 32, 4).clone()
    for place in range(1, 4):
        within[..., place] += within[..., place - 1]
    lanes = within[..., -1]
    for apart in (1, 2, 4, 8, 16):
        lanes = lanes + torch.nn.functional.pad(lanes, (apart, -apart))
    warps = torch.cumsum(lanes[..., -1].as_subclass(torch.Tensor), -1)
    before = torch.nn.functional.pad(warps, (1, -1))[..., None]
    return (within + (before + torch.nn.functional.pad(lanes, (1, -1)))[..., None]).flatten(1)


class OnAGpu(torch.Tensor):
    is_cpu = False

    def cumsum(self, axis, **options):
        if self.is_floating_point():
            return scan_in_a_tree(self)
        return torch.cumsum(self, axis, **options)


@pytest.mark.parametrize("scheme", schemes.SCHEMES.values())
def test_a_scan_in_a_tree_draws_no_particle_of_weight_zero(scheme, monkeypatch):
    weights, keys = sparse_weights((4, 102_400)), torch.randint(2**62, (4,), generator=seeded())

    def dead():
        ancestors = scheme(weights.as_subclass(OnAGpu), Draws(keys, torch.float32))
        return int((weights.gather(1, ancestors.long()) == 0).sum())

    assert dead() == 0
    monkeypatch.setattr(OnAGpu, "is_cpu", True)
    assert dead() > 0, "without the guard, this scan must go wrong"


@pytest.mark.usefixtures("like_mps")
@pytest.mark.parametrize("name", ["EnKF", "AdaptiveDBF"])
def test_middling_sizes_need_no_float64_on_the_device(name):
    chosen = getattr(mbf, name)(mbf.models.LinearGaussian(torch.eye(8), torch.eye(8)), 20)
    assert chosen.to("meta")(torch.zeros(2, 2, 8, device="meta")).mean.is_meta
