"""The sum-product rules on Gaussians and on particles, against their formulas."""

import math

import torch

from tests.support.checks import assert_equal, assert_mean, doubles, randn
from torchmbf.messages import Gaussian, Particles, gaussian, particles
from torchmbf.messages.draws import Draws


def random_gaussian(size, width, seed=0):
    return Gaussian(randn(1, 1, size, seed=seed), randn(1, 1, size, width, seed=seed + 1))


def test_multiplying_gaussians_adds_their_precisions():
    first, second = random_gaussian(3, 5), random_gaussian(2, 3, seed=2)
    view = torch.eye(3, dtype=torch.float64)[[2, 0]]
    own, other = first.cov[0, 0].inverse(), view.T @ second.cov[0, 0].inverse()
    cov = (own + other @ view).inverse()
    product = gaussian.multiply(first, (2, 0), second)
    assert_equal(product.cov[0, 0], cov)
    assert_equal(product.mean[0, 0], cov @ (own @ first.mean[0, 0] + other @ second.mean[0, 0]))


def test_multiplying_by_a_point_fixes_those_entries():
    point = Gaussian(doubles([[[4.0]]]), torch.zeros(1, 1, 1, 1, dtype=torch.float64))
    product = gaussian.multiply(random_gaussian(3, 5), (1,), point)
    assert_equal(product.mean[..., 1], 4.0)
    assert_equal(product.cov[..., 1], 0.0)


def test_drawing_some_entries_and_conditioning_the_rest_keeps_the_joint_law():
    joint, source = random_gaussian(4, 6), Draws(torch.tensor([1]), torch.float64)
    values, root = gaussian.sample_part(joint, (3, 1), 20_000, source)
    deviations, left = (values - joint.mean)[0], torch.zeros(4, 4, dtype=torch.float64)
    left[::2, ::2] = (root @ root.mT)[0, 0]
    assert_mean(deviations, 0.0)
    assert_mean(deviations[:, None] * deviations[..., None] + left, joint.cov[0, 0])


def test_weighing_works_where_every_likelihood_underflows():
    cloud = Particles(torch.zeros(1, 3, 1), torch.tensor([[0.5, 0.25, 0.25]]).log())
    _, weights, log_mass = particles.weigh(cloud, torch.tensor([[-1000.0, -1000.0, -torch.inf]]))
    assert_equal(weights, [[2 / 3, 1 / 3, 0.0]], 1e-4)
    assert_equal(log_mass, -1000 + math.log(0.75), 1e-6)


def test_moments_far_from_the_origin_survive_float32():
    values, weights = (1e4 + randn(1, 200, 2)).float(), randn(1, 200, seed=1).softmax(-1)
    _, cov = particles.moments(values, weights.float())
    assert_equal(cov[0, 0], values[0].double().T.cov(correction=0, aweights=weights[0]), 1e-4)


def test_a_mixture_s_covariance_is_its_spread_plus_its_mean_covariance():
    mixture, weights = Gaussian(randn(1, 5, 3), randn(1, 5, 3, 2, seed=1)), randn(1, 5).softmax(-1)
    spread = mixture.mean[0].T.cov(correction=0, aweights=weights[0])
    within = (weights[0, :, None, None] * mixture.root[0] @ mixture.root[0].mT).sum(0)
    assert_equal(particles.project(mixture, weights).cov[0, 0], spread + within)


def test_the_mean_of_179_and_minus_179_degrees_is_180():
    values = doubles([[[179.0, 179.0], [-179.0, -179.0]]]).deg2rad()
    mean, cov = particles.moments(values, doubles([[0.5, 0.5]]), angles=(0,))
    assert_equal(mean.abs().rad2deg(), [[[180.0, 0.0]]])
    assert_equal(cov[..., 0, 0].sqrt().rad2deg(), 1.0)
