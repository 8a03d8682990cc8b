"""A likelihood under the Gaussian and the default filter, scores, and learned proposals."""

import pickle

import pytest
import torch
from torch import nn
from torch.distributions import Cauchy, MultivariateNormal, Normal, Poisson, StudentT

import torchmbf as mbf
from tests.support.checks import (
    assert_equal,
    assert_finite_gradients,
    assert_mean,
    assert_same_result,
    assert_sound,
    doubles,
    no_warning,
    seeded,
)
from tests.support.filters import build, run
from tests.support.laws import forward_recursion, made_of
from tests.support.models import RECEIVERS, measurements, random_cov

GAUSSIAN = ("EKF", "UKF", "IMM", "EnKF")
BY_MOMENTS = (*GAUSSIAN, "AdaptiveDBF", "GuidedPF")


def decaying(size=1, mean=0.0, **given):
    options = {"transition": lambda self, x, step: 0.8 * x, "process_cov": [0.3] * size}
    return made_of([mean] * size, [1.0] * size, observation_size=size, **options | given)


def with_law(law, size=1, **given):
    return decaying(size, likelihood=lambda self, x, step: law(x), **given)


def on_a_grid(law, ys):
    grid = torch.linspace(-6, 6, 601, dtype=torch.float64)
    moves = (-((grid[:, None] - 0.8 * grid) ** 2) / 0.6).softmax(0)
    return forward_recursion((-(grid**2) / 2).softmax(0), moves, law(grid), grid, ys)


@pytest.mark.parametrize("name", BY_MOMENTS)
@pytest.mark.parametrize("joint", [False, True])
def test_a_gaussian_given_as_a_distribution_changes_nothing(name, joint):
    cov = random_cov(2) if joint else doubles([0.5, 2.0]).diag()

    def law(x):
        return MultivariateNormal(x, cov) if joint else Normal(x, cov.diagonal().sqrt())

    plain = decaying(2, observe=lambda self, x, step: x, observation_cov=cov)
    y = measurements(plain)
    y[0, 1], y[1, 2, : 1 + joint] = torch.nan, torch.nan
    for call in ("forward", "smooth"):
        both = (getattr(build(name, model), call) for model in (with_law(law, 2), plain))
        assert_same_result(*(method(y, generator=seeded()) for method in both), 1e-7)


@pytest.mark.parametrize("form", ["square_root", "covariance"])
def test_the_ekf_on_counts_is_the_filter_of_the_textbook(form):
    model, y = with_law(lambda x: Poisson(5 * x.exp())), doubles([3, 9, 0, 4])
    mean, variance, means = doubles(0.0), 1.0, []
    for count in y:
        rate = 5 * mean.exp()
        gain = variance * rate / (rate**2 * variance + rate)
        means.append(mean + gain * (count - rate))
        mean, variance = 0.8 * means[-1], 0.64 * variance * (1 - gain * rate) + 0.3
    assert_equal(mbf.EKF(model, form=form)(y.view(1, -1, 1)).mean.flatten(), torch.stack(means))


def test_sigma_points_and_members_average_the_variance_over_the_state():
    model = with_law(lambda x: Normal(x, x.abs()), mean=0.5)
    y, expected = torch.ones(24, 1, 1), 1 + (0.25 + 1)
    assert_equal(run("UKF", model, y, keep=["innovation"]).innovation_cov, expected)
    assert_mean(run("EnKF", model, y, 50, keep=["innovation"]).innovation_cov, expected)


@pytest.mark.parametrize("name", ["AdaptiveDBF", "GuidedPF"])
@pytest.mark.parametrize(
    ("law", "ys"),
    [
        (lambda x: Normal(0 * x, (x / 2).exp()), [0.1, 3.0, torch.nan, 1.0]),
        (lambda x: Poisson(x.exp()), [0, 4, torch.nan, 1]),
        (lambda x: StudentT(doubles(3.0), x, doubles(0.5)), [0.3, 60.0, torch.nan, -1.0]),
    ],
    ids=["volatility", "counts", "outlier"],
)
def test_particles_weigh_by_the_true_density(name, law, ys):
    y = doubles(ys)
    y = y[:2] if name == "AdaptiveDBF" else y  # Over a gap it merges its particles.
    means, log_likelihood = on_a_grid(law, y)
    out = run(name, with_law(law), y.view(1, -1, 1).expand(24, -1, -1), 1000)
    assert_mean(out.mean[..., 0], means)
    assert_mean((out.log_likelihood - log_likelihood).exp(), 1.0)


