"""The built-in models against their defining equations, written out in plain Python."""

import math

import pytest
import torch
from torch.autograd.functional import jacobian

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_mean, doubles, randn, seeded
from tests.support.models import BUILT_IN, RECEIVERS


def at(index=3, dt=1.0):
    return mbf.Step(torch.tensor(index), doubles([[[index * dt]]]), doubles([[[dt]]]), None)


def points(model):
    spread = model.initial_cov.diagonal().sqrt() + 1
    return (model.initial_mean + spread * randn(2, 3, model.state_size)).detach()


def agent(px, py, vx, vy):
    speed, T = math.hypot(vx, vy), 0.1
    ax, ay = (-1.5 / 0.5 * p - 0.05 * speed**3 * v / speed for p, v in ((px, vx), (py, vy)))
    position = [px + vx * T + ax * T**2 / 2, py + vy * T + ay * T**2 / 2]
    return [*position, 0.99 * vx + ax * T, 0.99 * vy + ay * T], [px, py, speed]


def sensor_network(*state):
    velocities, positions = state[:4], state[4:]
    sensors = [(250 * column, 250 * row) for row in range(5) for column in range(5)]
    powers = [sum(math.dist(s, p) ** -2 for p in (positions[:2], positions[2:])) for s in sensors]
    moved = [p + v for p, v in zip(positions, velocities, strict=True)]
    return [*velocities, *moved], [10 * math.log10(power) for power in powers]


def mixed_growth(z1, z2, z3, z4, u):
    gain = 25 + 0.04 * z2 + 0.044 * z3 + 0.008 * z4
    z = [3 * z1 - 1.691 * z2 + 0.849 * z3 - 0.3201 * z4, 2 * z1, z2, 0.5 * z3]
    return [*z, u / 2 + gain * u / (1 + u**2) + 8 * math.cos(1.2 * 3)], [0.05 * u**2]


def terrain(vx, vy, x, y):
    height = 60 * math.sin(x / 170) * math.cos(y / 130) + 30 * math.sin((x + 2 * y) / 110 + 1)
    return [vx, vy, x + vx, y + vy], [height + 15 * math.cos((2 * x - y) / 70)]


def rss(vx, vy, x, y):
    readings = [-61.4 - 14.8 * math.log10(math.dist((x, y, 1.82), r)) for r in RECEIVERS]
    return [vx, vy, x + vx, y + vy], readings


@pytest.mark.parametrize("equations", [agent, sensor_network, mixed_growth, terrain, rss])
def test_transition_and_measurement_follow_the_equations(equations):
    model = BUILT_IN[equations.__name__]().double()
    x, step = points(model), at(dt=model.dt)
    moved, seen = zip(*[equations(*point) for point in x.flatten(0, 1).tolist()], strict=True)
    assert_equal(model.transition(x, step).flatten(0, 1), moved, 1e-6)
    assert_equal(model.observe(x, step).flatten(0, 1), seen, 1e-5)


def diagonal(*variances):
    return doubles(variances).diag()


def for_each_axis(pattern, axes):
    return doubles(pattern).kron(torch.eye(axes, dtype=torch.float64))


DEFAULTS = {
    "agent": ([5, 8, 4, 4], [0.01] * 4, diagonal(*[1e-4] * 4), [0.0025] * 3, (0, 1), 300),
    "terrain": (
        [20, 12, 0, 0],
        [1, 1, 150**2, 150**2],
        diagonal(0.01, 0.01, 1, 1),
        [9],
        (0, 1),
        150,
    ),
    "mixed_growth": (
        [0] * 5,
        [0.01] * 4 + [1],
        diagonal(*[0.01] * 4, 0.005),
        [0.1],
        (0, 1, 2, 3),
        100,
    ),
    "sensor_network": (
        None,
        [0.01] * 4 + [1] * 4,
        0.1 * for_each_axis([[1, 0.5], [0.5, 0.25]], 4),
        [10**-3.5] * 25,
        (0, 1, 2, 3),
        120,
    ),
}


@pytest.mark.parametrize("name", DEFAULTS)
def test_default_values(name):
    model, (mean, prior, process, noise, linear, steps) = BUILT_IN[name](), DEFAULTS[name]
    covariances = [model.initial_cov, model.process_cov, model.observation_cov]
    expected = [diagonal(*prior), process, diagonal(*noise)]
    torch.testing.assert_close(covariances, expected, rtol=1e-5, atol=0, check_dtype=False)
    assert (model.linear, model.steps) == (linear, steps)
    assert mean is None or model.initial_mean.tolist() == mean


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "volatility"])
def test_jacobians_equal_autograd(name):
    model = BUILT_IN[name]().double()
    x, step = points(model), at(dt=0.7)
    for function, slope in [
        (model.transition, model.transition_jacobian),
        (model.observe, model.observation_jacobian),
    ]:
        expected = jacobian(lambda x, f=function: f(x, step).sum((0, 1)), x).permute(1, 2, 0, 3)
        assert_equal(slope(x, step).expand_as(expected), expected, 1e-12)


