"""The methods that a model's author writes, and their defaults."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.models.calling import call
from torchmbf.models.derivatives import jacobian
from torchmbf.models.noise_source import Noise
from torchmbf.models.step import CallError, Step
from torchmbf.models.values.parameters import Parameters, batched_root
from torchmbf.spaces import Space


class Equations(Parameters):
    """The part of `Model` that says how the state moves and is measured."""

    state_size: int
    observation_size: int
    state_angles: Entries
    observation_angles: Entries
    dt: float
    steps: int

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's closed form would be the Jacobian of the function that was just replaced.
        for function, form in (("transition", "transition"), ("observe", "observation")):
            holders = (
                next(place for place, base in enumerate(cls.__mro__) if name in vars(base))
                for name in (function, f"{form}_jacobian")
            )
            if next(holders) < next(holders):
                setattr(cls, f"{form}_jacobian", getattr(Equations, f"{form}_jacobian"))

    def transition(self, x: Tensor, step: Step) -> Tensor:
        """The mean of the next state: `[..., D]` to `[..., D]`."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(x, step)")

    def sample_transition(self, x: Tensor, step: Step, noise: Noise) -> Tensor:
        """Override it for a move that is not `transition(x)` plus Gaussian noise.

        Return a draw of the next state, `[..., D]`, with all its randomness from `noise`. Filters
        then use neither `transition` nor `process_cov`.
        """
        raise NotImplementedError(f"{type(self).__name__} has additive Gaussian process noise")

    def observe(self, x: Tensor, step: Step) -> Tensor:
        """The mean of the measurement: `[..., D]` to `[..., P]`."""
        raise NotImplementedError(f"{type(self).__name__} must define observe(x, step)")

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        """`[B, N, D]` to `[B, N, D, D]`. It is derived; override it in closed form for speed."""
        return jacobian(lambda points: call(self.transition, points, step), x, self.state_size)

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        """`[B, N, D]` to `[B, N, P, D]`. It is derived; override it in closed form for speed."""
        return jacobian(lambda points: call(self.observe, points, step), x, self.observation_size)

    def process_noise(self, x: Tensor, step: Step) -> Tensor:
        """The covariance of `w`, `[..., D, D]`; by default from `process_cov`.

        It may depend on the step and on the nonlinear entries of `x`.
        """
        root, step = batched_root(self, "process_cov"), step._replace(dt=step.dt.reshape(-1, 1, 1))
        return la.gram(scaled(self, "process_noise_scale", root, step))

    def process_noise_scale(self, step: Step) -> Tensor:
        """The factor on each entry's process noise at this step: `[..., D]`, or `[..., 1]` for all.

        Override it for noise that grows with the interval, as `step.dt.sqrt()` does for a random
        walk. Unlike `process_noise`, it needs no factorisation at each step.
        """
        return torch.ones_like(step.dt)

    def observation_noise(self, step: Step) -> Tensor:
        """The covariance of `e` now, `[..., P, P]`: `observation_cov` unless overridden."""
        if not overrides(self, "observation_noise_scale"):
            return self.observation_cov
        root = batched_root(self, "observation_cov")
        return la.gram(scaled(self, "observation_noise_scale", root, step))

    def observation_noise_scale(self, step: Step) -> Tensor:
        """The factor on each reading's noise at this step: `[..., P]`, or `[..., 1]` for all.

        Override it for readings that report their own standard deviation. Unlike
        `observation_noise`, it needs no matrix and no factorisation at each step.
        """
        return torch.ones_like(step.dt)

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        """Override it for a measurement that is not `observe(x)` plus Gaussian noise.

        Return the distribution of `y` given `x`, with batch shape `[..., P]` (independent
        entries, which may go missing one by one) or with event shape `[P]`.
        """
        raise NotImplementedError(f"{type(self).__name__} has Gaussian measurement noise")

    def observation_log_prob(self, x: Tensor, observation: Tensor, step: Step) -> Tensor:
        """Override it to score states directly. It need not be normalised.

        `observation` is `[..., P]`, with the leading axes of `x`. Return `[...]` or `[..., 1]`; or
        `[..., P]`, a term for each entry, if entries may go missing one by one.
        """
        raise NotImplementedError(f"{type(self).__name__} has no observation_log_prob")

    @property
    def has_gaussian_noise(self) -> bool:
        """Whether a measurement is `observe(x)` plus Gaussian noise, and `likelihood` is unused."""
        return not (overrides(self, "likelihood") or overrides(self, "observation_log_prob"))

    def sample_initial_mean(self, batch_size: int, generator: torch.Generator | None) -> Tensor:
        """Each simulated run's prior mean, `[B, D]`. Override it to vary the start."""
        return self.initial_mean.expand(batch_size, -1).clone()


def overrides(model: Equations, method: str) -> bool:
    """Whether the model has a version of its own of this method."""
    return getattr(type(model), method) is not getattr(Equations, method)


def is_sampled(model: Equations) -> bool:
    """Whether the model moves by its `sample_transition`."""
    return overrides(model, "sample_transition")


def scaled(model: Equations, method: str, root: Tensor, step: Step) -> Tensor:
    """A square-root factor, or its diagonal, with its rows scaled by the model's named method."""
    if not overrides(model, method):
        return root
    scale, size = call(getattr(model, method), step), root.shape[2]
    if not isinstance(scale, Tensor):
        raise TypeError(f"{method} must return a tensor; got {type(scale).__name__}")
    if scale.shape[-1:] not in ((), (1,), (size,)) or (
        scale.dim() > 1 and scale.shape[1:-1] != (1,)
    ):
        raise CallError(
            f"{method} must return [..., {size}] or [..., 1], with the leading axes of "
            f"step.dt, but returned {list(scale.shape)}"
        )
    scale = scale.to(root.dtype).reshape(-1, 1, scale.shape[-1] if scale.dim() else 1)
    return root * (scale if root.dim() == 3 else scale[..., None])


def state_space(model: Equations) -> Space:
    """Where the model's state lives."""
    return Space(model.state_angles)


def observation_space(model: Equations) -> Space:
    """Where its measurement lives."""
    return Space(model.observation_angles)
