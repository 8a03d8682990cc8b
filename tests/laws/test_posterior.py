"""The posterior of a model's parameters."""

import contextlib
import subprocess
import sys
import warnings

import pytest
import torch
from torch import distributions as laws

import torchmbf as mbf
from tests.support.checks import assert_equal, doubles, no_warning, seeded
from tests.support.filters import build
from tests.support.laws import herd, herd_exactly, made_of
from tests.support.models import measurements
from torchmbf import kernels
from torchmbf.data.batch import Batch
from torchmbf.inference import sample_posterior, samplers
from torchmbf.inference.chains import ChainLikelihoods
from torchmbf.inference.priors import Priors

pytestmark = pytest.mark.filterwarnings("ignore:sample_posterior. the chains have not mixed")
PRIORS = {"pull": laws.Uniform(-1.0, 1.0), "observation_cov": laws.LogNormal(0.0, 1.0)}


def level(pull=0.5, variance=1.0, transition=lambda self, x, step: self.pull * x):
    functions = {"transition": transition, "observe": lambda self, x, step: x}
    model = made_of([1.0], [1.0], process_cov=[0.5], observation_cov=[[variance]], **functions)
    model.register_constant("pull", pull, "bounded")
    return model


READINGS = measurements(level(), runs=1, steps=16)


def sample(chosen, y=READINGS, priors=PRIORS, count=4, chains=2, **options):
    options = {"warmup": 2, "progress": False, "generator": seeded()} | options
    return sample_posterior(chosen, y, priors, count, chains, **options)


@pytest.fixture
def in_torch():
    with kernels.planning(allowed=False):
        yield


def assert_moments(posterior, name, grid, weights):
    """The mean, and the share below it, are right to within four standard errors."""
    samples, error = posterior.samples[name], 4 / posterior.ess[name].item() ** 0.5
    mean = (weights * grid).sum()
    assert posterior.ess[name] > 60
    assert abs(samples.mean() - mean) < error * (weights * (grid - mean) ** 2).sum().sqrt()
    assert abs((samples < mean).double().mean() - weights[grid < mean].sum()) < error / 2


