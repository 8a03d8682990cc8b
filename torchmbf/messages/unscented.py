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
    """Pass each run's Gaussian through a function; `noise` is what a straight line misses.

    The sigma points lie `reach` times each column of the root from the mean, so
    `reach² = α²(n + κ)` in the usual symbols, and `excess = β − α²`. Taking differences from the
    centre point leaves only non-negative weights, so the result cannot be indefinite.
    """
    columns = belief.root[:, 0].mT * reach
    offsets = torch.cat([torch.zeros_like(columns[:, :1]), columns, -columns], 1)
    values = function(la.arrange(belief.mean + offsets))
    centre = values[:, :1]
    ahead, behind = wrap(values[:, 1:] - centre, angles).chunk(2, 1)
    slope, bend = (ahead - behind) / (2 * reach), (ahead + behind) / (2 * reach)
    shift = bend.sum(1, keepdim=True) / reach
    missed = torch.cat([bend, math.sqrt(excess) * shift], 1)
    return Prediction(centre + shift, la.arrange(slope.mT[:, None]), missed.mT[:, None])
