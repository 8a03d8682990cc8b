"""A CUDA kernel gives torch's values and gradients: on a GPU, and built for the host."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.kernels.test_filters import KEEP, Cart, Fragile, Learned, messy_call, tensors
from tests.kernels.test_operations import MODELS, random_step
from tests.support import filters
from tests.support.checks import randn, seeded
from tests.support.fused import fused_scan, gradients, plain_scan
from tests.support.models import RECEIVERS, as_model, random_system
from torchmbf import kernels

pytestmark = pytest.mark.filterwarnings("error:.*in torch")
exhaustive = pytest.mark.exhaustive
FILTERS = sorted(filters.ALL)


def assert_kernel_equals_torch(make, calls, device, method="__call__", tolerance=1e-7):
    pair = make().to(device).compile(), make().to(device)
    for call in calls:
        call = {name: x.to(device) if torch.is_tensor(x) else x for name, x in call.items()}
        results = []
        for chosen in pair:
            with kernels.planning(allowed=False):
                report = tensors(getattr(chosen, method)(generator=seeded(3), **call))
            learned = [x for x in (*chosen.parameters(), call["observations"]) if x.requires_grad]
            sound = {name: values[~report["failed"]].cpu() for name, values in report.items()}
            results.append((report, torch.is_grad_enabled() and gradients(sound, learned)))
        torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance, equal_nan=True)


def check_filter(name, device):
    """35 runs fill one warp and begin another. They end at different steps."""
    model = Cart().learn("process_cov", "initial_cov")
    calls = [messy_call(model, runs) | {"keep": KEEP} for runs in (1, 35)]
    calls.append(calls[1] | {"truncate": 3})

    def make():
        if name == "IMM":
            return mbf.IMM.from_noise_levels(model, (0.5, 2.0))
        return filters.build(name, model, 5 if name == "EnKF" else 26)

    assert_kernel_equals_torch(make, calls, device)
    with torch.no_grad():
        assert_kernel_equals_torch(make, calls[1:2], device)


@pytest.mark.parametrize("name", filters.some(FILTERS, set(FILTERS) - {"EKF", "BootstrapPF"}))
def test_values_and_gradients_on_messy_runs(name, device):
    check_filter(name, device)


@exhaustive
@pytest.mark.parametrize("seed", range(MODELS))
def test_every_operation(seed, device):
    given = [0.5 * randn(3, 3, seed=seed), randn(35, 19, 3, seed=1), randn(35, 3, 3, seed=2)]
    matrix, x, inputs = given = [tensor.to(device).requires_grad_() for tensor in given]
    step, results = random_step(seed, matrix), []
    for scan in (fused_scan, plain_scan):
        with device:
            report = scan(step, x, [inputs])
            results.append((report, gradients(report, given)))
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)


@exhaustive
def test_matrices_too_large_to_unroll(device):
    model = as_model(random_system(9, 7)).learn("observation_cov")
    calls = [{"observations": randn(33, 4, 7).requires_grad_()}]
    assert_kernel_equals_torch(lambda: mbf.EKF(model), calls, device)


@exhaustive
def test_a_parameter_for_each_run(device):
    model = Cart(linear=[])
    model.gain = torch.nn.Parameter(0.8 + 0.1 * randn(5, 1, 1))
    assert_kernel_equals_torch(lambda: mbf.EKF(model), [messy_call(model, 5)], device)


@exhaustive
def test_float32(device):
    model = mbf.models.RssTracking(RECEIVERS).learn("exponent")
    calls = [{"observations": model.simulate(64, 9, generator=seeded())[1].detach()}]
    assert_kernel_equals_torch(lambda: mbf.EKF(model), calls, device, tolerance=2e-3)


@exhaustive
def test_the_smoother(device):
    model = Cart()
    assert_kernel_equals_torch(lambda: mbf.UKF(model), [messy_call(model, 9)], device, "smooth")


@exhaustive
def test_a_neural_network_within_a_likelihood(device):
    model = Learned()
    assert_kernel_equals_torch(lambda: mbf.BootstrapPF(model, 21), [messy_call(model, 2)], device)


@exhaustive
def test_a_failed_run_is_marked_and_spoils_no_other(device):
    model = Fragile()
    call = messy_call(model, 9)
    call["controls"][1, 2] = 10
    with pytest.warns(mbf.FilterWarning, match="1 of 9 runs failed"):
        assert_kernel_equals_torch(lambda: mbf.EKF(model), [call], device)


@torch.no_grad()
def test_a_change_to_values_that_were_compiled_in_is_noticed(device):
    model = mbf.models.LinearGaussian(torch.eye(2), torch.eye(2)).double().to(device)
    chosen, observations = mbf.EKF(model).compile(), randn(2, 4, 2).to(device)
    before = chosen(observations).mean
    for parameter in model.parameters():
        parameter.data += 0.25
    after = chosen(observations).mean
    assert not torch.allclose(before, after)
    torch.testing.assert_close(after, mbf.EKF(model)(observations).mean)


@pytest.mark.cuda
def test_on_a_stream_of_its_own_and_on_the_last_gpu():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    with torch.cuda.stream(torch.cuda.Stream(device)):
        check_filter("EKF", device)


@exhaustive
@pytest.mark.parametrize("calls", ["awkward", "every filter"])
def test_the_kernels_pass_the_sanitizers(calls, stand_in_library):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("gcc's address sanitizer is not installed")
    command = [sys.executable, "-m", "tests.support.sanitized_gpu", stand_in_library, calls]
    # The sanitizer aborts at torch's first C++ exception unless it finds their library at once.
    preloaded = f"{runtime} libstdc++.so.6"
    settings = os.environ | {"LD_PRELOAD": preloaded, "ASAN_OPTIONS": "detect_leaks=0"}
    root = Path(__file__).parents[2]
    done = subprocess.run(command, env=settings, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