@pytest.mark.parametrize(
    ("name", "count"),
    [pytest.param("EKF", 200, marks=pytest.mark.exhaustive), ("BootstrapPF", 500)],
)
def test_both_samplers_agree_with_quadrature(name, count):
    pull, variance = torch.meshgrid(
        torch.linspace(-0.995, 0.995, 200).double(),
        torch.linspace(-5, 4, 200).double().exp(),
        indexing="ij",
    )
    mean, spread, total = 1.0, 1.0, -variance.log().square() / 2
    for y in READINGS.flatten():
        total = total + laws.Normal(mean, (spread + variance).sqrt()).log_prob(y)
        gain = spread / (spread + variance)
        mean, spread = pull * (mean + gain * (y - mean)), pull**2 * spread * (1 - gain) + 0.5
    weights = total.flatten().softmax(0).view_as(total)

    chosen = build(name, level(), 64)
    posterior = sample(chosen, count=count, chains=4, warmup=count // 2)
    assert (posterior.sampler, posterior.fused) == ("nuts" if name == "EKF" else "pmmh", True)
    assert posterior.approximation is None
    assert posterior.samples["observation_cov"].shape == (4, count, 1)
    assert_moments(posterior, "pull", pull, weights)
    assert_moments(posterior, "observation_cov", variance, weights)
    assert (chosen.model.pull, chosen.model.observation_cov) == (0.5, 1.0)


@pytest.mark.exhaustive
def test_a_population_has_the_posterior_of_the_forward_recursion():
    y, prior = measurements(herd(), runs=1, steps=12), laws.Beta(2.0, 2.0)
    grid = torch.linspace(0.005, 0.995, 100).double()
    total = torch.stack([herd_exactly(herd(survival=p), y.flatten())[1] for p in grid])
    chosen = mbf.BootstrapPF(herd(), 100)
    posterior = sample(chosen, y, {"survival": prior}, 500, 4, warmup=200)
    assert posterior.fused
    assert_moments(posterior, "survival", grid, (total + prior.log_prob(grid)).softmax(0))


@pytest.mark.parametrize("name", ["EKF", pytest.param("AdaptiveDBF", marks=pytest.mark.exhaustive)])
def test_each_chain_of_a_fused_batch_has_its_own_values(name):
    # This model could not take a value for each run, and the filters are exact on it.
    def transition(self, x, step):
        return x @ self.pull.view(1, 1) + step.control

    controls = torch.linspace(0, 1, 10).view(2, 5, 1).double()
    y = measurements(level(transition=transition), steps=5, controls=controls)
    batch = Batch(y, controls=controls, lengths=torch.tensor([5, 3]))
    chosen, values = (
        build(name, level(transition=transition)),
        doubles([[0.9, 2, 0], [-0.3, 0.1, 3]]),
    )
    priors = Priors(chosen.model, PRIORS | {"initial_mean": laws.Normal(0.0, 1.0)})
    likelihoods = ChainLikelihoods(chosen, priors, batch, values[0], True)
    expected = []
    for pull, variance, start in values.tolist():
        model = level(pull, variance, transition)
        model.initial_mean.fill_(start)
        expected.append(mbf.EKF(model)(y, controls=controls, lengths=batch.lengths).log_likelihood)
    for _ in range(2):  # The first call checks the kernel on equal values.
        assert_equal(likelihoods(values), torch.stack(expected).sum(1))
    assert likelihoods.is_fused
    if name == "EKF":
        total, slope = likelihoods.with_gradient(values[1])
        assert_equal(total, expected[1].sum())
        for entry, nudge in enumerate(1e-6 * torch.eye(3).double()):
            ahead, behind = likelihoods(torch.stack([values[1] + nudge, values[1] - nudge]))
            assert_equal(slope[entry], (ahead - behind) / 2e-6, 1e-6)


def test_the_random_walk_learns_a_narrow_ridge_under_a_noisy_density():
    torch.manual_seed(0)
    target = laws.MultivariateNormal(doubles([3, -1]), doubles([[1, 0.0297], [0.0297, 9e-4]]))

    def noisy(x):
        return target.log_prob(x) + torch.randn(len(x))

    steps = samplers.metropolis(noisy, torch.zeros(8, 2).double(), 1000)
    found = torch.stack([next(steps).positions for _ in range(2000)][1000:])
    white = (found - target.mean) @ target.scale_tril.inverse().T
    assert white.mean((0, 1)).abs().max() < 0.25
    assert_equal(white.flatten(0, 1).T.cov(), torch.eye(2), 0.3)


@pytest.mark.parametrize(
    ("name", "prior", "mean"),
    [
        (
            "pull",
            laws.TransformedDistribution(laws.Beta(6.0, 2.0), laws.AffineTransform(-1, 2)),
            0.5,
        ),
        ("pull", laws.Uniform(-0.5, 0.0), -0.25),
        ("process_cov", laws.InverseGamma(6.0, 10.0), 2.0),
        ("initial_mean", laws.Normal(1e3, 50.0), 1e3),
    ],
)
def test_the_free_coordinates_keep_the_prior(name, prior, mean):
    torch.manual_seed(0)
    priors = Priors(level().learn("pull", "process_cov"), {name: prior})
    values, log_density = priors.at(torch.linspace(-100, 100, 4001).double()[:, None])
    assert_equal(log_density.nan_to_num(-torch.inf).softmax(0) @ values, mean, 1e-5)


def test_a_prior_on_a_covariance_sets_its_variances_and_keeps_its_correlations():
    model = mbf.models.LinearGaussian(process_cov=[[4.0, 1.0], [1.0, 1.0]]).learn("process_cov")
    with Priors(model, {"process_cov": laws.Gamma(2.0, 2.0)}).holding(torch.tensor([1.0, 9.0])):
        assert_equal(model.process_cov, [[1.0, 1.5], [1.5, 9.0]], 1e-6)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rho": laws.Normal(0.0, 1.0)}, "has no parameter 'rho'; it has beta"),
        ({"sigma": laws.Normal(0.0, 1.0)}, "sigma lies between 0 and inf, but its prior reaches"),
        ({"phi": laws.Uniform(0.0, 1.5)}, "phi lies between -1 and 1.* from 0 to 1.5"),
        ({"beta": laws.Poisson(2.0)}, "prior of beta must be continuous"),
        ({"beta": laws.Gamma(torch.ones(3), 1.0)}, r"has shape \[3\], but beta has \[\]"),
        ({"beta": 1.0}, "prior of beta must be a torch distribution"),
        ({"process_cov": laws.Gamma(1.0, 1.0)}, "process_cov follows from sigma"),
        ({}, "priors must be a dict by name"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused_by_name(priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(mbf.BootstrapPF(mbf.models.StochasticVolatility()), priors=priors)


def raising(self, x, step):
    if self.pull > 0.55:
        raise ValueError("too strong")
    return self.pull * x


def not_finite(self, x, step):
    return self.pull * x + 0 * (0.55 - self.pull).log()


@pytest.mark.filterwarnings("ignore:sample_posterior")
@pytest.mark.parametrize("transition", [raising, not_finite])
@pytest.mark.parametrize("name", ["BootstrapPF", "EKF"])
def test_a_value_at_which_the_model_fails_has_density_zero(name, transition, in_torch):
    priors, count = {"pull": laws.Uniform(0.45, 1.0)}, 20 if name == "BootstrapPF" else 3
    posterior = sample(build(name, level(transition=transition)), READINGS[:, :2], priors, count)
    assert 0.45 < posterior.samples["pull"].min() < posterior.samples["pull"].max() < 0.55


@pytest.mark.exhaustive
@pytest.mark.parametrize("transition", [raising, not_finite])
def test_also_where_the_chains_would_be_fused(transition):
    chosen = mbf.BootstrapPF(level(transition=transition)).compile()
    posterior = sample(chosen, READINGS[:, :3], {"pull": laws.Uniform(0.45, 1.0)}, 30)
    assert posterior.fused == (transition is not_finite)
    assert 0.45 < posterior.samples["pull"].min() < posterior.samples["pull"].max() < 0.55


def test_a_model_that_fails_everywhere_is_refused_with_its_cause(in_torch):
    with pytest.raises(ValueError, match=r"fails at nearly all values.*too strong"):
        sample(mbf.BootstrapPF(level(transition=raising)), priors={"pull": laws.Uniform(0.6, 1.0)})


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: mbf.AdaptiveDBF(level(), 8), None),
        (
            lambda: mbf.AdaptiveDBF(level(transition=lambda s, x, _: x.sin()), 8),
            "only for a linear",
        ),
        (lambda: mbf.BootstrapPF(level(), outliers=mbf.Gate(3.0)), "outlier rule"),
        (lambda: mbf.EnKF(level(), 8), "not known to be exact"),
        (lambda: mbf.DBF(level(), 8), "counts each measurement twice"),
    ],
)
def test_an_approximate_likelihood_is_named(make, reason, in_torch):
    with pytest.warns(match=reason) if reason else contextlib.nullcontext():
        posterior = sample(make(), READINGS[:, :2], count=1, chains=1, warmup=0)
    assert reason in posterior.approximation if reason else posterior.approximation is None


