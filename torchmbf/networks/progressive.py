"""Taking in a measurement that is too sharp for particles and too nonlinear for one linearisation.

A few wide components of the prediction each take it in growing pieces, and are linearised again
for each piece. They are then weighed by their evidence.
"""

import math

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.filters.rbpf import Bank
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Gaussian, Observation
from torchmbf.messages.particles import Particles
from torchmbf.models.function import Linearizable
from torchmbf.networks.blending import Blending, Posterior

SHARE = 0.25  # of the covariance that lies between the components
LEAST_NONLINEARITY = 1.0  # the squared linearisation error, over the noise, that calls for pieces
# The log-evidence of a component at which the model is not finite, or of a reading without noise.
# It is finite, so that a result which is not used cannot put NaN into the gradient.
UNUSABLE = -1e30
_FEWEST, _MOST, _PARTICLES_EACH = 8, 32, 16  # the number of components


def default_pieces(drawn: int) -> int:
    """With up to three nonlinear entries particles are dense enough, and pieces only cost time."""
    return 5 if drawn > 3 else 0


def count_components(num_particles: int) -> int:
    """So many that they take about as long as the particles do."""
    return min(num_particles, max(_FEWEST, min(num_particles // _PARTICLES_EACH, _MOST)))


def progressive_update(
    blending: Blending,
    prior: Bank,
    nonlinearity: Tensor,
    measurement: Linearizable,
    observation: Observation,
    pieces: int,
) -> Posterior:
    """The posterior of a mixture of a few components.

    `nonlinearity` `[B, 1, P]` is each reading's squared linearisation error over its noise.
    """
    root = blending.triangular(prior.root)
    # The other columns move only entries that the measurement does not depend on.
    width = len(blending.drawn) if measurement.ignores(blending.free) else blending.size
    components = Gaussian(prior.particles.values, root[..., :width])
    posterior, log_evidence = _condition_in_pieces(
        components, nonlinearity, measurement, observation, pieces
    )
    moved = Particles(posterior.mean, prior.particles.log_weights)
    means, weights, log_likelihood = rules.weigh(moved, log_evidence)
    kernel = la.block([[rules.pool(posterior.root, weights), root[..., width:]]])
    share = torch.full_like(log_likelihood, SHARE)
    return Posterior(means, blending.triangular(kernel), log_likelihood, share)


def _condition_in_pieces(
    prior: Gaussian,
    nonlinearity: Tensor,
    measurement: Linearizable,
    observation: Observation,
    pieces: int,
) -> tuple[Gaussian, Tensor]:
    """Each component's posterior and log-evidence, in square-root information form.

    The state is `prior.mean + prior.root·u`, for a standard normal `u`. A reading's power starts at
    `1 / (1 + nonlinearity)` and grows geometrically to 1, so the most nonlinear ones come in last.
    """
    noise = observation.mask(measurement.noise(prior.mean))
    diagonal = measurement.structure.diagonal_noise
    noise = noise.abs() if diagonal else la.triangularize(noise)

    def whiten(rows: Tensor) -> Tensor:
        return rows * la.inverse_pivots(noise)[..., None] if diagonal else la.solve(noise, rows)

    def linearize(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        affine = measurement.linearize(la.affine(prior.root, u, prior.mean))
        residual = whiten(observation.innovation(affine.value)[..., None])[..., 0]
        slope = whiten(la.matmul(affine.jacobian, prior.root))
        valid = (residual.sum(-1) + slope.sum((-2, -1))).abs() < torch.inf
        return la.zero_invalid(residual, valid), la.zero_invalid(slope, valid), valid

    def solve(information: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
        root = la.solve(information, identity).mT
        return la.matvec(root, la.matvec(root.mT, vector)), root

    identity = la.identity(prior.root.shape[-1], prior.root)
    u = prior.mean.new_zeros(*prior.mean.shape[:2], prior.root.shape[-1])
    information, taken = identity, torch.zeros_like(nonlinearity)
    for piece in range(pieces):
        power = (1 + nonlinearity).pow((piece + 1 - pieces) / max(pieces - 1, 1))
        # The least amount keeps the derivative of the root finite for a linear reading.
        amount, taken = (power - taken).clamp(min=1e-12), power
        residual, slope, _ = linearize(u)
        information = la.triangularize(information, (slope * amount.sqrt()[..., None]).mT)
        u = u + solve(information, la.matvec(slope.mT, residual * amount))[0]

    # The pieces only find where to linearise. The result is one update of the prior from there.
    residual, slope, valid = linearize(u)
    information = la.triangularize(identity, slope.mT)
    change, root = solve(information, la.matvec(slope.mT, residual) - u)
    u, residual = u + change, residual - la.matvec(slope, change)
    scales = la.diagonal(noise) * math.sqrt(math.tau)
    if observation.seen is not None:
        scales = scales + (1 - observation.seen)
    log_scale = scales.masked_fill(scales == 0, 1).log().sum(-1) + la.diagonal(
        information
    ).log().sum(-1)
    log_evidence = -(residual.square().sum(-1) + u.square().sum(-1)) / 2 - log_scale
    posterior = Gaussian(la.affine(prior.root, u, prior.mean), la.matmul(prior.root, root))
    return posterior, torch.where(valid & (scales > 0).all(-1), log_evidence, UNUSABLE)


def repeat(particles: Particles, total: int) -> Particles:
    """The same distribution as `total` particles."""
    values, log_weights = particles
    count = values.shape[1]
    source = torch.arange(total, device=values.device) % count
    copies = total // count + (source < total % count).to(values.dtype)
    source = source.expand(len(values), -1)
    return Particles(la.gather(values, source), log_weights.gather(-1, source) - copies.log())
