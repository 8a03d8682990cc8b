"""The Hessian of a loss in nats, from central differences of its exact gradient.

Fused kernels have no second derivatives, and with a few values this costs less than they would.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.inference.objective import Objective, Point

# Differences span this many standard errors.
_WIDTH = 0.1
# But they span at most this share of the scale, since a poorly determined value's loss is far
# from quadratic over one standard error.
_WIDEST = 0.02
# In units of the scale. A direction with less curvature counts as having this much.
_FLATTEST = 1e-6
_ATTEMPTS = 3


class Curvature(NamedTuple):
    """A measured Hessian.

    Attributes:
        inverse: Its inverse, with each eigenvalue made positive. At the maximum of a likelihood
            this is the covariance of the free numbers.
        diagonal: The Hessian's own diagonal.
        is_minimum: Whether no direction curves clearly downward.
        scale: A large change in each free number, by which the Hessian was equilibrated.
        flat: As rows, the directions in which a change of that size hardly raises the loss.
    """

    inverse: Tensor
    diagonal: Tensor
    is_minimum: bool
    scale: Tensor
    flat: Tensor


def distance_to_minimum(gradient: Tensor, inverse: Tensor) -> float:
    """The length of Newton's step, in standard errors."""
    return (gradient @ inverse @ gradient).clamp(min=0).sqrt().item()


def is_near_minimum(point: Point, curvature: Curvature | None) -> bool:
    """Whether the minimum lies within one standard error."""
    if curvature is None or not curvature.is_minimum:
        return False
    return distance_to_minimum(point.gradient, curvature.inverse) <= 1


def measure_curvature(
    objective: Objective, point: Point, scale: Tensor, guess: Tensor | None
) -> Curvature | None:
    """The Hessian at `point`, or `None` if the loss does not exist all around it.

    The differences are taken along the axes of `guess`, an estimate of the inverse, and a tenth of
    a standard error to each side. Rounding then harms no direction more than another, however
    unequal the standard errors are. If the guess proves poor, the result is the next guess.
    """
    inverse = (1e-3 * scale / _WIDTH).square().diag() if guess is None else guess
    found = None
    for _ in range(_ATTEMPTS):
        variances, axes = torch.linalg.eigh(inverse / scale.outer(scale))
        lengths = (_WIDTH * variances.clamp(min=1e-16).sqrt()).clamp(max=_WIDEST)
        changes = []
        for step in (axes * lengths).T * scale:
            ahead, behind = objective(point.shifted(step)), objective(point.shifted(-step))
            if not all(p.failed == point.failed and p.loss < torch.inf for p in (ahead, behind)):
                return found
            changes.append((ahead.gradient - behind.gradient) * scale / 2)
        along = axes.T @ torch.stack(changes, 1) / lengths
        # Each mixed derivative is measured twice, and the longer difference has less rounding.
        weights = lengths.square() / (lengths.square() + lengths.square()[:, None])
        along = along * weights + (along * weights).T
        found = _invert(axes @ along @ axes.T, scale)
        inverse = found.inverse
        suited = (_WIDTH * along.diagonal().abs().rsqrt()).clamp(max=_WIDEST)
        if (lengths / suited).log().abs().max() < 2:
            break
    return found


def _invert(hessian: Tensor, scale: Tensor) -> Curvature:
    values, axes = torch.linalg.eigh(hessian)
    inverse = axes / values.abs().clamp(min=_FLATTEST) @ axes.T
    # One that is flat but for rounding may come out slightly negative.
    is_minimum = bool(values[0] > -1)
    diagonal, flat = hessian.diagonal() / scale.square(), axes.T[values < 1] * scale
    return Curvature(inverse * scale.outer(scale), diagonal, is_minimum, scale, flat)
