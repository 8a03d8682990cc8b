"""Mixtures of a few Gaussians, with weights in the log domain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.messages.gaussian import Gaussian
from torchmbf.spaces import EUCLIDEAN, Space

# The logarithm of a probability of zero. It is finite, so that sums and gradients stay so.
_IMPOSSIBLE = -1e30


def log_probabilities(probabilities: Tensor) -> Tensor:
    """Their logarithms, which are finite for zeros too."""
    zero = probabilities == 0
    return probabilities.masked_fill(zero, 1).log().masked_fill(zero, _IMPOSSIBLE)


def collapse(parts: Sequence[Gaussian], log_weights: Tensor, space: Space = EUCLIDEAN) -> Gaussian:
    """The Gaussian with the moments of a mixture, whose normalised `log_weights` are `[B, M]`.

    Unlike `particles.project` it forms no covariance, so its root is as wide as all the parts'.
    """
    scales = (log_weights / 2).exp()[..., None]
    weights = scales.square()
    means = space.unwrap(torch.cat([part.mean for part in parts], 1), weights)
    centre = (weights * means).sum(1, keepdim=True)
    # The weights sum to 1 only up to rounding, which would give equal means a spread.
    centre = centre + (weights * (means - centre)).sum(1, keepdim=True)
    roots = [part.root * scales[:, index, None, None] for index, part in enumerate(parts)]
    return Gaussian(centre, la.block([[*roots, (scales * (means - centre)).mT[:, None]]]))
