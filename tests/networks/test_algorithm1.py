"""DBF and SDBF against a literal transcription of the paper, given the same random keys."""

from contextlib import nullcontext

import pytest
import torch

import torchmbf as mbf
from tests.support.algorithm1 import algorithm1, call_keys
from tests.support.checks import assert_equal, no_warning, randn, seeded
from tests.support.filters import each
from tests.support.models import Coupled, as_model, custom, measurements, random_cov, random_system


def compare(name, model, iterations, precision=0.0, tolerance=1e-8, particles=12, fused=False):
    """Returns where the transcription had to leave out the pseudo-measurement weights."""
    observations = measurements(model, runs=2, steps=4)
    network = getattr(mbf, name)(model, particles, iterations)
    if fused:
        network.compile()
    with torch.no_grad(), no_warning() if fused else nullcontext():
        out = network(observations, generator=seeded(), keep=["cov", "nodes", "particles"])
    kalman, cloud, guarded = out.nodes["kalman"], out.nodes["particle"], []
    for run, keys in enumerate(call_keys(seeded(), runs=2, steps=4)):
        paper = algorithm1(
            model, observations[run], keys, particles, iterations, name == "SDBF", precision
        )
        assert_equal(cloud.particles[run], paper["particles"], tolerance)
        assert_equal(cloud.weights[run], paper["weights"], tolerance)
        assert_equal(kalman.mean[run], paper["kalman_mean"], tolerance)
        assert_equal(kalman.cov[run], paper["kalman_cov"], tolerance)
        assert_equal(out.mean[run], paper["mean"], tolerance)
        assert_equal(out.ess[run], 1 / paper["weights"].square().sum(-1), 10 * tolerance)
        if name == "DBF":
            assert_equal(out.cov[run], paper["kalman_cov"], tolerance)
            assert_equal(out.step_log_likelihood[run], paper["log_likelihood"], tolerance)
        guarded.append(paper["guarded"].view(-1, iterations))
    return torch.cat(guarded)


def like_coupled(process):
    base = Coupled().requires_grad_(False)
    moments = base.initial_mean, base.initial_cov, process, base.observation_cov
    return custom(base.transition, base.observe, *moments, linear=[0, 1])


@each(["DBF", "SDBF"])
@pytest.mark.parametrize("iterations", [1, 3])
def test_equals_the_paper_when_every_matrix_depends_on_the_particle(name, iterations):
    assert not compare(name, Coupled(), iterations).all(0).any()


@pytest.mark.exhaustive
@each(["DBF", "SDBF"])
def test_so_does_the_fused_kernel(name):
    compare(name, Coupled(), 2, fused=True)


@each(["DBF", "SDBF"])
def test_equals_the_paper_on_the_agent_whose_matrices_are_shared(name):
    compare(name, mbf.models.DampedAgent().double(), 2, tolerance=1e-6)


@each(["DBF", "SDBF"])
def test_pseudo_weights_are_left_out_where_their_covariance_is_indefinite(name):
    assert compare(name, like_coupled([0.005, 0.005, 0.05, 0.05]), 2, tolerance=1e-7).any()


@each(["DBF", "SDBF"])
def test_noise_between_the_substates_is_taken_as_independent(name):
    compare(name, like_coupled(0.3 * random_cov(4)), 2)


@each(["DBF", "SDBF"])
@pytest.mark.parametrize("iterations", [1, 3])
def test_mixed_growth_is_the_limit_of_a_vanishing_precision(name, iterations):
    model = mbf.models.MixedGrowth(coupling=(0.0, 2.0, 2.2, 0.4)).double()
    compare(name, model, iterations, precision=1e-8, tolerance=2e-5)


@each(["DBF", "SDBF"])
def test_mixed_growth_at_its_defaults_is_that_limit_too(name):
    compare(name, mbf.models.MixedGrowth().double(), 1, precision=1e-9, tolerance=1e-5)


@each(["DBF", "SDBF"])
@pytest.mark.parametrize("seen_by_all", [0.0, 1.0])
def test_row_spaces_that_differ_between_particles_give_that_limit(name, seen_by_all):
    def transition(x, step):
        a, b, c, u, v = x.split(1, -1)
        turning = (2 * u).cos() * a + (2 * u).sin() * b
        linear = [0.8 * a + 0.2 * c, 0.7 * b + 0.1 * u, 0.9 * c - 0.1 * a]
        return torch.cat([*linear, 0.5 * u + turning, 0.5 * v + seen_by_all * (c + a)], -1)

    def observe(x, step):
        return x[..., 3:] + 0.3 * x[..., :2]

    moments = [0.2] * 5, random_cov(5), [0.2] * 5, [2.0, 2.0]
    model = custom(transition, observe, *moments, linear=[0, 1, 2])
    compare(name, model, 2, precision=1e-8, tolerance=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_dense_move_of_low_rank_gives_that_limit(seed):
    """A^(N) is 3×4 of rank 2, and its first two columns are close to parallel."""
    system, right = random_system(7, 2, seed), randn(2, 4, seed=seed)
    right[:, 1] = right[:, 0] + 0.02 * right[:, 1]
    system.F[4:, :4] = 0.3 * randn(3, 2, seed=seed + 9) @ right
    compare("DBF", as_model(system, linear=range(4)), 1, precision=1e-8, tolerance=2e-5)
