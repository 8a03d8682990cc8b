"""Particle filters against exact answers. Each run of a batch is one independent trial."""

import itertools

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_mean,
    assert_same_result,
    doubles,
    seeded,
    standard_errors,
)
from tests.support.filters import CONSISTENT, build, each, run, smooth
from tests.support.models import Coupled, as_model, custom, measurements, random_system

SYSTEM = random_system()
Y = measurements(as_model(SYSTEM), runs=1)
TRIALS = Y.expand(40, -1, -1)


def assert_converges(out, posterior):
    assert_mean(out.mean, posterior.mean[0])
    assert_mean(out.cov, posterior.cov[0])
    assert_mean((out.log_likelihood - posterior.log_likelihood).exp(), 1.0)
    # The trials must be tight enough for the comparison to mean something.
    deviations = posterior.cov[0].diagonal(dim1=-2, dim2=-1).sqrt()
    assert (out.mean.std(0) < 0.25 * deviations).all()


@each(CONSISTENT)
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_each_scheme_converges_to_the_exact_posterior(name, scheme):
    pf = build(name, as_model(SYSTEM), 1500, resampler=mbf.Resampler(scheme))
    assert_converges(pf(TRIALS, generator=seeded()), exact.filtered(SYSTEM, Y))


@each(CONSISTENT)
@pytest.mark.parametrize(
    "options", [{"threshold": 0.5}, {"threshold": 0.0}, {"gradient": "soft"}], ids=str
)
def test_weights_that_are_carried_over_keep_the_likelihood_right(name, options):
    pf = build(name, as_model(SYSTEM), 1500, resampler=mbf.Resampler(**options))
    assert_converges(pf(TRIALS, generator=seeded()), exact.filtered(SYSTEM, Y))


@each(CONSISTENT)
@pytest.mark.parametrize("options", [{}, {"threshold": 0.5}, {"gradient": "soft"}], ids=str)
def test_the_likelihood_is_unbiased_even_with_four_particles(name, options):
    pf = build(name, as_model(SYSTEM), 4, resampler=mbf.Resampler(**options))
    out = pf(Y.expand(20_000, -1, -1), generator=seeded(), keep=[])
    assert_mean((out.log_likelihood - exact.smoothed(SYSTEM, Y).log_likelihood).exp(), 1.0)


@pytest.mark.parametrize(
    "linear", [c for n in range(3) for c in itertools.combinations(range(3), n)], ids=str
)
def test_rbpf_converges_for_any_choice_of_linear_entries(linear):
    out = run("RBPF", as_model(SYSTEM, linear=linear), TRIALS, 1500)
    assert_converges(out, exact.filtered(SYSTEM, Y))


def test_rbpf_converges_with_many_entries():
    system = random_system(16, 14)
    system = system._replace(R=4 * system.R)
    model = as_model(system, linear=range(1, 15))
    y = measurements(model, runs=1, steps=3)
    assert_converges(run("RBPF", model, y.expand(30, -1, -1), 500), exact.filtered(system, y))


def test_rbpf_uses_the_correlation_of_the_noises_unless_told_not_to():
    system = random_system(2, 1)._replace(Q=doubles([[1.0, 0.95], [0.95, 1.0]]))
    model = as_model(system)
    y = measurements(model, runs=1)
    trials, truth = y.expand(40, -1, -1), exact.filtered(system, y)
    assert_converges(run("RBPF", model, trials, 1500), truth)
    out = mbf.RBPF(model, 1500, independent_noise=True)(trials, generator=seeded())
    assert_converges(out, exact.filtered(system._replace(Q=system.Q.diag().diag()), y))
    assert standard_errors(out.cov, truth.cov[0]).max() > 20


