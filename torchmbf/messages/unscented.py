"""The scaled unscented transform, in square-root form."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.gaussian import Gaussian, Prediction
from torchmbf.spaces import Space

# No sigma point turns an angle further than this, so none passes round to the other side. For an
# angle that is wholly unknown, the centre and a pair then lie evenly round the circle.
_MAX_TURN = math.tau / 3
# The fraction of a standard deviation over which the rate of turn is measured.
_TRIAL_STEP = 2.0**-10
# A pivot within so many roundings of the sigma points may be nothing but their rounding.
_ROUNDINGS = 256


def unscented(
    function: Callable[[Tensor], Tensor],
    belief: Gaussian,
    space: Space,
    reach: float,
    excess: float = 0.0,
    spread: Tensor | None = None,
) -> Prediction:
    """Pass Gaussians through a function of points `[B, N, 2K + 1, D]`, the centre point first.

    The result's `noise` is the linearisation error. `space` is that of the outputs.

    The sigma points lie `reach` times each column of the root from the mean, so
    `reach² = α²(n + κ)` in the usual symbols, and `excess = β − α²`. Taking differences from the
    centre point leaves only non-negative weights, so the result cannot be indefinite.

    `spread` comes from `angular_spread`. A pair of points that would turn an angle by more than a
    third of a turn is shortened to that. Its secant is still exact for a linear function, and its
    weight grows as `1 − E[cos]` does, which keeps the means of sines and cosines.
    """
    columns = belief.root.mT * reach
    if spread is not None:
        limit = _MAX_TURN / reach
        spread = spread.clamp(min=limit)
        columns = columns * (limit / spread)
    offsets = torch.cat([torch.zeros_like(columns[:, :, :1]), columns, -columns], 2)
    values = function(belief.mean[:, :, None] + offsets)
    centre = values[:, :, :1]
    ahead, behind = space.minus(values[:, :, 1:], centre).chunk(2, 2)
    slope, curvature = (ahead - behind) / (2 * reach), (ahead + behind) / (2 * reach)
    shifts = curvature
    if spread is not None:
        weight = (-spread.square() / 2).expm1() / math.expm1(-(limit**2) / 2)
        slope, shifts = slope * (spread / limit), curvature * weight
        curvature = curvature * weight.sqrt()
    shift = shifts.sum(2, keepdim=True) / reach
    error_root = torch.cat([curvature, math.sqrt(excess) * shift], 2) if excess else curvature
    return Prediction((centre + shift)[:, :, 0], la.arrange(slope.mT), la.arrange(error_root.mT))


def for_sigma_points(belief: Gaussian, std: Tensor | None = None) -> Gaussian:
    """The belief with a triangular root, whose columns place the next sigma points.

    To keep a root triangular, its derivative divides by the pivots. Where one is only the rounding
    of earlier points, which lay `std` from the mean, that of `compress` is taken instead.
    """
    compact = belief.compact()
    if compact is belief or not belief.root.requires_grad:
        return compact
    lower = compact.root.detach()
    scale = belief.mean.detach().abs() + (la.root_std(lower) if std is None else std)
    pivots, least = la.diagonal(lower), _ROUNDINGS * torch.finfo(lower.dtype).eps * scale
    doubtful = ((pivots > 0) & (pivots < least)).any(-1)[..., None, None]
    if doubtful.is_cpu and kernels.is_eager() and not doubtful.any():
        return compact
    return compact._replace(root=torch.where(doubtful, belief.compress().root, compact.root))


def angular_spread(
    belief: Gaussian, space: Space, transition: Callable[[Tensor], Tensor] | None = None
) -> Tensor | None:
    """How far each column of the root turns any of the state's angles, `[B, N, K, 1]`.

    With a `transition`, the next state's angles count too: an uncertain rate turns them as well.
    """
    if not (angles := space.angles):
        return None
    columns = belief.root.mT
    spread = _largest(columns, angles)
    if transition is None:
        return spread
    offsets = torch.cat([torch.zeros_like(columns[:, :, :1]), columns * _TRIAL_STEP], 2)
    values = transition(belief.mean[:, :, None] + offsets)
    turns = space.minus(values[:, :, 1:], values[:, :, :1])
    return spread.maximum(_largest(turns, angles) / _TRIAL_STEP)


def _largest(vectors: Tensor, entries: Entries) -> Tensor:
    return torch.stack([vectors[..., entry] for entry in entries], -1).abs().amax(-1, keepdim=True)
