"""AdaptiveDBF: where it is a Kalman filter, where it uses particles, and that both are right."""

import math

import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_mean, assert_same_result, randn, seeded
from tests.support.models import custom


class Folded(mbf.Model):
    """A scalar whose square is measured, so that its posterior has two modes."""

    def __init__(self):
        super().__init__([0.4], [[2.0]], [[0.05]], [[0.3]])

    def transition(self, x, step):
        return 0.95 * x

    def observe(self, x, step):
        return x.square()


def grid_filter(observations):
    """The exact filter of `Folded` for one run, by summing over a fine grid."""
    grid = torch.linspace(-9, 9, 1801, dtype=torch.float64)

    def density(x, mean, variance):
        return torch.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(math.tau * variance)

    belief, move = density(grid, 0.4, 2.0) * 0.01, density(grid[:, None], 0.95 * grid, 0.05) * 0.01
    log_likelihood = 0.0
    for y in observations:
        if not math.isnan(y):
            belief = belief * density(y, grid**2, 0.3)
        log_likelihood += belief.sum().log()
        filtered = belief / belief.sum()
        belief = move @ filtered
    return filtered @ grid, log_likelihood


@pytest.mark.parametrize("linear", [[], [1], [0, 1]])
@pytest.mark.parametrize("particles", [1, 30])
def test_on_a_linear_model_it_is_the_kalman_filter(linear, particles):
    model = mbf.models.LinearGaussian(linear=linear).double()
    observations = model.simulate(3, 12, generator=seeded()).observations
    observations[0, 4] = torch.nan
    exact, out = mbf.EKF(model)(observations), mbf.AdaptiveDBF(model, particles)(observations)
    assert (out.particle_share == 0).all()
    for name in ("mean", "cov", "log_likelihood"):
        torch.testing.assert_close(getattr(out, name), getattr(exact, name), rtol=1e-9, atol=1e-9)


def test_with_two_modes_it_converges_to_the_exact_posterior_across_a_gap():
    values = [2.2, 1.7, math.nan, math.nan, 1.9]
    mean, log_likelihood = grid_filter(values)
    observations = torch.tensor(values, dtype=torch.float64).expand(64, -1)[..., None]
    out = mbf.AdaptiveDBF(Folded().double(), 2000)(observations, generator=seeded())
    assert (out.particle_share > 0.99).all()
    for estimates, exact in ((out.mean[:, -1, 0], mean), (out.log_likelihood, log_likelihood)):
        assert abs(estimates.mean() - exact) < 4 * estimates.std() / 8


def test_on_the_agent_it_matches_the_ekf_and_its_covariance_is_consistent():
    model = mbf.models.DampedAgent()
    data = model.simulate(400, 15, generator=seeded())
    out = mbf.AdaptiveDBF(model, 30)(data.observations, generator=seeded())
    error, baseline = out.mean - data.states, mbf.EKF(model)(data.observations).mean - data.states
    assert error.norm() < 1.01 * baseline.norm()
    nees = (error * torch.linalg.solve(out.cov, error)).mean((1, 2))
    assert abs(nees.mean() - 1) < 4 * nees.std() / 20


def test_the_share_does_not_depend_on_the_measured_value():
    observations = torch.tensor([0.1, 3.0, 40.0]).view(3, 1, 1)
    shares = [
        mbf.AdaptiveDBF(Folded(), 20)(y[None], generator=seeded()).particle_share
        for y in observations
    ]
    assert shares[0] > 0
    assert shares[0] == shares[1] == shares[2]


def test_a_wide_kernel_does_not_blow_up_in_a_saturating_transition():
    model = mbf.models.MixedGrowth(nonlinear_initial_std=30.0)
    data = model.simulate(32, 15, generator=seeded())
    out = mbf.AdaptiveDBF(model, 4)(data.observations, generator=seeded())
    assert out.cov[..., 4, 4].max() < 100**2


def test_a_sharp_nonlinear_measurement_is_taken_in_pieces():
    def observe(x, step):
        return x + 0.3 * x**3

    model = custom(lambda x, _: x, observe, [0.0] * 5, [1.0] * 5, [0.1] * 5, [1e-4] * 5)
    data = model.simulate(200, 1, generator=seeded())
    pieces, at_once = (
        mbf.AdaptiveDBF(model, 64, pieces=count)(data.observations, generator=seeded())
        for count in (None, 0)
    )
    assert (pieces.mean - data.states).abs().median() < 0.01
    assert (at_once.mean - data.states).abs().median() > 0.1
    assert_mean(mbf.metrics.nees(model, pieces, data.states).value, 5)


def test_a_lost_track_is_started_again(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    model = mbf.models.TerrainNavigation()
    data = model.simulate(12, 90, generator=seeded())
    # The first readings come from another run, and lead the filter to the wrong place.
    observations = torch.cat([data.observations[:, :12].roll(1, 0), data.observations[:, 12:]], 1)
    lost = {}
    for recover in (True, False):
        out = mbf.AdaptiveDBF(model, 500, recover=recover)(observations, generator=seeded())
        lost[recover] = mbf.metrics.diverged(model, out, data.states).sum()
        assert out.restarts.any() == recover
    assert lost[True] <= lost[False] / 2


def test_a_linear_model_is_never_started_again():
    model = mbf.models.LinearGaussian().double()
    observations = 100 * randn(2, 15, model.observation_size)
    assert_same_result(mbf.AdaptiveDBF(model, 10)(observations), mbf.EKF(model)(observations))


@pytest.mark.parametrize(("name", "value"), [("pieces", -1), ("pieces", 1.5), ("recover", "no")])
def test_bad_settings_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        mbf.AdaptiveDBF(Folded(), **{name: value})


@pytest.mark.parametrize("kind", [mbf.AdaptiveDBF, mbf.AdaptiveMBF])
def test_a_reading_without_noise_has_the_kalman_filters_gradient(kind):
    matrix = torch.nn.Parameter(torch.tensor([[0.5, 0.2], [1.0, 0.0]], dtype=torch.float64))
    model = mbf.models.LinearGaussian(matrix, [[1.0, 0.0]], [[1.0, 0.0], [0.0, 0.0]], [[0.0]])
    y = torch.linspace(-1, 2, 4, dtype=torch.float64).cos().view(1, 4, 1)
    found, exact = (
        torch.autograd.grad(chosen(y).log_likelihood.sum(), matrix)[0]
        for chosen in (kind(model, 8), mbf.EKF(model))
    )
    assert_equal(found, exact)
