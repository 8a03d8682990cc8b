"""Models that draw their own next state."""

import pytest
import torch
from torch.distributions import Normal

import torchmbf as mbf
from tests.support import exported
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
from tests.support.filters import DUAL, build, run, some
from tests.support.laws import forward_recursion, herd, herd_exactly, made_of
from tests.support.models import measurements

COUNTS = doubles([4, 2, torch.nan, 7, 3])
ROOT = doubles([[0.5, 0.0], [0.2, 0.3]])
SHARED = {"observe": lambda self, x, step: x[..., :1], "observation_cov": [0.3]}


def swing(x):
    return torch.cat([x[..., :1] + 0.3 * x[..., 1:], 0.8 * x[..., 1:] - 0.2 * x[..., :1]], -1)


def twins(**options):
    """One linear model, with `sample_transition` and with `transition`."""
    prior, options = ([1.0, 0.0], [0.5, 0.5]), options | SHARED | {"blocks": [[0], [1]]}

    def sample(self, x, step, noise):
        return swing(x) + torch.cat([noise.normal(1), noise.normal(1)], -1) @ ROOT.T

    plain = {"transition": lambda self, x, step: swing(x), "process_cov": ROOT @ ROOT.T}
    return made_of(*prior, sample_transition=sample, **options), made_of(*prior, **plain, **options)


def counts(runs):
    return COUNTS.view(1, -1, 1).expand(runs, -1, -1)


@pytest.mark.parametrize("name", ["BootstrapPF", "RBPF"])
def test_a_population_is_filtered_as_by_the_forward_recursion(name):
    means, log_likelihood = herd_exactly(herd(), COUNTS)
    out = run(name, herd(), counts(24), 500)
    assert_mean(out.mean[..., 0], means)
    assert_mean((out.log_likelihood - log_likelihood).exp(), 1.0)


def test_so_is_a_hidden_markov_model_that_draws_uniform_numbers():
    moves, states = doubles([[0.8, 0.3, 0.1], [0.1, 0.5, 0.2], [0.1, 0.2, 0.7]]), doubles([0, 1, 2])

    def sample(self, x, step, noise):
        return (noise.uniform(1) >= moves.T.cumsum(1)[x[..., 0].long()]).sum(-1, True).to(x)

    model = made_of([1.0], [0.0], sample_transition=sample, **SHARED)
    y = measurements(model, runs=1, steps=6)
    exact = forward_recursion(doubles([0, 1, 0]), moves, Normal(states, 0.3**0.5), states, y[0])
    out = run("BootstrapPF", model, y.expand(24, -1, -1), 500)
    assert_mean(out.mean[..., 0], exact[0])
    assert_mean((out.log_likelihood - exact[1]).exp(), 1.0)


def test_the_gradient_through_counts_is_that_of_the_forward_recursion():
    values = {"survival": 0.6, "births": 1.0, "seen": 1.5}
    model, each = herd().requires_grad_(), herd()
    exact = torch.autograd.grad(
        herd_exactly(model, COUNTS)[1], [getattr(model, name) for name in values]
    )
    for name, value in values.items():
        setattr(each, name, torch.nn.Parameter(torch.full((24, 1, 1), value, dtype=torch.float64)))
    with no_warning():
        run("BootstrapPF", each, counts(24), 1000).log_likelihood.sum().backward()
    found = torch.cat([getattr(each, name).grad[:, 0] for name in values], 1)
    assert_mean(found, torch.stack(exact))
    assert (found.std(0) / 24**0.5 < 0.1).all()


def test_an_ensemble_follows_the_moments_of_counts_and_their_gradients():
    model, nothing = herd(start=20.0), torch.full((24, 2, 1), torch.nan, dtype=torch.float64)
    model.survival = torch.nn.Parameter(torch.full((24, 1, 1), 0.6, dtype=torch.float64))
    out = run("EnKF", model, nothing, 50)
    moments = torch.stack([out.mean[:, 1, 0], out.cov[:, 1, 0, 0]], 1)
    assert_mean(moments, [20 * 0.6 + 1, 20 * 0.6 * 0.4 + 1])
    slopes = [torch.autograd.grad(x.sum(), model.survival, retain_graph=True)[0] for x in moments.T]
    assert_mean(torch.cat(slopes, -1)[:, 0], [20, 20 * (1 - 2 * 0.6)])


