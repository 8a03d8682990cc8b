"""Measurements that are not a function plus Gaussian noise."""

import pytest
import torch
from torch import distributions

import torchmbf as mbf
from tests.support.checks import (
    assert_equal,
    assert_finite_gradients,
    assert_mean,
    assert_same_result,
    assert_sound,
    doubles,
    seeded,
)
from tests.support.filters import ANY_LIKELIHOOD, DUAL, build, each, run, smooth
from tests.support.models import RECEIVERS, custom, measurements, random_cov

LAWS = {
    "volatility": lambda x: distributions.Normal(0 * x, (x / 2).exp()),
    "student": lambda x: distributions.StudentT(doubles(3.0), x, doubles(0.5)),
    "poisson": lambda x: distributions.Poisson(x.exp()),
    "bernoulli": lambda x: distributions.Bernoulli(logits=2 * x),
    "beta": lambda x: distributions.Beta(0.5 + x.exp(), 0 * x + 2),
    "log-normal": lambda x: distributions.LogNormal(x, 1.0),
    "uniform": lambda x: distributions.Uniform(x - 1, x + 1),
    "pareto": lambda x: distributions.Pareto(0 * x + 2, 1 + x.exp()),
}


def with_law(law, size=1, **options):
    methods = {"likelihood": lambda self, x, step: law(x)}
    moments = [0.0] * size, [1.0] * size, [0.3] * size, [1.0] * size
    return custom(lambda x, step: 0.8 * x, None, *moments, methods, **options)


def on_a_grid(law, ys):
    """The filtered means and the log-likelihood of `with_law(law)`, by quadrature."""
    grid = torch.linspace(-6, 6, 801, dtype=torch.float64)
    moves = (-((grid[:, None] - 0.8 * grid) ** 2) / 0.6).softmax(0)
    belief, means, total = (-(grid**2) / 2).softmax(0), [], 0
    laws = law(grid)
    laws._validate_args = False
    for y in ys:
        if not y.isnan():
            belief = belief * laws.log_prob(y).exp()
        total, belief = total + belief.sum().log(), belief / belief.sum()
        means.append(belief @ grid)
        belief = moves @ belief
    return torch.stack(means), total


@each(ANY_LIKELIHOOD)
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_particle_filters_converge_to_quadrature(name, law):
    model = with_law(law)
    y = measurements(model, runs=1)
    y[0, 2] = torch.nan
    means, log_likelihood = on_a_grid(law, y[0])
    out = run(name, model, y.expand(24, -1, -1), 500)
    assert_mean(out.mean[..., 0], means)
    assert_mean((out.log_likelihood - log_likelihood).exp(), 1.0)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_gradients_are_finite_across_a_gap(law):
    model = with_law(law).learn("initial_mean", "process_cov")
    y = measurements(model)
    y[0, 1] = torch.nan
    out = run("BootstrapPF", model, y, 100)
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum(), model)


@each(ANY_LIKELIHOOD)
@pytest.mark.parametrize("joint", [False, True])
def test_a_gaussian_given_as_a_distribution_changes_nothing(name, joint):
    cov = random_cov(2) if joint else doubles([0.5, 2.0]).diag()

    def law(x):
        if joint:
            return distributions.MultivariateNormal(x, cov)
        return distributions.Normal(x, cov.diagonal().sqrt())

    moments = [0.0, 0.0], [1.0, 1.0], [0.3, 0.3], cov
    plain = custom(lambda x, step: 0.8 * x, lambda x, step: x, *moments, blocks=[[0], [1]])
    y = measurements(plain)
    y[0, 1], y[1, 2, : 1 + joint] = torch.nan, torch.nan
    assert_same_result(run(name, with_law(law, 2, blocks=[[0], [1]]), y), run(name, plain, y))


def test_a_joint_law_refuses_a_measurement_that_is_missing_in_part():
    model = with_law(lambda x: distributions.MultivariateNormal(x, random_cov(2)), 2)
    with pytest.raises(ValueError, match="missing in part"):
        run("BootstrapPF", model, doubles([[[1.0, torch.nan]]]))


@each([*DUAL, "AdaptiveMBF"])
@pytest.mark.parametrize(
    "make",
    [
        mbf.models.StochasticVolatility,
        lambda: mbf.models.RssTracking(RECEIVERS, degrees_of_freedom=4),
    ],
    ids=["volatility", "student"],
)
def test_networks_with_a_kalman_node_refuse_and_name_one_that_can(name, make):
    with pytest.raises(ValueError, match=f"{name} needs additive Gaussian.*BootstrapPF"):
        build(name, make())


def test_rbpf_refuses_a_likelihood_that_depends_on_the_linear_entries():
    with pytest.raises(ValueError, match="likelihood depends"):
        mbf.RBPF(with_law(LAWS["student"], 2, linear=[1]))


def test_rbpf_agrees_with_bootstrap_on_student_noise():
    model = mbf.models.RssTracking(RECEIVERS, degrees_of_freedom=3).freeze()
    y = measurements(model, runs=1).expand(30, -1, -1)
    assert_mean(
        run("RBPF", model, y, 500).mean - run("BootstrapPF", model, y, 500, seed=1).mean, 0.0
    )


def test_backward_simulation_takes_any_likelihood():
    model = mbf.models.StochasticVolatility()
    y = measurements(model, runs=1).expand(24, -1, -1)
    assert_mean(
        (smooth("BootstrapPF", model, y, 100).mean - run("BootstrapPF", model, y, 100).mean)[:, -1],
        0.0,
    )


def test_filtering_leaves_torch_s_validation_of_distributions_on(monkeypatch):
    # torch.compile, which other tests use, switches it off for the whole process.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    model = mbf.models.StochasticVolatility()
    run("BootstrapPF", model, measurements(model))
    with pytest.raises(ValueError, match="scale"):
        distributions.Normal(0.0, -1.0)


def test_simulating_from_a_distribution_uses_only_the_generator():
    model, before = with_law(LAWS["student"]), torch.get_rng_state()
    first, second = (model.simulate(2, 3, generator=seeded()).observations for _ in range(2))
    assert_equal(first, second, 0)
    assert torch.equal(torch.get_rng_state(), before)