def test_poor_chains_are_warned_of_and_a_generator_reproduces_them(in_torch, capsys):
    before, chosen = torch.get_rng_state(), mbf.BootstrapPF(level())
    with pytest.warns(mbf.FilterWarning, match=r"not mixed well enough in pull \(R-hat \d"):
        first, second = (sample(chosen, READINGS[:, :2], count=12, progress=True) for _ in range(2))
    assert "14/14" in capsys.readouterr().err
    assert torch.equal(first.samples["pull"], second.samples["pull"])
    assert torch.equal(before, torch.get_rng_state())
    assert list(first.summary()) == ["pull", "observation_cov[0]"]
    assert first.to_arviz().posterior["pull"].shape == (2, 12)


def test_good_chains_are_not(monkeypatch, in_torch):
    def independent(log_density, positions, warmup):
        while True:
            yield samplers.Sweep(torch.randn_like(positions), 1.0)

    monkeypatch.setattr(samplers, "metropolis", independent)
    with no_warning():
        sample(mbf.BootstrapPF(level()), READINGS[:, :2], count=1000, chains=1)


@pytest.mark.parametrize("sampler", ["metropolis", "nuts"])
def test_ctrl_c_keeps_the_samples_so_far(sampler, monkeypatch, in_torch):
    whole = getattr(samplers, sampler)

    def cut_short(*given):
        steps = whole(*given)
        yield from (next(steps) for _ in range(3))
        raise KeyboardInterrupt

    monkeypatch.setattr(samplers, sampler, cut_short)
    chosen = build("EKF" if sampler == "nuts" else "BootstrapPF", level())
    with pytest.warns(mbf.FilterWarning, match="interrupted after 2 samples"):
        posterior = sample(chosen, READINGS[:, :1], count=100, warmup=1)
    assert posterior.interrupted
    assert posterior.samples["pull"].shape == (2, 2)
    with pytest.raises(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
        sample(chosen, READINGS[:, :1], chains=1, warmup=3)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    with pytest.raises(ImportError, match=r"pyro is in torchmbf's extra `posterior`"):
        sample(mbf.EKF(level()))


@pytest.mark.exhaustive
def test_importing_loads_neither_pyro_nor_arviz():
    code = "import sys, torchmbf as m; m.EKF, m.inference.sample_posterior; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "torchmbf.inference.posterior" in loaded.split()
    assert not {"pyro", "arviz", "lightning"} & set(loaded.split())