def test_the_default_filter_is_as_good_as_the_bootstrap_filter_on_volatility(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    model = mbf.models.StochasticVolatility()
    data = model.simulate(100, 40, generator=seeded())
    outs = [run(name, model, data.observations, 100) for name in ("AdaptiveDBF", "BootstrapPF")]
    errors = [(out.mean - data.states).square().mean((1, 2)) for out in outs]
    assert_mean(errors[0] - errors[1], 0.0)
    assert_mean(outs[0].log_likelihood - outs[1].log_likelihood, 0.0)


def test_counts_too_sharp_for_its_particles_are_taken_by_their_moments():
    model = with_law(lambda x: Poisson(1e4 * (x + 10)), 3)
    data = model.simulate(8, 5, generator=seeded())
    out = run("AdaptiveDBF", model, data.observations, 50)
    assert out.particle_share.max() == 0
    assert (out.mean - data.states).abs().max() < 5 * (12 / 1e4) ** 0.5


def test_it_samples_the_linear_entries_only_if_the_likelihood_reads_them():
    beacon = mbf.AdaptiveDBF(mbf.models.RssTracking(RECEIVERS, degrees_of_freedom=4).freeze())
    assert beacon._rules.blending.sampled == (2, 3)
    assert_sound(beacon(measurements(beacon.model), generator=seeded()))
    models = [with_law(lambda x: Poisson(x.exp()), 2, linear=linear) for linear in ([], [1])]
    assert_same_result(*(run("AdaptiveDBF", x, torch.ones(2, 3, 2)) for x in models))


@pytest.mark.parametrize("name", BY_MOMENTS)
def test_gradients_forecasts_and_live_calls_work_on_counts(name):
    model = with_law(lambda x: Poisson(3 * x.exp()), 2).learn("initial_mean", "process_cov")
    chosen, y = build(name, model), measurements(model)
    y[0, 1], y[1, 2, 0] = torch.nan, torch.nan
    with no_warning():
        out = chosen(y, generator=seeded())
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum(), model)
    ahead = chosen.forecast(y, 1, generator=seeded())
    assert (ahead.observation_cov.diagonal(0, -2, -1) > ahead.observation_mean).all()
    generator = seeded()
    estimate = chosen.update(chosen.init(2, generator=generator), y[:, 0], generator=generator)[1]
    assert_equal(estimate.mean, out.mean[:, 0])


@pytest.mark.parametrize("name", GAUSSIAN)
def test_a_gaussian_filter_refuses_a_mean_that_ignores_the_state(name):
    for model in (mbf.models.StochasticVolatility(), with_law(lambda x: Normal(0 * x, x.exp()))):
        with pytest.raises(ValueError, match="does not depend on the state; use AdaptiveDBF"):
            build(name, model)


def test_but_not_one_whose_learned_factor_is_zero_just_now():
    gain = nn.Parameter(doubles(0.0))
    assert_sound(run("EKF", with_law(lambda x: Normal(gain * x, 1.0)), torch.ones(1, 2, 1)))


@pytest.mark.parametrize("name", ["EKF", "EnKF", "AdaptiveDBF", "GuidedPF"])
def test_a_likelihood_without_moments_is_refused(name):
    models = [with_law(lambda x: Cauchy(x, 1.0)), with_law(lambda x: StudentT(2 + 0 * x, x))]
    for model in [*models, scored()]:
        with pytest.raises(ValueError, match=r"needs the mean and the variance.*use BootstrapPF"):
            build(name, model)


def test_a_mean_that_hides_from_autograd_is_refused():
    with pytest.raises(ValueError, match="likelihood has no Jacobian"):
        run("EKF", with_law(lambda x: Poisson(x.detach().exp())), torch.ones(1, 2, 1))


def scored(size=1, reduce=lambda terms: terms.sum(-1), **given):
    def score(self, x, observation, step):
        return reduce(Normal(x, 0.5).log_prob(observation) + 7)

    return decaying(size, observation_log_prob=score, **given)


@pytest.mark.parametrize("name", ["BootstrapPF", "RBPF", "MPF"])
@pytest.mark.parametrize("reduce", [lambda t: t.sum(-1), lambda t: t.sum(-1, True), lambda t: t])
def test_a_score_is_a_likelihood_up_to_its_constant(name, reduce):
    plain = with_law(lambda x: Normal(x, 0.5), 2, blocks=[[0], [1]])
    y = measurements(plain)
    y[0, 1] = torch.nan
    found, expected = run(name, scored(2, reduce, blocks=[[0], [1]]), y), run(name, plain, y)
    assert_equal(found.mean, expected.mean)
    assert_equal(found.log_likelihood, expected.log_likelihood + 7 * (y == y).sum((1, 2)))


