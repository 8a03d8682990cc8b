"""AdaptiveDBF: where it is a Kalman filter, where it uses particles, and that both are right."""

import math

import pytest
import torch

import torchmbf as mbf


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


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
