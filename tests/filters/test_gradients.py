"""Gradients against finite differences and against the exact score."""

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_mean,
    assert_same_result,
    doubles,
    randn,
    seeded,
    standard_errors,
)
from tests.support.filters import ALL, CONSISTENT, KALMAN, PARTICLE, build, each, run
from tests.support.models import Coupled, as_model, custom, measurements, random_system

MOMENTS = ("initial_mean", "initial_cov", "process_cov", "observation_cov")


class Smoother(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, observations, **inputs):
        return self.inner.smooth(observations, **inputs)


def check_gradients(module, y, eps=1e-7, rtol=1e-5, **inputs):
    """With respect to the observations and every learned parameter, with the draws held fixed."""
    learned = {name: p for name, p in module.named_parameters() if p.requires_grad}
    start = [y.nan_to_num(), *learned.values()]

    def outputs(point):
        parts = point.split([value.numel() for value in start])
        values, *parameters = (
            part.view_as(value) for part, value in zip(parts, start, strict=True)
        )
        out = functional_call(
            module,
            dict(zip(learned, parameters, strict=True)),
            values.masked_fill(y.isnan(), torch.nan),
            {"generator": seeded(), **inputs},
        )
        results = torch.cat([out.mean.flatten(), out.cov.flatten(), out.log_likelihood])
        return results @ randn(len(results))

    # One derivative along a direction that moves everything stands for the whole Jacobian.
    point = torch.cat([value.detach().flatten() for value in start])
    direction = randn(len(point), seed=1)
    along = doubles(0.0).requires_grad_()
    assert gradcheck(
        lambda t: outputs(point + t * direction),
        along,
        eps=eps,
        rtol=rtol,
        check_undefined_grad=False,
    )


def with_gap(model, steps=3):
    y = measurements(model, steps=steps)
    y[0, 1, 0] = torch.nan
    return y


@pytest.mark.parametrize(
    "make",
    [
        mbf.EKF,
        mbf.UKF,
        lambda model: mbf.EKF(model, iterations=2),
        lambda model: Smoother(mbf.EKF(model)),
        lambda model: Smoother(mbf.UKF(model)),
    ],
    ids=["EKF", "UKF", "iterated EKF", "EKF smoother", "UKF smoother"],
)
def test_kalman_gradients_match_finite_differences(make):
    check_gradients(make(Coupled().learn(*MOMENTS)), with_gap(Coupled()), lengths=[3, 2])


@each(PARTICLE)
@pytest.mark.parametrize("gradient", ["none", "transport"])
def test_particle_gradients_match_finite_differences(name, gradient):
    resampler = mbf.Resampler(gradient=gradient, iterations=4)
    pf = build(name, Coupled().learn(*MOMENTS), 16, resampler=resampler)
    check_gradients(pf, with_gap(Coupled(), steps=2))


@each(PARTICLE)
def test_soft_resampling_gradients_match_finite_differences(name):
    pf = build(name, Coupled().learn(*MOMENTS), 16, resampler=mbf.Resampler(gradient="soft"))
    check_gradients(pf, with_gap(Coupled(), steps=2))


@each(["DBF", "SDBF"])
def test_gradients_pass_through_the_pseudo_measurement_weights(name):
    dual = build(
        name, Coupled().learn(*MOMENTS), 16, iterations=2, resampler=mbf.Resampler(gradient="none")
    )
    check_gradients(dual, with_gap(Coupled(), steps=2))


@each(["EKF", "RBPF", "DBF"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: mbf.models.DampedAgent().learn("spring", "drag", "velocity_process_std"),
        lambda: mbf.models.MixedGrowth().learn("gain", "coupling", "measurement_std"),
        lambda: as_model(random_system(15, 14)).learn(*MOMENTS, "transition_matrix"),
    ],
    ids=["shared matrices", "rank-deficient", "many entries"],
)
def test_gradients_match_finite_differences_on_other_structures(name, make):
    model = make().double()
    pf = build(name, model, resampler=mbf.Resampler(gradient="none"))
    # The rounding of a rank-deficient move would swamp a difference over a short step, and still
    # costs a few parts in 10,000 over this one. A longer step would change a resampling decision.
    eps = 3e-4 if name == "DBF" else 1e-4
    options = {"eps": eps, "rtol": 1e-3} if isinstance(model, mbf.models.MixedGrowth) else {}
    check_gradients(pf, measurements(model, steps=3), **options)


def scaled(system, theta):
    return system._replace(
        F=system.F * theta[0],
        Q=system.Q * theta[1],
        R=system.R * theta[2],
        mean=system.mean * theta[3],
    )


