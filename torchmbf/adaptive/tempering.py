"""Taking in a measurement that is too sharp for particles and too nonlinear for one linearisation.

This is tempering, or progressive correction: a few wide components of the prediction each take the
likelihood to a growing power, and are linearised again at each tempering step. They are then
weighed by their evidence.
"""

import math

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending, Posterior
from torchmbf.filters.rbpf import Bank
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Gaussian, Observation
from torchmbf.messages.particles import Particles
from torchmbf.models.function import Linearizable

SHARE = 0.25  # of the covariance that lies between the components
LEAST_NONLINEARITY = (
    1.0  # the squared linearisation error, over the noise, that calls for tempering
)
# The log-evidence of a component at which the model is not finite, or of a reading without noise.
# It is finite, so that a result which is not used cannot put NaN into the gradient.
UNUSABLE = -1e30
_FEWEST, _MOST, _PARTICLES_EACH = 8, 32, 16  # the number of components


def default_steps(sampled: int) -> int:
    """In up to three nonlinear entries particles are dense enough, so tempering is wasted."""
    return 5 if sampled > 3 else 0


def count_components(num_particles: int) -> int:
    """So many that they take about as long as the particles do."""
    return min(num_particles, max(_FEWEST, min(num_particles // _PARTICLES_EACH, _MOST)))


def tempered_update(
    blending: Blending,
    prior: Bank,
    nonlinearity: Tensor,
    measurement: Linearizable,
    observation: Observation,
    steps: int,
) -> Posterior:
    """The posterior of a mixture of a few components.

    `nonlinearity` `[B, 1, P]` is each reading's squared linearisation error over its noise.
    """
    root = blending.triangular(prior.root)
    # The other columns move only entries that the measurement does not depend on.
    width = len(blending.sampled) if measurement.ignores(blending.marginalized) else blending.size
    components = Gaussian(prior.particles.values, root[..., :width])
    posterior, log_evidence = _condition_tempered(
        components, nonlinearity, measurement, observation, steps
    )
    moved = Particles(posterior.mean, prior.particles.log_weights)
    means, weights, log_likelihood = rules.weigh(moved, log_evidence)
    component_root = la.block([[rules.pool(posterior.root, weights), root[..., width:]]])
    share = torch.full_like(log_likelihood, SHARE)
    return Posterior(means, blending.triangular(component_root), log_likelihood, share)


def _condition_tempered(
    prior: Gaussian,
    nonlinearity: Tensor,
    measurement: Linearizable,
    observation: Observation,
    steps: int,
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
    for index in range(steps):
        power = (1 + nonlinearity).pow((index + 1 - steps) / max(steps - 1, 1))
        # The least amount keeps the derivative of the root finite for a linear reading.
        amount, taken = (power - taken).clamp(min=1e-12), power
        residual, slope, _ = linearize(u)
        information = la.triangularize(information, (slope * amount.sqrt()[..., None]).mT)
        u = u + solve(information, la.matvec(slope.mT, residual * amount))[0]

    # Tempering only finds where to linearise. The result is one update of the prior from there.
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
