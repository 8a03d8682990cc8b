"""A prior for each run, predicted moments, innovations and forecasts."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_mean, randn, seeded
from tests.support.filters import ALL, CONSISTENT, KALMAN, build, each
from tests.support.models import as_model, custom, measurements, random_cov, random_system

SYSTEM = random_system()
KEEP = ("cov", "predicted", "innovation")


def exact_future(observations, steps):
    """The moments of the states and the measurements after these."""
    unmeasured = observations.new_full((len(observations), steps, 2), torch.nan)
    mean, cov, _ = exact.smoothed(SYSTEM, torch.cat([observations, unmeasured], 1))
    mean, cov = mean[:, -steps:], cov[:, -steps:]
    return mean, cov, mean @ SYSTEM.H.T, SYSTEM.H @ cov @ SYSTEM.H.T + SYSTEM.R


def moments(future):
    return future.mean, future.cov, future.observation_mean, future.observation_cov


@each(KALMAN)
def test_each_run_has_its_own_prior_covariance(name):
    chosen = build(name, as_model(SYSTEM))
    y, covs = measurements(chosen.model), torch.stack([random_cov(3, 8), random_cov(3, 9, rank=2)])
    out = chosen.smooth(y, initial_cov=covs)
    first = chosen.step(chosen.init(2, initial_cov=covs), y[:, 0])[1]
    for run, cov in enumerate(covs):
        system = SYSTEM._replace(cov=cov)
        assert_equal(out.cov[run], exact.smoothed(system, y).cov[run])
        assert_equal(first.mean[run], exact.filtered(system, y).mean[run, 0])


@each(ALL)
def test_a_prior_covariance_in_the_call_acts_as_the_models(name):
    cov = random_cov(3, 8)
    given, own = (as_model(s, linear=[0]) for s in (SYSTEM, SYSTEM._replace(cov=cov)))
    y = measurements(own, steps=2)
    out = build(name, given)(y, initial_cov=cov.expand(2, 3, 3), generator=seeded())
    assert_equal(out.mean, build(name, own)(y, generator=seeded()).mean)


def test_gradients_reach_the_prior_covariance_through_a_forecast():
    ekf, y = mbf.EKF(as_model(SYSTEM)), randn(1, 2, 2)

    def forecast(root):
        return moments(ekf.forecast(y, 1, initial_cov=root @ root.mT))

    assert torch.autograd.gradcheck(forecast, randn(1, 3, 3).requires_grad_(), fast_mode=True)


@each(KALMAN)
def test_predictions_and_innovations_are_exact(name):
    y = measurements(as_model(SYSTEM))
    y[0, 3, 1] = torch.nan
    out = build(name, as_model(SYSTEM))(y, keep=KEEP)
    mean, cov, expected, spread = (x[:, 0] for x in exact_future(y[:, :3], 1))
    assert_equal(out.predicted_mean[:, 3], mean)
    assert_equal(out.predicted_cov[:, 3], cov)
    assert_equal(out.predicted_cov[0, 0], SYSTEM.cov)
    torch.testing.assert_close(out.innovation[:, 3], y[:, 3] - expected, equal_nan=True)
    spread[0, 1] = spread[0, :, 1] = torch.nan
    torch.testing.assert_close(out.innovation_cov[:, 3], spread, equal_nan=True)


@each(ALL)
def test_keeping_more_changes_nothing_and_begins_at_the_prior(name):
    chosen = build(name, as_model(SYSTEM, linear=[1]), 500)
    y = measurements(chosen.model, 1, 2).expand(30, -1, -1)
    out = chosen(y, keep=KEEP, generator=seeded())
    assert torch.equal(out.mean, chosen(y, generator=seeded()).mean)
    assert_mean(out.predicted_mean[:, 0], SYSTEM.mean)
    assert_mean(out.predicted_cov[:, 0].diagonal(dim1=1, dim2=2), SYSTEM.cov.diagonal())
    assert_mean(out.innovation[:, 0], y[0, 0] - SYSTEM.H @ SYSTEM.mean)


@each([*KALMAN, "AdaptiveDBF"])
def test_a_forecast_is_exact_from_each_runs_own_end(name):
    y = measurements(as_model(SYSTEM))
    future = build(name, as_model(SYSTEM)).forecast(y, 3, lengths=[4, 2])
    for run, length in enumerate([4, 2]):
        for found, right in zip(moments(future), exact_future(y[:, :length], 3), strict=True):
            assert_equal(found[run], right[run], 1e-7)


@each(CONSISTENT)
def test_particles_forecast_the_exact_moments(name):
    y = measurements(as_model(SYSTEM), 1, 2)
    chosen = build(name, as_model(SYSTEM, linear=[1]), 2000)
    future = chosen.forecast(y.expand(20, -1, -1), 2, generator=seeded())
    for found, right in zip(moments(future), exact_future(y, 2), strict=True):
        assert_mean(found, right[0])


def test_a_forecast_follows_the_future_times_and_controls():
    model = custom(lambda x, s: x + s.control * s.dt, lambda x, s: 2 * x, [0], [0], [0], [1])
    given = {"times": [0, 1, 3, 7], "controls": [[[1], [10], [100], [0]]]}
    future = mbf.EKF(model).forecast(randn(1, 2, 1), 2, **given)
    assert future.observation_mean.flatten().tolist() == [42, 842]
    with pytest.raises(ValueError, match="times must cover the 2 measurements and the 3 steps"):
        mbf.EKF(model).forecast(randn(1, 2, 1), 3, **given)


def test_counts_are_forecast_by_the_moments_of_their_likelihood():
    methods = {"likelihood": lambda self, x, step: torch.distributions.Poisson(x.exp())}
    model = custom(lambda x, s: x, None, [1], [0.1], [0.1], [1], methods)
    y = torch.full((20, 1, 1), torch.nan)
    future = mbf.BootstrapPF(model, 2000).forecast(y, 1, generator=seeded())
    mean = torch.tensor(1.1).exp()
    assert_mean(future.observation_mean, mean)
    assert_mean(future.observation_cov, mean + mean**2 * torch.tensor(0.2).expm1())


@each(["UKF", "RBPF"])
def test_a_forecast_stays_on_the_device(name):
    chosen = build(name, as_model(SYSTEM, linear=[0])).to("meta")
    y, cov = (torch.empty(2, *shape, device="meta") for shape in ((1, 2), (3, 3)))
    with torch.no_grad():
        assert chosen.forecast(y, 1, initial_cov=cov).observation_cov.shape == (2, 1, 2, 2)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (torch.eye(3), "initial_cov must have shape"),
        (-torch.eye(3)[None], "initial_cov is not positive semidefinite"),
        (torch.ones(1, 3, 3).triu(), "initial_cov is not symmetric"),
    ],
)
def test_a_bad_prior_covariance_is_refused(cov, message):
    with pytest.raises(ValueError, match=message):
        mbf.EKF(as_model(SYSTEM))(randn(1, 2, 2), initial_cov=cov)
