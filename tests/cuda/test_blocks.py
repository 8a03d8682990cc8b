"""The variant with a block of threads for each run. On the host those are real threads."""

import pytest
import torch

import torchmbf as mbf
from tests.cuda.test_building import assert_compiles, compiler, script  # noqa: F401 (fixtures)
from tests.cuda.test_results import FILTERS, assert_kernel_equals_torch
from tests.kernels.test_filters import KEEP, Cart, messy_call
from tests.kernels.test_operations import random_step
from tests.support import filters, gpu, replay
from tests.support.checks import randn
from tests.support.cooperative import (
    assert_a_divided_step_equals_torch,
    assert_a_kernel_draws_no_dead_particle,
)
from tests.support.fused import fused_scan, gradients, plain_scan
from torchmbf.kernels import passes
from torchmbf.kernels.cuda import kernel

pytestmark = pytest.mark.filterwarnings("error:.*in torch")
exhaustive = pytest.mark.exhaustive
# Real threads are slow on the host, so only a GPU gets them all. The sanitizers take a third.
ON_THE_HOST = ("DBF", "MPF")


def check_filter(name, device, particles=37):
    model = Cart().learn("process_cov", "initial_cov")
    call = messy_call(model, 2) | {"keep": KEEP, "truncate": 3}

    def make():
        if name == "IMM":
            return mbf.IMM.from_noise_levels(model, (0.5, 2.0))
        return filters.build(name, model, 5 if name == "EnKF" else particles)

    assert_kernel_equals_torch(make, [call], device)


@pytest.fixture
def in_blocks(monkeypatch):
    monkeypatch.setattr(kernel.GpuKernel, "variant", lambda *_: 1)


@exhaustive
@pytest.mark.parametrize("name", ON_THE_HOST)
def test_values_and_gradients_on_messy_runs(name, stand_in):
    check_filter(name, torch.device("cpu"), 74 if name == "MPF" else 37)  # It has two blocks.
    assert (stand_in.launched["grid"][0], stand_in.launched["block"][0]) == (2, 64)


@pytest.mark.cuda
@pytest.mark.parametrize("name", filters.some(FILTERS, set(FILTERS) - {"BootstrapPF"}))
def test_every_filter_on_a_gpu(name, in_blocks):
    check_filter(name, torch.device("cuda"), 300)


@pytest.fixture
def two_warps(monkeypatch):
    """Some threads then take two of 70 particles. A barrier of 256 threads is slow on the host."""
    monkeypatch.setattr(kernel, "_MOST_THREADS", 64)
    monkeypatch.setattr(kernel, "_loaded", {})


def test_every_kind_of_loop(stand_in, two_warps):
    assert_a_divided_step_equals_torch(70, runs=1)


@pytest.mark.cuda
@pytest.mark.parametrize("points", [33, 600, 20_000])
def test_every_kind_of_loop_on_a_gpu(points):
    assert_a_divided_step_equals_torch(points, runs=5, device="cuda")


@exhaustive
def test_a_random_step(device, in_blocks):
    given = [0.5 * randn(3, 3, seed=0), randn(2, 19, 3, seed=1), randn(2, 3, 3, seed=2)]
    matrix, x, inputs = given = [tensor.to(device).requires_grad_() for tensor in given]
    with device:
        reports = [f(random_step(0, matrix), x, [inputs]) for f in (fused_scan, plain_scan)]
        results = [(report, gradients(report, given)) for report in reports]
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=exhaustive)])
def test_no_particle_of_weight_zero_is_drawn(dtype, device):
    assert_a_kernel_draws_no_dead_particle(3000, 1, 3, dtype, device)


def shift(points, runs):
    x = randn(runs, points).requires_grad_()
    step = lambda x, inputs: (x.roll(1, 1).sin(), {"y": (x * inputs[0]).sum(1)})  # noqa: E731
    reports = [scan(step, x, [randn(runs, 2, 1)]) for scan in (fused_scan, plain_scan)]
    torch.testing.assert_close(*[(report, gradients(report, [x])) for report in reports])


@pytest.mark.parametrize(
    ("points", "runs", "grid", "block"),
    [(31, 2, 1, 32), (32, 2, 2, 32), (32, 2048, 64, 32), (257, 2, 2, 256)],
)
def test_the_variant_follows_the_runs_and_particles(points, runs, grid, block, stand_in):
    shift(points, runs)
    assert (stand_in.launched["grid"][0], stand_in.launched["block"][0]) == (grid, block)


def test_deterministic_algorithms_keep_a_run_on_one_thread(stand_in, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    shift(32, 2)
    assert stand_in.launched["grid"][0] == 1


@pytest.mark.parametrize("forward", [0, 1])
def test_a_backward_pass_reads_what_the_other_variant_saved(forward, stand_in, monkeypatch):
    def variant(self, runs):
        return forward ^ bool(self._routine.restored)

    monkeypatch.setattr(kernel.GpuKernel, "variant", variant)
    monkeypatch.setattr(passes, "_GPU_SUM_BYTES", 1)
    shift(32, 35)


def test_memory_is_in_proportion_to_the_runs(stand_in, monkeypatch):
    sizes, launch = {}, kernel.Variant._launch

    def measuring(self, job, arrays):
        sizes[job.span.runs] = sum(arrays[name].nbytes for name in kernel._ARRAYS)
        launch(self, job, arrays)

    monkeypatch.setattr(kernel.Variant, "_launch", measuring)
    for runs in (1, 5):
        shift(32, runs)
    assert sizes[5] == 5 * sizes[1]


@exhaustive
def test_every_kind_of_loop_compiles_with_nvrtc(assert_compiles):  # noqa: F811
    assert_a_divided_step_equals_torch(33, runs=1)
    assert_compiles(2, "sm_80")


@exhaustive
@pytest.mark.parametrize("sanitizer", replay.SANITIZERS)
def test_blocks_pass_the_sanitizers(sanitizer, stand_in_library, two_warps, monkeypatch, tmp_path):
    _, sizes = gpu.run_elsewhere(monkeypatch, stand_in_library, sanitizer, tmp_path)
    assert_a_divided_step_equals_torch(70, runs=1)
    check_filter("BootstrapPF", torch.device("cpu"))
    assert set(sizes) == {64}


@exhaustive
def test_the_thread_sanitizer_finds_missing_barriers(stand_in_library, monkeypatch, tmp_path):
    host = gpu.run_elsewhere(monkeypatch, stand_in_library, "thread", tmp_path)[0].compiler
    build, host.version = host.build, "without barriers"
    host.build = lambda text, to: build(text.replace("name(PASSED); WAIT()", "name(PASSED)"), to)
    with pytest.raises(AssertionError, match="data race"):
        shift(64, 1)
