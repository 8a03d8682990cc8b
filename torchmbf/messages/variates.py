"""Binomial, Poisson and gamma numbers, at a fixed cost and without a branch.

Each inverts its distribution function: by adding up probabilities for a small mean, and otherwise
by the Cornish-Fisher expansion, with Sheppard's correction for the counts. The distribution
functions are right to within 5e-6. Parameters are `[B, N, K]`, and one that is not valid gives NaN.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.kernels.hints import stands_for_kernel
from torchmbf.messages.draws import Draws

# A count of a smaller mean is below `_TERMS` but for a probability of 1e-8.
_LARGE_MEAN, _TERMS = 12, 36
# A gamma number is drawn with its shape raised by so much, and then brought back by as many
# uniform numbers.
GAMMA_BOOST = 8

# The terms of an expansion in the normal number w. Each is a divisor and the coefficients of
# 1, w², w⁴, …, which for a count are polynomials in p·(1 − p).
_COUNT = (
    (6, [[-1], [1]]),
    (72, [[-2, 14], [-1, -2]]),
    (1620, [[-32, -16], [14, 7], [6, 3]]),
    (155520, [[2684, -5416, -1732], [-548, 1612, 1024], [-207, 468, 36]]),
    (408240, [[-256, 2816, 1472], [-5189, 4348, -923], [675, -1188, -243], [228, -240, 12]]),
)
_GAMMA = (
    (3, [[-1], [1]]),
    (36, [[-7], [1]]),
    (810, [[16], [-7], [-3]]),
    (38880, [[-433], [256], [9]]),
    (204120, [[1472], [-923], [-243], [12]]),
)


def binomial(count: Tensor, probability: Tensor, draws: Draws) -> Tensor:
    """The successes in a whole number of trials."""
    if _is_only_listed():
        return (count * probability).floor()
    rarer = probability.minimum(1 - probability)
    found = _count(count * rarer, rarer, count * (-rarer).log1p(), draws).minimum(count)
    found = torch.where(probability > 0.5, count - found, found)
    return _decided(found, (count >= 0) & (rarer >= 0))


def poisson(rate: Tensor, draws: Draws) -> Tensor:
    """A count with this mean."""
    if _is_only_listed():
        return rate.floor()
    return _decided(_count(rate, 0.0, -rate, draws), rate >= 0)


def gamma(shape: Tensor, normal: Tensor, uniforms: Sequence[Tensor]) -> Tensor:
    """A number of scale 1, as a smooth function of its shape, from `GAMMA_BOOST` uniform ones."""
    least, positive = torch.finfo(shape.dtype).tiny, shape > 0
    safe = torch.where(positive, shape, 1)
    boosted = safe + GAMMA_BOOST
    large = boosted + _deviation(_GAMMA, normal, boosted.sqrt(), 1.0, 0.0)
    shrinking: Any = sum((1 - u).log() / (safe + index) for index, u in enumerate(uniforms))
    found = (large * shrinking.exp()).clamp(min=least)
    return torch.where(positive, found, 0).masked_fill(~(shape >= 0), torch.nan)


def _count(mean: Tensor, p: Tensor | float, log_first: Tensor, draws: Draws) -> Tensor:
    """A binomial count for `p` up to 1/2, which is Poisson for 0. `log_first` is `log P(0)`."""
    (_, points, size), large = mean.shape, mean >= _LARGE_MEAN
    normal, uniform = draws.normal(points, size), draws.uniform(points, size)
    may_look = mean.is_cpu and kernels.is_eager()

    term, found = log_first.clamp(min=-40).exp(), torch.zeros_like(mean)
    rest, slope, offset = uniform.masked_fill(large, -1), (mean + p) / (1 - p), p / (1 - p)
    for index in range(1, _TERMS + 1):
        rest = rest - term
        beyond = rest >= 0
        if may_look and not beyond.any():
            break
        # The small number keeps the terms from becoming subnormal, which is slow.
        found, term = found + beyond, term * (slope * (1 / index) - offset) + 1e-20
    # The rounded probabilities may add up to less than the uniform number.
    found = found.minimum((mean + 7 * mean.sqrt() + 4).floor())
    if may_look and not large.any():
        return found
    deviation = _deviation(_COUNT, normal, (mean * (1 - p)).sqrt(), 1 - 2 * p, p * (1 - p))
    return torch.where(large, (mean + deviation).round().clamp(min=0), found)


def _deviation(terms: Any, normal: Tensor, std: Tensor, skew: Any, variable: Any) -> Tensor:
    """The quantile less the mean. The terms have the factors `skew` and `normal` in turn."""
    square, parts = normal.square(), []
    for order, (divisor, rows) in enumerate(terms):
        coefficients = [_polynomial([c / divisor for c in row], variable) for row in rows]
        parts.append(_polynomial(coefficients, square) * (normal if order % 2 else skew))
    return std * normal + _polynomial(parts, std.reciprocal())


def _polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _decided(count: Tensor, valid: Tensor) -> Tensor:
    """The count, which a backward pass takes from the forward pass; NaN unless it is `valid`."""
    whole = kernels.decision(torch.where(valid & (count < 2.0**62), count, -1).long())
    return whole.to(count.dtype).masked_fill(whole < 0, math.nan)


def _is_only_listed() -> bool:
    """A listing shows whether a model has changed. Our own hundreds of operations cannot have."""
    return stands_for_kernel() and not kernels.is_recording()
