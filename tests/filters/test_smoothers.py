"""Whole paths from every smoother, and the smoother of AdaptiveDBF."""

import math

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_mean,
    assert_same_result,
    doubles,
    no_warning,
    seeded,
)
from tests.support.filters import CONSISTENT, KALMAN, each, run, smooth
from tests.support.models import Coupled, as_model, custom, measurements, random_system

GAUSSIAN = (*KALMAN, "AdaptiveDBF")
SYSTEM = random_system()
Y = measurements(as_model(SYSTEM), runs=2)
Y[0, 1, 0] = Y[1, 2] = torch.nan


def assert_joint_moments(paths, posterior):
    """Independent trials `[trials, T, paths, D]` have the mean and covariance of a whole path."""
    offsets = paths.transpose(1, 2).flatten(2) - posterior.mean
    assert_mean(offsets.mean(1), 0.0)
    assert_mean(offsets.mT @ offsets / offsets.shape[1], posterior.cov)


@each(GAUSSIAN)
@pytest.mark.parametrize("noise", [SYSTEM.Q, doubles([0.3, 0, 0]).diag()], ids=["full", "singular"])
def test_gaussian_paths_have_the_exact_joint_moments(name, noise):
    system = SYSTEM._replace(Q=noise)
    y = Y[:1].expand(60, -1, -1)
    out = smooth(name, as_model(system), y, 4, num_paths=400)
    assert_joint_moments(out.particles, exact.whole_path(system, Y[0]))
    assert_same_result(out, exact.smoothed(system, y))
    assert_equal(out.weights, 1 / 400)


@each(CONSISTENT)
def test_particle_paths_have_the_exact_joint_moments(name):
    out = smooth(name, as_model(SYSTEM), Y[:1].expand(60, -1, -1), 400, num_paths=60)
    assert_joint_moments(out.particles, exact.whole_path(SYSTEM, Y[0]))
    assert_equal(out.mean, out.particles.mean(2))


def test_rbpf_smooths_as_bootstrap_does_when_the_matrices_depend_on_the_particle():
    model = Coupled().requires_grad_(False)
    y = measurements(model, runs=1).expand(40, -1, -1)
    rbpf = smooth("RBPF", model, y, 300, num_paths=50)
    bootstrap = smooth("BootstrapPF", model, y, 1000, seed=1, num_paths=50)
    assert_mean(rbpf.mean - bootstrap.mean, 0.0)
    assert_mean(rbpf.cov - bootstrap.cov, 0.0)


@each(["EKF", "RBPF"])
def test_the_paths_of_a_short_run_end_with_it(name):
    y = Y[:1].expand(60, -1, -1)
    paths = smooth(name, as_model(SYSTEM), y, 300, lengths=[2] * 59 + [4], num_paths=40).particles
    assert_joint_moments(paths[:59, :2], exact.whole_path(SYSTEM, Y[0, :2]))
    assert_equal(paths[:59, 3], paths[:59, 1])


def test_paths_follow_the_generator_and_a_single_step_has_them_too():
    first, again, other = (
        smooth("EKF", as_model(SYSTEM), Y[:, :1], seed=seed, num_paths=3).particles
        for seed in (0, 0, 1)
    )
    assert first.shape == (2, 1, 3, 3)
    assert torch.equal(first, again)
    assert (first != other).all()
    with pytest.raises(ValueError, match="num_paths"):
        mbf.EKF(as_model(SYSTEM)).smooth(Y, num_paths=0)


@each(["EKF", "AdaptiveDBF"])
def test_paths_cross_the_cut_of_an_angle(name):
    def paths(start):
        functions = (lambda x, step: (x + math.pi) % math.tau - math.pi, lambda x, step: x)
        angles = {"state_angles": [0], "observation_angles": [0]}
        model = custom(*functions, [start], [0.1], [0.05], [0.1], **angles)
        y = doubles([0.2, -0.3, 0.3, -0.2]).view(1, 4, 1) + start
        return smooth(name, model, y, num_paths=20).particles

    assert_equal(paths(math.pi).sin(), -paths(0.0).sin())


@pytest.mark.parametrize(
    "model", [mbf.models.TerrainNavigation, mbf.models.DampedAgent, mbf.models.MixedGrowth]
)
def test_adaptive_dbf_smooths_better_than_it_filters(model, monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    model = model()
    data = model.simulate(80, 30, generator=seeded())
    both = [call("AdaptiveDBF", model, data.observations, 200) for call in (run, smooth)]
    filtered, smoothed = ((out.mean - data.states).norm(dim=-1).mean(1) for out in both)
    gain = filtered - smoothed
    assert gain.mean() > 4 * gain.std() / len(gain) ** 0.5
    assert torch.equal(both[0].step_log_likelihood, both[1].step_log_likelihood)


def test_adaptive_dbf_does_not_smooth_across_a_restart():
    model = mbf.models.TerrainNavigation().double()
    data = model.simulate(6, 25, generator=seeded())
    # From step 8 on, each run gets the heights of another.
    y = torch.cat([data.observations[:, :8], data.observations.roll(1, 0)[:, 8:]], 1)
    whole = smooth("AdaptiveDBF", model, y, 100)
    restarted = whole.restarts.any(1)
    assert restarted.any()
    lengths = torch.where(restarted, whole.restarts.argmax(1) + 1, 25)
    cut, before = smooth("AdaptiveDBF", model, y, 100, lengths=lengths), torch.arange(25)
    before = before < lengths[:, None]
    assert_equal(whole.mean[before], cut.mean[before])
    assert_equal(whole.cov[before], cut.cov[before])


def test_adaptive_dbf_smooths_and_draws_paths_fused(monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    model = custom(lambda x, step: 2 * x.sin(), lambda x, step: x * x, [0.5], [1.0], [0.2], [0.3])
    y, found = measurements(model), []
    for chosen in (mbf.AdaptiveDBF(model, 20), mbf.AdaptiveDBF(model, 20).compile()):
        with no_warning():
            out = chosen.smooth(y, lengths=[4, 3], generator=seeded(), num_paths=20)
        found.append((out.mean, out.cov, out.particles))
    torch.testing.assert_close(*found)
