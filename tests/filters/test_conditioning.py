"""Covariances that are huge, tiny or singular, and measurements far from what was expected."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_covariance,
    assert_equal,
    assert_finite_gradients,
    assert_mean,
    assert_same_result,
    assert_sound,
    doubles,
    randn,
    seeded,
)
from tests.support.filters import ALL, CONSISTENT, KALMAN, PARTICLE, build, each, run, smooth
from tests.support.models import RECEIVERS, Coupled, as_model, measurements, random_system

each_type = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def direct(size, prior, noise, **options):
    """A float32 random walk whose entries are all measured."""
    eye = torch.eye(size)
    return mbf.models.LinearGaussian(
        eye, eye, noise * eye, noise * eye, None, prior * eye, **options
    )


@each([*KALMAN, "AdaptiveDBF"])
@pytest.mark.parametrize("size", [1, 3, 14])
@pytest.mark.parametrize(("prior", "noise"), [(1e8, 1e-2), (1e12, 1e-4), (1.0, 1e-12)])
def test_a_vague_prior_leaves_the_measurement_s_variance(name, size, prior, noise):
    out = run(name, direct(size, prior, noise), torch.full((1, 2, size), noise**0.5))
    assert_equal(out.cov[0, 0] / noise, torch.eye(size), 1e-2)
    assert_equal(out.cov[0, 1] / noise, torch.eye(size) * 2 / 3, 1e-2)


@each(["RBPF", "DBF", "SDBF", "MBFA"])
def test_a_vague_prior_on_a_linear_entry_leaves_the_measurement_s_variance(name):
    prior = torch.tensor([1.0, 1e8]).diag()
    model = mbf.models.LinearGaussian(
        torch.eye(2), [[0.0, 1.0]], observation_cov=[[1e-2]], initial_cov=prior
    )
    out = run(name, model, torch.ones(1, 1, 1))
    assert out.cov[0, 0, 1, 1].item() == pytest.approx(1e-2, rel=1e-2)


@each(KALMAN)
@pytest.mark.parametrize("sensors", [2, 14])
def test_a_vague_prior_does_not_hide_the_later_of_several_sensors(name, sensors):
    model = mbf.models.LinearGaussian(
        [[1.0]], torch.ones(sensors, 1), None, 1e-2 * torch.eye(sensors), None, [[1e8]]
    )
    y = 1 + 0.1 * randn(1, 1, sensors).float()
    out = run(name, model, y)
    assert out.cov.item() == pytest.approx(1e-2 / sensors, rel=1e-2)
    assert out.mean.item() == pytest.approx(y.mean().item(), abs=2e-3)


@each(KALMAN)
@pytest.mark.parametrize("axes", [1, 7])
def test_a_vague_prior_on_position_and_velocity_is_resolved_by_two_measurements(name, axes):
    eye = torch.eye(axes)
    moves, views = torch.tensor([[1.0, 1.0], [0.0, 1.0]]), torch.tensor([[1.0, 0.0]])
    model = mbf.models.LinearGaussian(
        moves.kron(eye),
        views.kron(eye),
        torch.zeros(2 * axes, 2 * axes),
        1e-2 * eye,
        None,
        1e8 * torch.eye(2 * axes),
    )
    out = run(name, model, torch.ones(1, 2, axes))
    assert_equal(out.cov[0, 1] / 1e-2, torch.tensor([[1.0, 1.0], [1.0, 2.0]]).kron(eye), 2e-2)


@each([*KALMAN, "AdaptiveDBF"])
@pytest.mark.parametrize("variance", [1e-10, 1e-20, 1e20])
def test_equal_variances_give_a_gain_of_one_half(name, variance):
    out = run(name, direct(1, variance, variance), torch.full((1, 1, 1), variance**0.5))
    assert out.mean.item() / variance**0.5 == pytest.approx(0.5, rel=1e-4)
    assert out.cov.item() / variance == pytest.approx(0.5, rel=1e-4)


@each([*CONSISTENT, "MPF"])
def test_equal_tiny_variances_give_particles_a_gain_of_one_half(name):
    out = run(name, direct(1, 1e-10, 1e-10), torch.full((40, 1, 1), 1e-5), 1000)
    assert_mean(out.mean / 1e-5, 0.5)


@each(ALL)
@pytest.mark.parametrize(
    ("dtype", "units", "output_units"),
    [
        (torch.float32, [1e6] * 4, [1e6] * 3),
        (torch.float32, [1e-6] * 4, [1e-6] * 3),
        (torch.float64, [1e6, 1e-6, 1e-5, 1e4], [1e-6, 1.0, 1e6]),
    ],
    ids=["large", "small", "mixed"],
)
@torch.no_grad()
def test_units_rescale_the_result_and_nothing_else(name, dtype, units, output_units):
    y, units, output_units = measurements(Coupled(), steps=2), *map(doubles, (units, output_units))
    plain = run(name, Coupled().to(dtype), y)
    out = run(name, Coupled(units=units, output_units=output_units).to(dtype), y * output_units)
    back = exact.Posterior(
        out.mean / units,
        out.cov / units / units[:, None],
        out.log_likelihood + y.shape[1] * output_units.log().sum(),
    )
    assert_same_result(back, plain, 1e-8 if dtype == torch.float64 else 1e-3)


@torch.inference_mode()
def test_ten_thousand_steps_in_float32_keep_every_covariance_valid():
    system = random_system(6, 2)
    radius = torch.linalg.eigvals(system.F).abs().max()
    system = system._replace(F=system.F / radius, Q=1e-8 * system.Q, R=1e-4 * system.R)
    out = run("EKF", as_model(system).float(), 0.01 * randn(1, 10_000, 2))
    assert_sound(out)
    assert_covariance(out.cov)


@each(ALL)
def test_scales_far_apart_in_float32_keep_every_covariance_valid(name):
    system, scales = random_system(6, 2), torch.logspace(0, -5, 6, dtype=torch.float64)
    system = system._replace(Q=system.Q * scales * scales[:, None], R=1e-4 * system.R)
    model = as_model(system).float()
    out = run(name, model, measurements(model, steps=30))
    assert_sound(out)
    for belief in (out, *out.nodes.values()):
        assert_covariance(belief.cov)


@each(ALL)
@each_type
@pytest.mark.parametrize(
    ("process", "prior"),
    [((0, 1), (1, 1)), ((1, 0), (0, 1)), ((0, 0), (1, 1)), ((0, 0), (0, 0))],
    ids=str,
)
def test_singular_covariances_simulate_filter_and_differentiate(name, dtype, process, prior):
    covariances = doubles(process).diag(), [[1.0]], None, doubles(prior).diag()
    model = mbf.models.LinearGaussian([[1.0, 1.0], [0.0, 1.0]], [[1.0, 0.0]], *covariances)
    model.to(dtype).requires_grad_()
    out = run(name, model, measurements(model, steps=3) + 1)
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum() + out.cov.sum(), model)


@each(KALMAN)
@pytest.mark.parametrize("sizes", [(3, 2), (2, 2), (15, 13)])
@pytest.mark.parametrize("noisy", [0, 1])
def test_noiseless_measurements_are_exact(name, sizes, noisy):
    noise = (torch.arange(sizes[1]) < noisy).double().diag()
    system = random_system(*sizes)._replace(R=noise)
    model = as_model(system)
    y = measurements(model)
    assert_same_result(run(name, model, y), exact.filtered(system, y), 1e-7)
    assert_same_result(smooth(name, model, y), exact.smoothed(system, y), 1e-7)


def test_rbpf_takes_a_noiseless_measurement_of_a_linear_entry():
    system = random_system(3, 1)._replace(R=doubles([[0.0]]), H=doubles([[0.3, 0.2, 1.0]]))
    y = measurements(as_model(system), runs=1)
    out = run("RBPF", as_model(system), y.expand(40, -1, -1), 1000)
    assert_mean(out.mean, exact.filtered(system, y).mean[0])


@each(ALL)
@each_type
def test_a_singular_innovation_covariance_is_an_error_that_names_the_matrix(name, dtype):
    twice = doubles([[1.0, 0.3, 0.7], [3.0, 0.9, 2.1]])
    model = as_model(random_system()._replace(H=twice, R=torch.zeros(2, 2))).to(dtype)
    with pytest.raises(ValueError, match="observation_cov"):
        run(name, model, measurements(model))


@each(ALL)
@each_type
@pytest.mark.parametrize("deviations", [1e3, 1e6])
def test_a_far_outlier_leaves_weights_and_likelihood_finite(name, dtype, deviations):
    model = as_model(random_system()).to(dtype).learn("observation_cov", "transition_matrix")
    y = measurements(model)
    y[0, 1] += deviations
    out = run(name, model, y, keep=["cov", "particles"])
    assert_sound(out)
    assert out.step_log_likelihood[0, 1] < -(deviations**2) / 100
    assert_finite_gradients(out.log_likelihood.sum(), model)
    if name in PARTICLE:
        assert_equal(out.weights.sum(-1), 1.0, 1e-5)


def at_rest():
    return mbf.models.DampedAgent(initial_mean=(0.0,) * 4, initial_std=0.0)


def on_a_receiver():
    return mbf.models.RssTracking(RECEIVERS, initial_position=(20.0, 18.0), position_std=0.0)


def on_a_sensor():
    model = mbf.models.SensorNetwork(num_targets=1, position_std=0.0)
    model.initial_mean.data[2:] = 250.0
    return model


@each(ALL)
@pytest.mark.parametrize("make", [at_rest, on_a_receiver, on_a_sensor])
def test_points_where_the_model_has_no_derivative_give_finite_results(name, make):
    model = make().requires_grad_()
    start = model.initial_mean.detach().expand(1, 2, -1)
    out = run(name, model, model.observe(start, None).detach() + 0.01)
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum(), model)


@each(PARTICLE)
def test_two_particles_still_give_finite_results(name):
    model = Coupled()
    out = run(name, model, measurements(model), 2, keep=["cov", "nis", "particles"])
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum(), model)


@each(PARTICLE)
def test_a_single_particle_is_enough(name):
    model = Coupled(blocks=None)
    assert_sound(build(name, model, 1)(measurements(model), generator=seeded()))