def test_what_a_score_cannot_do_is_refused_by_name():
    chosen, y = mbf.BootstrapPF(scored(2)), doubles([[[1.0, torch.nan]]])
    assert_sound(run("BootstrapPF", scored(2, lambda terms: terms), y))
    assert_sound(chosen.smooth(y.nan_to_num()))
    for call, message in [
        (lambda: chosen(y), "missing in part, but observation_log_prob"),
        (lambda: chosen.model.simulate(1), "cannot draw measurements from the observation_log"),
        (lambda: chosen.forecast(y.nan_to_num(), 1), "has only observation_log_prob"),
        (lambda: mbf.RBPF(scored(2, linear=[1])), "observation_log_prob depends on those"),
        (lambda: run("BootstrapPF", scored(1, torch.sum), y[..., :1]), "observation_log_prob must"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def linear_proposal(weights, biases):
    layer = nn.Linear(2, 2).double()
    layer.weight.data, layer.bias.data = doubles(weights), doubles(biases)
    return layer


@pytest.mark.parametrize("defensive", [0.0, 0.3])
def test_any_learned_proposal_leaves_the_likelihood_unbiased(defensive):
    proposal, y = linear_proposal([[-0.5, 0.7], [0.0, 0.1]], [0.3, 0.1]), doubles([0.5, -1.0, 1.0])
    y[1] = torch.nan
    means, log_likelihood = on_a_grid(lambda x: Normal(x, 0.5), y)
    chosen = mbf.GuidedPF(scored(), 500, proposal=proposal, defensive=defensive)
    out = chosen(y.view(1, -1, 1).expand(24, -1, -1), generator=seeded())
    assert_mean(out.mean[..., 0], means)
    assert_mean((out.log_likelihood - 14 - log_likelihood).exp(), 1.0)
    assert_finite_gradients(out.log_likelihood.sum(), proposal)


def test_the_optimal_proposal_gives_every_particle_the_same_weight():
    # The prior N(0, 1) and a reading of variance 1/4 give N(0.8·y, 0.2).
    proposal = linear_proposal([[0.0, 0.8], [0.0, 0.0]], [0.0, doubles(0.2).log() / 2])
    chosen = mbf.GuidedPF(scored(), 50, proposal=proposal, defensive=0.0)
    assert_equal(chosen(torch.ones(2, 1, 1)).ess, 50.0)


def test_a_proposal_is_checked_and_pickled():
    model, y = mbf.models.LinearGaussian(), torch.ones(1, 2, 1)
    with pytest.raises(TypeError, match=r"proposal must be a torch\.nn\.Module"):
        mbf.GuidedPF(model, proposal=lambda x: x)
    with pytest.raises(ValueError, match=r"proposal must map \[1, 100, 3\] to \[1, 100, 4\]"):
        mbf.GuidedPF(model, proposal=nn.Linear(3, 2))(y)
    chosen = mbf.GuidedPF(model, proposal=nn.Linear(3, 4))
    both = (chosen, pickle.loads(pickle.dumps(chosen)))
    assert_same_result(*(each(y, generator=seeded()) for each in both), 0)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["EKF", "UKF", "AdaptiveDBF", "GuidedPF"])
def test_a_likelihood_and_normal_draws_fuse_with_their_gradients(name):
    given = {"likelihood": lambda self, x, step: StudentT(doubles(5.0), x, 0.3 + x.square())}
    if name != "GuidedPF":
        given["sample_transition"] = lambda self, x, _, noise: x * (0.8 + 0.2 * noise.normal(1))
    model = decaying(mean=1.0, **given).learn("initial_mean")
    y, found = measurements(model), []
    y[0, 1] = torch.nan
    for chosen in (build(name, model), build(name, model).compile()):
        with no_warning():
            out = chosen(y, generator=seeded())
            free = [x for x in model.parameters() if x.requires_grad]
            found.append((out, *torch.autograd.grad(out.log_likelihood.sum(), free)))
    assert chosen.last_engine == "fused"
    assert_same_result(found[1][0], found[0][0], 1e-7)
    assert_equal(found[1][1], found[0][1], 1e-6)