def test_an_ensemble_takes_members_that_are_fractions_or_below_zero():
    chosen = build("EnKF", herd(start=1.0, births=0.3), 30)
    y = torch.zeros(8, 6, 1, dtype=torch.float64)
    out = chosen(y, keep=["cov", "particles"], generator=seeded())
    assert out.particles.min() < -0.01
    assert_sound(out)
    assert_sound(chosen.smooth(y, generator=seeded()))


@pytest.mark.parametrize(
    "name", some(["EKF", "UKF", "IMM", "AdaptiveDBF", "AdaptiveMBF"], ["AdaptiveMBF"])
)
@pytest.mark.parametrize("linear", [(), (1,)])
def test_additive_normal_draws_change_nothing_for_a_gaussian_filter(name, linear):
    sampled, plain = (build(name, model) for model in twins(linear=linear))
    y = measurements(plain.model)
    assert_same_result(sampled(y, generator=seeded()), plain(y, generator=seeded()), 1e-7)
    if name != "AdaptiveDBF":  # Its smoother regresses on particles.
        assert_same_result(*(x.smooth(y, generator=seeded()) for x in (sampled, plain)), 1e-6)


@pytest.mark.filterwarnings("ignore:MPF. observe does not depend")
@pytest.mark.parametrize("name", ["BootstrapPF", "EnKF", "MPF"])
def test_nor_for_the_law_of_a_random_filter(name):
    sampled, plain = twins()
    y = measurements(plain, runs=1).expand(24, -1, -1)
    assert_mean(run(name, sampled, y, 50).mean - run(name, plain, y, 50, seed=1).mean, 0.0)


@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_noise_that_is_not_additive_enters_by_its_conditional_moments(name):
    def sample(self, x, step, noise):
        first, second = noise.normal(2).split(1, -1)
        return x * (1 + 0.3 * first) + 0.5 * second.square()

    model = made_of([2.0], [0.4], sample_transition=sample, **SHARED)
    out = run(name, model, torch.full((1, 2, 1), torch.nan))
    # Only the sigma points average the noise's variance over the state.
    variance = 0.4 + 0.09 * (4 + 0.4 * (name == "UKF")) + 0.25 * 2
    assert_equal(torch.stack([out.mean[0, 1, 0], out.cov[0, 1, 0, 0]]), [2.5, variance])


@pytest.mark.parametrize("name", ["EKF", "UKF", "IMM", "AdaptiveDBF", "AdaptiveMBF"])
def test_a_gaussian_filter_refuses_other_draws(name):
    def sample(self, x, step, noise):
        return x + noise.normal(2) * noise.gamma(3.0)

    model = made_of([1.0, 0.0], [1.0, 1.0], sample_transition=sample, blocks=[[0], [1]], **SHARED)
    with pytest.raises(ValueError, match=r"only noise\.normal.*noise\.gamma; use BootstrapPF"):
        build(name, model)


def test_what_needs_a_density_says_so():
    class Mine(mbf.Filter):
        pass

    model, y = twins(linear=[1])[0], torch.zeros(1, 3, 1)
    calls = [lambda name=name: build(name, model) for name in (*DUAL, "GuidedPF", "RBPF")]
    calls += [lambda: Mine(model), lambda: mbf.BootstrapPF(model).smooth(y)]
    calls += [lambda: mbf.FixedLag(mbf.BootstrapPF(model), 1)(y)]
    calls += [lambda: mbf.metrics.cramer_rao_bound(model, torch.zeros(1, 3, 2))]
    for call in calls:
        with pytest.raises(ValueError, match="needs a transition density, but Law has only"):
            call()
    with pytest.raises(ValueError, match="share their use of sample_transition"):
        mbf.IMM([mbf.EKF(model) for model in twins()], [[0.9, 0.1], [0.1, 0.9]])
    with pytest.raises(TypeError, match="give process_cov, or define sample_transition"):
        made_of([0.0], [1.0], **SHARED)


def test_a_false_claim_of_linear_entries_is_refused():
    def sample(self, x, step, noise):
        return x.sin() + noise.normal(1)

    with pytest.raises(ValueError, match="not affine"):
        mbf.AdaptiveDBF(made_of([1.0], [1.0], sample_transition=sample, linear=[0], **SHARED))


def test_a_simulation_has_the_law_and_takes_only_its_generator():
    before = torch.get_rng_state()
    first, second = (herd().simulate(2000, 2, generator=seeded()).states for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())
    assert_mean(torch.cat([first[:, 1], (first[:, 1] - 2.8) ** 2], 1), [2.8, 3 * 0.24 + 1])


