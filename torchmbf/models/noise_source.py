"""The `noise` that a model's `sample_transition` draws from."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmbf.messages import variates
from torchmbf.messages.draws import Draws
from torchmbf.models.step import SHAPES, CallError

ALL_DRAWS = ("normal", "uniform", "binomial", "poisson", "gamma")


class Noise:
    """Independent random numbers for each point of `x`, in its type. They follow the generator.

    A parameter is a number, or a tensor that broadcasts against `x[..., :1]`, or one with the
    shape of `x[..., 0]`. Where it is out of its range, the draw is NaN.
    """

    def __init__(self, x: Tensor, draws: Draws) -> None:
        self._x, self._draws = x, draws

    def normal(self, size: int = 1) -> Tensor:
        """Standard normal numbers, `[..., size]`."""
        return self._take("normal", partial(self._draws.normal, self._x.shape[1], size))

    def uniform(self, size: int = 1) -> Tensor:
        """Uniform numbers in [0, 1), `[..., size]`."""
        return self._take("uniform", partial(self._draws.uniform, self._x.shape[1], size))

    def binomial(self, count: Tensor | float, probability: Tensor | float) -> Tensor:
        """The successes in `count` trials, which is rounded to a whole number."""
        shape, (n, p) = self._for_each_point("binomial", count, probability)
        n, p = self._in_range(n), self._in_range(p, 1)
        whole, fixed = n.detach().round(), p.detach()
        found = self._take("binomial", partial(variates.binomial, whole, fixed, self._draws))
        if n.requires_grad:
            found = _by_moments(found, n * fixed, n * fixed * (1 - fixed))
        if p.requires_grad:
            found = self._with_gradient(found, whole * p, whole * p * (1 - p))
        return found.reshape(shape)

    def poisson(self, rate: Tensor | float) -> Tensor:
        """A count whose mean is `rate`."""
        shape, (mean,) = self._for_each_point("poisson", rate)
        mean = self._in_range(mean)
        found = self._take("poisson", partial(variates.poisson, mean.detach(), self._draws))
        if mean.requires_grad:
            found = self._with_gradient(found, mean, mean)
        return found.reshape(shape)

    def gamma(self, shape: Tensor | float) -> Tensor:
        """A gamma number of scale 1, whose mean and variance are both `shape`."""
        axes, (mean,) = self._for_each_point("gamma", shape)
        kinds = [self._draws.normal] + [self._draws.uniform] * variates.GAMMA_BOOST
        normal, *uniforms = (self._take("gamma", partial(draw, *mean.shape[1:])) for draw in kinds)
        return variates.gamma(self._in_range(mean), normal, uniforms).reshape(axes)

    def _take(self, kind: str, draw: Callable[[], Tensor]) -> Tensor:
        return draw()

    def _in_range(self, parameter: Tensor, most: float | None = None) -> Tensor:
        return parameter

    def _with_gradient(self, count: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return _by_moments(count, mean, variance)

    def _for_each_point(self, name: str, *given: Any) -> tuple[tuple[int, ...], list[Tensor]]:
        """The shape of a draw, and its parameters as `[B, N, K]`."""
        x = self._x
        values = [v.to(x.dtype) if isinstance(v, Tensor) else x.new_full((), v) for v in given]
        try:
            own = torch.broadcast_tensors(*values)[0].shape
            shape = (*x.shape[:2], *(own[2:] if len(own) > 1 else own or (1,)))
            return shape, [value.expand(shape).reshape(*shape[:2], -1) for value in values]
        except RuntimeError:
            shapes = " and ".join(str(list(value.shape)) for value in values)
            raise CallError(
                f"noise.{name} got {shapes}, which does not fit states of shape {list(x.shape)}. "
                + SHAPES
            ) from None


class EnsembleNoise(Noise):
    """For members, which a Kalman update may have moved out of range, and which have no weights."""

    def _in_range(self, parameter: Tensor, most: float | None = None) -> Tensor:
        return parameter.clamp(0, most)


class ParticleNoise(Noise):
    """For particles, whose weights can carry the gradient of a count's probability.

    Attributes:
        drawn: The kind and the values `[B, N, K]` of each draw so far.
        score: Zeros `[B, N]` with the gradient of the counts' log-probability.
    """

    def __init__(self, x: Tensor, draws: Draws, repeated: Iterable[Tensor] = ()) -> None:
        """It gives the `repeated` values in place of new ones."""
        super().__init__(x, draws)
        self._repeated = iter(repeated)
        self.drawn: list[tuple[str, Tensor]] = []
        self.score: Tensor | float = 0.0

    def _take(self, kind: str, draw: Callable[[], Tensor]) -> Tensor:
        values = next(self._repeated, None)
        self.drawn.append((kind, draw() if values is None else values))
        return self.drawn[-1][1].clone()

    def _with_gradient(self, count: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        slope = _standardised(count, mean, variance)
        self.score = self.score + (slope * (mean - mean.detach())).sum(-1)
        return count


class GivenNoise(Noise):
    """Chosen values in place of the normal draws, for points with any leading axes.

    Attributes:
        used: How many numbers have been drawn.
    """

    def __init__(self, x: Tensor, values: Tensor | None = None) -> None:
        """`values` are `[..., K]`, and by default zeros."""
        self._x, self._values, self.used = x, values, 0

    def normal(self, size: int = 1) -> Tensor:
        shape, self.used = (*self._x.shape[:-1], size), self.used + size
        if self._values is None:
            return self._x.new_zeros(shape)
        return self._values[..., self.used - size : self.used].expand(shape).clone()

    def uniform(self, size: int = 1) -> Tensor:
        raise _not_normal("uniform")

    def _for_each_point(self, name: str, *given: Any) -> tuple[tuple[int, ...], list[Tensor]]:
        raise _not_normal(name)


def _not_normal(kind: str) -> ValueError:
    return ValueError(
        "this needs the mean and covariance of sample_transition, which are known only if it draws "
        f"nothing but noise.normal, and it draws noise.{kind}; to smooth such a model, use EnKF"
    )


def _standardised(count: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """`(count − mean) / variance`: the derivative of a count's log-probability by its mean."""
    return ((count - mean) / variance).detach().nan_to_num(0, 0, 0)


def _by_moments(count: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The count with the gradient of `mean + √variance·z`, which is right for its two moments."""
    moved = mean + _standardised(count, mean, variance) / 2 * variance
    return count + (moved - moved.detach())