def scores(name, system, y, trials, particles, **options):
    """One score for each trial, whose parameters come in as its own controls."""
    theta = torch.ones(trials, 4, dtype=torch.float64, requires_grad=True)
    model = custom(
        lambda x, step: x @ system.F.T * step.control[..., :1],
        lambda x, step: x @ system.H.T,
        system.mean,
        system.cov,
        system.Q,
        system.R,
        {
            "process_noise": lambda self, x, step: system.Q * step.control[..., 1:2, None],
            "observation_noise": lambda self, step: system.R * step.control[..., 2:3, None],
        },
        linear=[1],
    )
    out = build(name, model, particles, **options)(
        y.expand(trials, -1, -1),
        controls=theta[:, None].expand(-1, y.shape[1], -1),
        initial_mean=system.mean * theta[:, 3:],
        generator=seeded(),
    )
    return torch.autograd.grad(out.log_likelihood.sum(), theta)[0]


def scored_problem():
    system = random_system(2, 1)._replace(F=doubles([[0.9, 0.2], [-0.1, 0.8]]))
    y = measurements(as_model(system), runs=1, steps=5)
    theta = torch.ones(4, dtype=torch.float64, requires_grad=True)
    log_likelihood = exact.smoothed(scaled(system, theta), y).log_likelihood
    return system, y, torch.autograd.grad(log_likelihood, theta)[0]


@each([*KALMAN, "AdaptiveDBF"])
def test_the_kalman_score_is_exact(name):
    system, y, score = scored_problem()
    assert_equal(scores(name, system, y, 1, 24)[0], score, 1e-8)


@each(CONSISTENT)
@pytest.mark.parametrize("threshold", [None, 0.7])
def test_the_mean_stop_gradient_score_is_the_exact_score(name, threshold):
    system, y, score = scored_problem()
    assert_mean(
        scores(name, system, y, 100, 500, resampler=mbf.Resampler(threshold=threshold)), score
    )


@each(CONSISTENT)
def test_ignoring_the_resampling_biases_the_score(name):
    system, y, score = scored_problem()
    biased = scores(name, system, y, 100, 500, resampler=mbf.Resampler(gradient="none"))
    assert standard_errors(biased, score).max() > 8


@each(PARTICLE)
def test_stop_gradient_leaves_the_forward_pass_unchanged(name):
    y = measurements(Coupled())
    plain = build(name, Coupled(), resampler=mbf.Resampler(gradient="none"))
    assert_same_result(run(name, Coupled(), y), plain(y, generator=seeded()), 1e-13)


@each(["RBPF", "DBF", "SDBF"])
def test_a_dependence_on_the_particle_that_starts_at_zero_gets_its_gradient(name):
    """At a coupling of 0 all particles have the same matrices, but not the same derivatives."""

    def gradient(start):
        coupling = nn.Parameter(doubles(start))
        model = custom(
            lambda x, step: 0.8 * x + x[..., 1:] * (0.3 + coupling * x[..., :1].sin()),
            lambda x, step: x[..., :1] + x[..., 1:] * (1 + coupling * x[..., :1]),
            [0.5, 0.5],
            [1.0, 1.0],
            [0.2, 0.2],
            [0.5],
            linear=[1],
        )
        model.coupling = coupling
        out = run(name, model, randn(2, 3, 1))
        return torch.autograd.grad(out.log_likelihood.sum(), coupling)[0]

    assert_equal(gradient(0.0), gradient(1e-9), 1e-6)


class Neural(mbf.Model):
    def __init__(self):
        super().__init__(torch.zeros(2), torch.eye(2), torch.eye(2), torch.eye(2), linear=[1])
        self.drift = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 2))
        self.sensor = nn.Sequential(nn.Linear(1, 4), nn.GELU(), nn.Linear(4, 2))

    def transition(self, x, step):
        return 0.5 * x + 0.3 * x.flip(-1) + self.drift(x[..., :1])

    def observe(self, x, step):
        return x + self.sensor(x[..., :1])


@each(ALL)
def test_gradients_reach_networks_inside_the_model_and_an_encoder_in_front(name):
    torch.manual_seed(0)
    model, encoder = Neural(), nn.Linear(5, 2)
    run(name, model, encoder(torch.randn(2, 3, 5))).mean[:, -1].square().sum().backward()
    for module in (model.drift, model.sensor, encoder):
        for parameter in module.parameters():
            assert parameter.grad.isfinite().all()
            assert parameter.grad.any()


@each(ALL)
def test_truncation_cuts_gradients_and_changes_no_value(name):
    y = measurements(Coupled()).requires_grad_()
    out = run(name, Coupled(), y, truncate=2)
    assert_same_result(out, run(name, Coupled(), y))
    (slopes,) = torch.autograd.grad(out.mean[:, 3].sum(), y)
    assert slopes.abs().sum((0, 2)).bool().tolist() == [False, False, True, True]


def test_second_derivatives_of_the_kalman_likelihood_are_exact():
    system = random_system()
    y = measurements(as_model(system), runs=1, steps=3)
    hessians = [
        torch.autograd.functional.hessian(lambda y, solve=solve: solve(y).log_likelihood[0], y)
        for solve in (mbf.EKF(as_model(system)), lambda y: exact.smoothed(system, y))
    ]
    assert_equal(*hessians)
