"""Resampling as entropy-regularised optimal transport (Corenflos et al., 2021)."""

import math

import torch
from torch import Tensor

from torchmbf.messages.particles import Particles, moments


def transport_plan(particles: Particles, regularization: float, iterations: int) -> Tensor:
    """The matrix `[B, N, N]` whose row `i` averages the particles into the new particle `i`.

    Distances are measured in each entry's standard deviation, so units do not matter.
    """
    count = particles.values.shape[1]
    alive = (particles.log_weights > -torch.inf).to(particles.values.dtype)
    centre, cov = moments(particles.values, alive / alive.sum(-1, keepdim=True))
    variances = cov.diagonal(dim1=-2, dim2=-1)
    scales = variances.masked_fill(variances == 0, torch.inf).rsqrt()
    points = (particles.values - centre) * scales * alive[..., None]
    norms = points.square().sum(-1)
    cost = norms[:, :, None] + norms[:, None] - 2 * points @ points.mT
    kernel = cost / (-regularization * points.shape[-1])

    log_weights = particles.log_weights.log_softmax(-1)[:, None]
    potential = log_weights
    for _ in range(iterations):
        rows = -math.log(count) - (kernel + potential).logsumexp(-1, keepdim=True)
        potential = log_weights - (kernel + rows).logsumexp(-2, keepdim=True)
    return (kernel + potential).softmax(-1)
