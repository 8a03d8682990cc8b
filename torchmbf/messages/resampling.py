"""The resampler: a scheme, when to apply it, and how gradients pass through it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.particles import Particles, effective_size
from torchmbf.messages.schemes import SCHEMES
from torchmbf.messages.transport import transport_plan
from torchmbf.spaces import Space, as_space

_GRADIENTS = ("stop", "soft", "transport", "none")


class Resampled(NamedTuple):
    """New particles, and their ancestors `[B, N]` or the plan `[B, N, N]` that averaged them."""

    particles: Particles
    origin: Tensor

    def inherit(self, root: Tensor) -> Tensor:
        """Hand each old particle's covariance root on to the new particles."""
        if root.shape[1] == 1 or self.origin.dim() == 2:
            return la.gather(root, self.origin)
        return la.cholesky(torch.einsum("bij,bjrc->birc", self.origin, la.gram(root)))


@dataclass(frozen=True)
class Resampler:
    """How a particle filter resamples.

    Attributes:
        scheme: `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
        threshold: Resample only the runs whose effective sample size is below this share of the
            particles. `None` resamples at every step.
        gradient: How gradients pass. `"stop"` leaves the forward pass unchanged and gives a
            consistent score. `"soft"` draws from weights mixed with uniform ones and corrects for
            it. `"transport"` replaces the scheme by optimal transport, at a cost of `N²`.
            `"none"` ignores that the choice of ancestors depends on the parameters.
        softness: The share of uniform weights, for `"soft"`.
        regularization: The entropy weight, for `"transport"`, in units of the cloud's variance.
        iterations: Sinkhorn iterations, for `"transport"`.
    """

    scheme: str = "systematic"
    threshold: float | None = None
    gradient: str = "stop"
    softness: float = 0.3
    regularization: float = 0.25
    iterations: int = 20

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise ValueError(f"scheme must be one of {', '.join(SCHEMES)}; got {self.scheme!r}")
        if self.gradient not in _GRADIENTS:
            choices = ", ".join(_GRADIENTS)
            raise ValueError(f"gradient must be one of {choices}; got {self.gradient!r}")
        if self.threshold is not None and not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold is a share of the particles, 0 to 1; got {self.threshold}")
        if not 0 < self.softness < 1:
            raise ValueError(f"softness must lie between 0 and 1; got {self.softness}")
        if not self.regularization > 0 or self.iterations < 1:
            raise ValueError("regularization and iterations must be positive")


def resample(
    resampler: Resampler,
    particles: Particles,
    weights: Tensor,
    draws: Draws,
    angles: Entries | Space = (),
) -> Resampled:
    """Resample normalised particles. `weights` are theirs, which the caller already has."""
    count = weights.shape[-1]
    wanted = None
    if resampler.threshold is not None:
        wanted = kernels.decision(effective_size(weights) < resampler.threshold * count)[:, None]
    log_weights = torch.full_like(weights, -math.log(count))

    if resampler.gradient == "transport":
        unwrapped = as_space(angles).unwrap(particles.values, weights[..., None])
        cloud = particles._replace(values=unwrapped)
        origin = transport_plan(cloud, resampler.regularization, resampler.iterations)
        if wanted is not None:
            origin = torch.where(wanted[..., None], origin, la.identity(count, origin)[0])
        values = la.arrange(origin @ cloud.values)
    else:
        origin, correction = _choose(resampler, particles.log_weights, weights, draws)
        if correction is not None:
            log_weights = log_weights + correction
        if wanted is not None:
            origin = torch.where(wanted, origin, torch.arange(count, device=origin.device))
        values = la.gather(particles.values, origin)

    if wanted is not None:
        log_weights = torch.where(wanted, log_weights, particles.log_weights)
    return Resampled(Particles(values, log_weights), origin)


def _choose(
    resampler: Resampler, log_weights: Tensor, weights: Tensor, draws: Draws
) -> tuple[Tensor, Tensor | None]:
    """Ancestors, and the log of each one's weight over the probability it was drawn with."""
    scheme = SCHEMES[resampler.scheme]
    if resampler.gradient == "soft":
        alive = (log_weights > -torch.inf).to(weights.dtype)
        proposal = torch.lerp(weights, alive / alive.sum(-1, keepdim=True), resampler.softness)
        ancestors = kernels.decision(scheme(proposal.detach(), draws)).long()
        return ancestors, log_weights.gather(-1, ancestors) - proposal.gather(-1, ancestors).log()
    ancestors = kernels.decision(scheme(weights.detach(), draws)).long()
    if resampler.gradient == "none" or not log_weights.requires_grad:
        return ancestors, None
    chosen = log_weights.gather(-1, ancestors)
    return ancestors, chosen - chosen.detach()
