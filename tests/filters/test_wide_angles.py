"""Angles whose spread is not small beside the circle, up to one that is wholly unknown."""

import math

import pytest
import torch

from tests.support.checks import assert_equal, assert_mean, doubles, seeded
from tests.support.filters import ALL, CONSISTENT, DUAL, KALMAN, build, each, run, smooth
from tests.support.models import custom

UNIFORM = math.pi / 3**0.5  # the standard deviation of an angle that is uniform on the circle


def turn(angle):
    return torch.atan2(angle.sin(), angle.cos())


def robot(spread, wraps=False, size=3, rate=0.0):
    """`(heading, x, y, ...)`. The last entry turns the heading if `rate` gives its spread."""

    def transition(x, step):
        heading = x[..., :1] + (x[..., -1:] if rate else 0)
        east = x[..., 1:2] + x[..., :1].cos()
        return torch.cat([turn(heading) if wraps else heading, east, x[..., 2:]], -1)

    return custom(
        transition,
        lambda x, step: x[..., :1],
        [0.0] * size,
        [spread**2] + [0.01] * (size - 2) + [rate**2 or 0.01],
        [1e-4] * size,
        [0.01],
        linear=[1],
        state_angles=[0],
        observation_angles=[0],
    )


def unmeasured(runs, steps):
    return torch.full((runs, steps, 1), torch.nan)


@each(ALL)
@pytest.mark.parametrize("spread", [1.8, math.pi, 30.0])
@torch.no_grad()
def test_a_measurement_finds_an_unknown_heading(name, spread):
    out = run(name, robot(spread, size=4), torch.ones(12, 1, 1), 1000)
    # The Gaussian and the circular posterior differ by 0.003 at most; the measurement's own
    # standard deviation is 0.1.
    assert_equal(out.mean[:, 0, 0].mean(), 1.0, 0.02)
    assert 0.06 < out.cov[:, 0, 0, 0].mean().sqrt() < 0.11


@each(KALMAN)
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("spread", [1.8, math.pi, 30.0])
def test_a_gaussian_heading_only_gains_its_process_noise(name, wraps, spread):
    expected = spread**2 + 1e-4 * torch.arange(4.0)
    for call in (run, smooth):
        assert_equal(
            call(name, robot(spread, wraps), unmeasured(1, 4)).cov[0, :, 0, 0], expected, 1e-7
        )


@each([*KALMAN, "AdaptiveDBF"])
@pytest.mark.parametrize("wraps", [False, True])
@torch.no_grad()
def test_an_uncertain_rate_spreads_the_heading(name, wraps):
    rate = 0.8 if name == "AdaptiveDBF" else 5.0
    out = run(name, robot(0.1, wraps, size=4, rate=rate), unmeasured(20, 4), 300)
    assert_equal(out.cov[:, 3, 0, 0].mean() / (0.01 + (3 * rate) ** 2), 1.0, 0.05)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("spread", [1.5, math.pi])
@torch.no_grad()
def test_a_mixture_keeps_the_variance_of_a_wide_heading(wraps, spread):
    out = run("AdaptiveDBF", robot(spread, wraps), unmeasured(30, 5), 300)
    assert out.particle_share.mean() > 0.5
    assert_mean(out.cov[:, -1, 0, 0], spread**2 + 4e-4)


@each([*CONSISTENT, "MPF", *DUAL])
@torch.no_grad()
def test_particles_of_an_unknown_heading_stay_uniform(name):
    out = run(name, robot(math.pi), unmeasured(8, 4), 1000)
    # The Kalman node of DBF counts the prior twice, for angles as for any other entry.
    belief = out.nodes["particle"] if name in DUAL else out
    # Centring on the sample's own circular mean takes about 2/√N of the variance away.
    assert (belief.cov[..., 0, 0].mean(0).sqrt() > 0.95 * UNIFORM).all()


@pytest.mark.parametrize("spread", [1.5, 2.0, math.pi, 30.0])
def test_sigma_points_keep_the_mean_of_a_cosine(spread):
    east = run("UKF", robot(spread), unmeasured(1, 2)).mean[0, 1, 1]
    assert_equal(east, math.exp(-(spread**2) / 2), 0.05)


def test_the_gradient_through_drawn_in_sigma_points_equals_differences():
    model = robot(2.5).learn(initial_cov="diagonal")
    ukf, y = build("UKF", model), doubles([[[torch.nan], [0.4], [0.5]]])
    (free,) = (p for p in model.parameters() if p.requires_grad)
    assert torch.autograd.gradcheck(
        lambda _: ukf(y, generator=seeded()).cov.sum(), free, fast_mode=True
    )
