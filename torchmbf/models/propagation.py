"""The ways to pass a Gaussian through one of a model's functions."""

import math
from collections.abc import Callable

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.messages.gaussian import Affine, Gaussian, Prediction
from torchmbf.messages.unscented import angular_spread, unscented
from torchmbf.models.equations import state_space
from torchmbf.models.function import NoisyFunction
from torchmbf.models.transition import Transition

Propagate = Callable[[NoisyFunction, Gaussian], Prediction]


def linearized(function: NoisyFunction, belief: Gaussian) -> Prediction:
    """By the first-order expansion at the mean."""
    return function.linearize(belief.mean).predict(belief.root)


def linearized_at(point: Tensor, function: NoisyFunction, belief: Gaussian) -> Prediction:
    """By the first-order expansion at another point."""
    return expansion_at(point, function, belief.mean).predict(belief.root)


def expansion_at(point: Tensor, function: NoisyFunction, mean: Tensor) -> Affine:
    """The first-order expansion at `point`, with the value that it gives at `mean`."""
    affine = function.linearize(point)
    return affine._replace(value=affine.value + la.matvec(affine.jacobian, mean - point))


def by_sigma_points(
    function: NoisyFunction, belief: Gaussian, reach: float | None = None, excess: float = 1.0
) -> Prediction:
    """By the `unscented` transform. The default `reach` is `√D`."""

    def at(points: Tensor) -> Tensor:
        return function.mean(la.arrange(points[:, 0]))[:, None]

    belief = belief.compact()
    transition = at if isinstance(function, Transition) else None
    spread = angular_spread(belief, state_space(function.model), transition)
    reach = reach or math.sqrt(belief.mean.shape[-1])
    passed = unscented(at, belief, function.space, reach, excess, spread)
    return passed._replace(noise=la.block([[passed.noise, function.noise_over(belief)]]))