def test_streams_and_forecasts_agree_with_the_sequence():
    chosen, y = mbf.BootstrapPF(herd(), 100), counts(1)
    whole, generator = chosen(y, generator=seeded()), seeded()
    state = chosen.init(1, generator=generator)
    for index in range(y.shape[1]):
        state, estimate = chosen.update(state, y[:, index], generator=generator)
        state = chosen.predict(state, generator=generator)
        assert_equal(estimate.mean, whole.mean[:, index])
    means = herd_exactly(herd(), torch.cat([COUNTS, COUNTS[2:3]]))[0]
    ahead = mbf.BootstrapPF(herd(), 500).forecast(counts(24), 1, generator=seeded())
    assert_mean(ahead.observation_mean[:, 0, 0], 1.5 * means[-1] + 0.1)


def test_a_draw_that_breaks_the_model_drops_its_particle_and_spoils_no_gradient():
    def sample(self, x, step, noise):
        return (self.gain * (x + noise.normal(1))).sqrt() + noise.poisson(self.gain * x)

    model = made_of([1.0], [1.0], {"gain": 1.0}, sample_transition=sample, **SHARED).learn("gain")
    out = run("BootstrapPF", model, torch.ones(2, 4, 1), 100)
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum(), model)


@pytest.mark.parametrize(
    ("sample", "warning"),
    [
        (lambda self, x, _, noise: x + (noise.uniform(1) < self.p), "miss a jump.*`lt`"),
        (lambda self, x, _, noise: (self.p * noise.gamma(3.0)).floor(), "miss a jump.*`floor`"),
        (lambda self, x, _, noise: x + torch.randn_like(x), "draw from its argument `noise`"),
        (lambda self, x, _, noise: self.p * x + (noise.uniform(1) < 0.5), None),
        (lambda self, x, _, noise: (x + self.p * noise.normal(1)).abs(), None),
        (lambda self, x, _, noise: x + (noise.poisson(self.p * noise.gamma(2.0)) > 0).to(x), None),
    ],
)
def test_lost_gradients_and_foreign_draws_are_warned_of(sample, warning):
    model = made_of([1.0], [1.0], {"p": 0.3}, sample_transition=sample, **SHARED).learn("p")
    with pytest.warns(mbf.FilterWarning, match=warning) if warning else no_warning():
        run("BootstrapPF", model, torch.ones(1, 2, 1))


def every_draw():
    def sample(self, x, step, noise):
        rate = self.births * noise.gamma(self.shape) * (0.1 * noise.normal(1)).exp()
        return noise.binomial(x, 0.5 + 0.2 * noise.uniform(1)) + noise.poisson(rate)

    options = {"observe": lambda self, x, step: x, "observation_cov": [9.0]}
    constants = {"births": 4.0, "shape": 3.0}
    return made_of([30.0], [0.0], constants, sample_transition=sample, **options)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["BootstrapPF", "EnKF"])
def test_every_draw_fuses_with_its_gradient(name):
    model = every_draw().learn("births", "shape")
    y, found = measurements(model, steps=6), []
    for chosen in (build(name, model, 20), build(name, model, 20).compile()):
        with no_warning():
            out = chosen(y, generator=seeded())
            free = [x for x in model.parameters() if x.requires_grad]
            found.append((out, torch.stack(torch.autograd.grad(out.log_likelihood.sum(), free))))
    assert chosen.last_engine == "fused"
    assert_same_result(found[1][0], found[0][0])
    assert_equal(found[1][1], found[0][1], 1e-7)


@pytest.mark.exhaustive
def test_a_fused_simulation_is_the_same(monkeypatch):
    def simulate():
        return every_draw().simulate(3, 5, generator=seeded())

    expected = simulate()
    monkeypatch.setattr("torchmbf.kernels.repays", lambda size: True)
    monkeypatch.setattr("torchmbf.models.simulation._in_torch", None)
    assert_equal(simulate().observations, expected.observations)


def test_every_draw_is_exported(tmp_path):
    chosen = mbf.BootstrapPF(every_draw(), 20)
    y = measurements(chosen.model, runs=1, steps=6)
    chosen.export(tmp_path, keep=())
    printed = exported.printed(exported.build(tmp_path), exported.lines(y), 7)
    assert_equal(printed[:, 0], chosen(y, generator=seeded(7)).mean[0, :, 0])
