"""Several threads share one run with many particles, and their number changes no result."""

import pytest
import torch

import torchmbf as mbf
from tests.kernels.test_operations import random_step
from tests.support import replay
from tests.support.checks import randn, seeded
from tests.support.cooperative import (
    assert_a_divided_step_equals_torch,
    assert_a_kernel_draws_no_dead_particle,
)
from tests.support.fused import fused_scan, gradients, plain_scan
from tests.support.pendulum import Pendulum
from torchmbf.kernels.emit import team
from torchmbf.kernels.native import kernel

pytestmark = pytest.mark.filterwarnings("error:.*in torch")
LONG = team.LEAST_LENGTH + 5


@pytest.fixture(autouse=True)
def helpers(monkeypatch):
    """For each call that had teams, how many threads came to them."""
    before, arrived, run = torch.get_num_threads(), [], kernel.Kernel._run_watched

    def watched(self, call, count, span):
        run(self, call, count, span)
        arrived.extend([call[kernel._THREADS + 1]] * bool(call[kernel._TEAMS]))

    monkeypatch.setattr(kernel, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(kernel, "_openmp", lambda: None)
    monkeypatch.setattr(kernel.Kernel, "_run_watched", watched)
    yield arrived
    torch.set_num_threads(before)


def filtered(chosen, runs, threads):
    torch.set_num_threads(threads)
    out = chosen(0.3 * randn(runs, 4, 1), lengths=[4, 1, 3][:runs], generator=seeded())
    total = out.log_likelihood.sum()
    return out.mean[0], total, torch.autograd.grad(total, chosen.model.gravity)


@pytest.mark.parametrize(
    "scheme", ["systematic", pytest.param("multinomial", marks=pytest.mark.exhaustive)]
)
def test_a_filters_results_do_not_depend_on_the_threads(scheme, helpers, quick_builds):
    chosen = mbf.BootstrapPF(Pendulum(), LONG, resampler=mbf.Resampler(scheme)).compile()
    for runs in (1, 3):
        alone = filtered(chosen, runs, 1)
        for threads in (2, 7):
            torch.testing.assert_close(filtered(chosen, runs, threads), alone, rtol=0, atol=0)
            assert helpers[-2:] == [threads, threads]


def test_every_kind_of_loop_gives_torchs_values_and_gradients(helpers, quick_builds):
    torch.set_num_threads(3)
    assert_a_divided_step_equals_torch(LONG, runs=1)
    assert helpers[-1] == 3


@pytest.mark.parametrize("points", [team.LEAST_LENGTH - 1, team.LEAST_LENGTH])
def test_only_a_long_loop_is_divided(points, helpers, quick_builds):
    torch.set_num_threads(2)
    x = randn(1, 2, points)
    found = fused_scan(lambda carry, inputs: (carry, {"y": inputs[0].sum(1)}), x[:, 0], [x])
    torch.testing.assert_close(found["y"], x.sum(2))
    assert bool(helpers) == (points == team.LEAST_LENGTH)


def test_a_leader_needs_no_helper_to_come(monkeypatch, quick_builds):
    """OpenMP gives fewer threads than it is asked for if it is nested or limited."""
    monkeypatch.setattr(kernel, "_openmp", lambda: lambda work, call, *_: work(call))
    torch.set_num_threads(5)
    assert_a_divided_step_equals_torch(LONG, runs=1)


@pytest.mark.parametrize(
    ("points", "dtype"),
    [
        (LONG, torch.float32),
        pytest.param(LONG, torch.float64, marks=pytest.mark.exhaustive),
        pytest.param(300, torch.float32, marks=pytest.mark.exhaustive),
    ],
)
def test_no_particle_of_weight_zero_is_drawn(points, dtype):
    assert_a_kernel_draws_no_dead_particle(points, 2, 12, dtype)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_random_steps_in_parts(seed, helpers, quick_builds, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_loaded", {})
    monkeypatch.setattr(team, "LEAST_LENGTH", 13)
    torch.set_num_threads(2)
    given = [0.5 * randn(3, 3, seed=seed), randn(1, 19, 3, seed=1), randn(1, 3, 3, seed=2)]
    matrix, x, inputs = given = [tensor.requires_grad_() for tensor in given]
    reports = [scan(random_step(seed, matrix), x, [inputs]) for scan in (fused_scan, plain_scan)]
    results = [(report, gradients(report, given)) for report in reports]
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-6)
    assert helpers


@pytest.mark.exhaustive
@pytest.mark.parametrize("sanitizer", replay.SANITIZERS)
def test_a_team_passes_the_sanitizers(sanitizer, monkeypatch):
    flags = ["-O0", *replay.SANITIZERS[sanitizer]]
    calls = replay.run_elsewhere(monkeypatch, "gcc", flags, replay.launcher_of(sanitizer), 3)
    assert_a_divided_step_equals_torch(LONG)
    assert calls
