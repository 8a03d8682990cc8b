"""The scaled unscented transform, in square-root form."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.angles import wrap
from torchmbf.messages.gaussian import Gaussian, Prediction


def unscented(
    function: Callable[[Tensor], Tensor],
    belief: Gaussian,
    angles: Entries,
    reach: float,
    excess: float = 0.0,
) -> Prediction:
    """Pass Gaussians through a function of points `[B, N, 2K + 1, D]`, the centre point first.

    The result's `noise` is what a straight line misses.

    The sigma points lie `reach` times each column of the root from the mean, so
    `reach² = α²(n + κ)` in the usual symbols, and `excess = β − α²`. Taking differences from the
    centre point leaves only non-negative weights, so the result cannot be indefinite.
    """
    columns = belief.root.mT * reach
    offsets = torch.cat([torch.zeros_like(columns[:, :, :1]), columns, -columns], 2)
    values = function(belief.mean[:, :, None] + offsets)
    centre = values[:, :, :1]
    ahead, behind = wrap(values[:, :, 1:] - centre, angles).chunk(2, 2)
    slope, bend = (ahead - behind) / (2 * reach), (ahead + behind) / (2 * reach)
    shift = bend.sum(2, keepdim=True) / reach
    missed = torch.cat([bend, math.sqrt(excess) * shift], 2) if excess else bend
    return Prediction((centre + shift)[:, :, 0], la.arrange(slope.mT), la.arrange(missed.mT))
