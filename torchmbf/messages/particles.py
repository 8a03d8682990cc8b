"""Particle messages, with weights in the log domain."""

import math
from typing import NamedTuple

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.gaussian import Gaussian
from torchmbf.spaces import EUCLIDEAN, Space, as_space


class Particles(NamedTuple):
    """Weighted points.

    Attributes:
        values: `[B, N, D]`.
        log_weights: `[B, N]`.
    """

    values: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """The normalised weights, `[B, N]`."""
        return self.log_weights.softmax(-1)


class Weighed(NamedTuple):
    """`Particles` after an update, with the normalised `weights` that it has computed."""

    values: Tensor
    log_weights: Tensor
    weights: Tensor


def equally_weighted(values: Tensor) -> Particles:
    """Particles that all have the same weight."""
    return Particles(values, values.new_full(values.shape[:2], -math.log(values.shape[1])))


def weigh(particles: Particles, log_likelihood: Tensor) -> tuple[Particles, Tensor, Tensor]:
    """Multiply by a likelihood `[B, N]`.

    Returns the normalised particles, their weights, and the log of the product's mass, `[B]`.
    """
    joint = particles.log_weights + log_likelihood
    peak = joint.detach().amax(-1, keepdim=True)
    shifted = joint - peak
    weights = shifted.exp()
    mass = weights.sum(-1, keepdim=True)
    log_mass = mass.log()
    # An infinite peak is passed on, because its sign tells why the run failed.
    total = peak + log_mass.nan_to_num(0.0)
    return Particles(particles.values, shifted - log_mass), weights / mass, total[:, 0]


def effective_size(weights: Tensor) -> Tensor:
    """The effective sample size `1 / Σ w²` of normalised weights, `[B]`."""
    return weights.detach().square().sum(-1).reciprocal()


def mean(values: Tensor, weights: Tensor, space: Space = EUCLIDEAN) -> Tensor:
    """The weighted mean, `[B, 1, D]`."""
    return la.particle_sum(space.unwrap(values, weights[..., None]), weights)


def moments(values: Tensor, weights: Tensor, angles: Entries | Space = ()) -> tuple[Tensor, Tensor]:
    """The weighted mean `[B, 1, D]` and covariance `[B, 1, D, D]`, centred before squaring."""
    values = as_space(angles).unwrap(values, weights[..., None])
    centre = mean(values, weights)
    return centre, la.outer_sum(values - centre, weights)


def mean_cov(root: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of the particles' covariances, `[B, 1, D, D]`."""
    return la.gram(root) if root.shape[1] == 1 else la.gram_sum(root, weights)


def pool(root: Tensor, weights: Tensor) -> Tensor:
    """A root of `mean_cov`."""
    return root if root.shape[1] == 1 else la.cholesky(mean_cov(root, weights))


def project(mixture: Gaussian, weights: Tensor, space: Space = EUCLIDEAN) -> Gaussian:
    """The single Gaussian with the mean and covariance of a weighted mixture."""
    centre, cov = moments(mixture.mean, weights, space)
    return Gaussian(centre, la.block([[la.cholesky(cov), pool(mixture.root, weights)]]))


def fit_gaussian(particles: Particles, space: Space = EUCLIDEAN) -> Gaussian:
    """The single Gaussian with the particles' mean and covariance."""
    centre, cov = moments(particles.values, particles.weights, space)
    return Gaussian(centre, la.cholesky(cov))