@pytest.mark.parametrize(
    ("name", "variance", "pattern"),
    [
        ("rss", 0.2**2, lambda T: [[T, T**2 / 2], [T**2 / 2, T**3 / 3]]),
        ("sensor_network", 0.1, lambda T: [[T**2, T**3 / 2], [T**3 / 2, T**4 / 4]]),
    ],
    ids=["rss", "sensor_network"],
)
@pytest.mark.parametrize("dt", [0.0, 0.4, 3.0])
def test_process_noise_grows_with_the_interval(name, variance, pattern, dt):
    model = BUILT_IN[name]().double()
    axes = model.state_size // 2
    y = torch.full((1, 2, model.observation_size), torch.nan)
    cov = mbf.EKF(model)(y, times=[0.0, dt]).cov[0]
    move = for_each_axis([[1, 0], [dt, 1]], axes)
    expected = variance * for_each_axis(pattern(dt), axes)
    assert_equal(cov[1] - move @ cov[0] @ move.T, expected, 1e-6)
    assert_equal(
        model.process_noise(points(model), at(dt=dt)).reshape(expected.shape), expected, 1e-6
    )


def test_targets_start_uniformly_in_distinct_squares():
    data = mbf.models.SensorNetwork(num_targets=5).simulate(3000, 1, generator=seeded())
    velocities, positions = data.initial_mean.chunk(2, -1)
    squares = (positions // 250).view(-1, 5, 2).long()
    squares = torch.nn.functional.one_hot(squares[..., 0] + 4 * squares[..., 1], 16)
    assert squares.sum(1).max() == 1
    assert_mean(squares, 1 / 16)
    assert_mean(positions % 250, 125.0)
    assert 0 <= velocities.min() <= velocities.max() <= 0.1
    assert_mean(velocities, 0.05)
    assert_mean((data.states[:, 0] - data.initial_mean).square(), [0.01] * 10 + [1.0] * 10)


def test_volatility_is_stationary_from_the_start():
    data = mbf.models.StochasticVolatility().simulate(20_000, 3, generator=seeded())
    h = data.states
    assert_mean(h.square(), 0.158**2 / (1 - 0.978**2))
    assert_mean((h[:, 1:] - 0.978 * h[:, :-1]).square(), 0.158**2)
    assert_mean((data.observations / (h / 2).exp()).square(), 0.647**2)


def test_student_noise_has_the_given_scale_and_tails():
    model = mbf.models.RssTracking(RECEIVERS, measurement_std=2.0, degrees_of_freedom=1.0)
    data = model.simulate(5000, 1, generator=seeded())
    errors = data.observations - model.observe(data.states, at())
    # One degree of freedom is the Cauchy law.
    assert_mean(errors.abs() > 2, 0.5)
    assert_mean(errors.abs() > 20, 1 - 2 * math.atan(10) / math.pi)


def test_a_height_map_is_interpolated_and_continues_at_its_edge():
    def ground(x, y):
        return 1 + 2 * x - 3 * y + x * y

    heights = ground(torch.linspace(-1, 3, 5), torch.linspace(10, 12, 3)[:, None])
    model = mbf.models.TerrainNavigation(heights, extent=(-1, 3, 10, 12))
    x = torch.tensor([[0, 0, 0.3, 10.4], [0, 0, 3, 12], [0, 0, -5, 11.5]])
    assert_equal(model.observe(x, at())[:, 0], ground(x[:, 2].clamp(min=-1), x[:, 3]), 1e-6)


def test_receivers_in_map_coordinates_keep_their_precision_in_float64():
    sensors = doubles([[5e5 + 0.11, 5e6 + 0.22], [5e5 + 20.33, 5e6 + 9.44]])
    assert_equal(mbf.models.RssTracking(sensors).double().sensors, sensors, 1e-12)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mbf.models.DampedAgent(speed_measurement_std=-1.0), "speed_measurement_std"),
        (lambda: mbf.models.DampedAgent(spring=math.nan), "spring"),
        (lambda: mbf.models.DampedAgent(initial_mean=(1.0, 2.0)), "initial_mean"),
        (lambda: mbf.models.MixedGrowth(coupling=(1.0, 2.0)), "coupling"),
        (lambda: mbf.models.SensorNetwork(num_targets=17), "num_targets"),
        (lambda: mbf.models.RssTracking([1.0, 2.0]), "sensors"),
        (lambda: mbf.models.RssTracking([[3.0, 4.0]]), "position_std"),
        (lambda: mbf.models.RssTracking(RECEIVERS, offset=[1.0, 2.0]), "offset"),
        (lambda: mbf.models.RssTracking(RECEIVERS, degrees_of_freedom=0), "degrees_of_freedom"),
        (lambda: mbf.models.TerrainNavigation(torch.eye(3)), "extent"),
        (lambda: mbf.models.StochasticVolatility(phi=1.0), "phi"),
        (lambda: mbf.models.LinearGaussian(torch.eye(3)), "transition_matrix"),
    ],
)
def test_impossible_values_are_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