@each(CONSISTENT)
def test_matrices_that_depend_on_the_particle_give_the_exact_mixture(name):
    """A constant entry `u` picks one of two linear systems by its sign."""
    systems = [random_system(2, 1, seed) for seed in (0, 10)]
    first = systems[0]
    systems[1] = first._replace(F=systems[1].F, H=systems[1].H)

    def switch(x, field):
        one, other = (x[..., :2] @ getattr(system, field).T for system in systems)
        return torch.where(x[..., 2:] > 0, one, other)

    model = custom(
        lambda x, step: torch.cat([switch(x, "F"), x[..., 2:]], -1),
        lambda x, step: switch(x, "H"),
        [*first.mean, 0.0],
        torch.block_diag(first.cov, doubles([[1.0]])),
        torch.block_diag(first.Q, doubles([[0.0]])),
        first.R,
        linear=[0, 1],
    )
    y = measurements(model, runs=1)
    parts = [exact.filtered(system, y) for system in systems]
    evidence = torch.cat([part.log_likelihood for part in parts])
    out = run(name, model, y.expand(40, -1, -1), 1000)
    means = torch.cat([part.mean[:, -1] for part in parts])
    assert_mean(out.mean[:, -1, :2], evidence.softmax(0) @ means)
    assert_mean(out.log_likelihood.exp(), evidence.exp().mean())


def test_rbpf_and_bootstrap_agree_when_the_nonlinear_move_depends_on_the_particle():
    model = Coupled().requires_grad_(False)
    y = measurements(model, runs=1).expand(30, -1, -1)
    rbpf, bootstrap = run("RBPF", model, y, 1000), run("BootstrapPF", model, y, 4000, seed=1)
    assert_mean(rbpf.mean - bootstrap.mean, 0.0)
    assert_mean(rbpf.cov - bootstrap.cov, 0.0)
    assert_mean(rbpf.log_likelihood - bootstrap.log_likelihood, 0.0)


def test_a_bank_of_kalman_filters_equals_one_shared_covariance():
    model = mbf.models.DampedAgent().double()
    y = measurements(model)
    bank = mbf.RBPF(model, 24, share_covariance=False)(y, generator=seeded())
    assert_same_result(bank, run("RBPF", model, y))


def test_backward_simulation_converges_to_the_exact_smoother():
    out = smooth("BootstrapPF", as_model(SYSTEM), TRIALS[:24], 300)
    assert_converges(out, exact.smoothed(SYSTEM, Y))


def test_backward_simulation_draws_whole_trajectories():
    system = random_system(1, 1)._replace(F=doubles([[0.9]]))
    y = measurements(as_model(system), runs=1, steps=2)
    out = smooth("BootstrapPF", as_model(system), y.expand(30, -1, -1), 300, keep=["particles"])
    paths = out.particles[..., 0] - out.mean
    _, cov = exact.joint_law(system, 2)
    posterior = cov.inverse()[:2, :2].inverse()
    assert_mean((paths[:, 0] * paths[:, 1]).mean(-1), posterior[0, 1])


def test_backward_simulation_refuses_a_singular_process_covariance():
    model = as_model(SYSTEM._replace(Q=doubles([0.0, 1.0, 1.0]).diag()))
    with pytest.raises(ValueError, match="process_cov is singular"):
        smooth("BootstrapPF", model, Y)


@each(CONSISTENT)
def test_kept_particles_are_the_ones_behind_the_estimate(name):
    out = run(name, Coupled(), measurements(Coupled()), keep=["particles"])
    assert_equal(out.weights.sum(-1), 1.0)
    assert_equal(out.mean, (out.weights[..., None] * out.particles).sum(-2))
    assert_equal(out.ess, 1 / out.weights.square().sum(-1))


@each(CONSISTENT)
def test_nis_converges_to_the_kalman_filter_s(name):
    nis = run(name, as_model(SYSTEM), TRIALS, 1500, keep=["nis"]).nis
    assert_mean(nis, mbf.EKF(as_model(SYSTEM))(Y, keep=["nis"]).nis[0])
