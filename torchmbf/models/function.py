"""What a transition and a measurement have in common: a function of the state, with noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.gaussian import Affine, Gaussian
from torchmbf.models.model import Model
from torchmbf.models.step import Step
from torchmbf.models.structure import Structure
from torchmbf.spaces import Space

# From points to the value, the noise's root and any Jacobian there.
Evaluate = Callable[[Tensor], list[Tensor]]


class Linearizable(Protocol):
    """A `NoisyFunction`, or a view of one that takes only some entries of the state."""

    @property
    def space(self) -> Space: ...

    @property
    def structure(self) -> Structure: ...

    def ignores(self, free: Entries) -> bool: ...

    def mean(self, x: Tensor) -> Tensor: ...

    def noise(self, x: Tensor) -> Tensor: ...

    def linearize(self, x: Tensor) -> Affine: ...

    def given_particles(self, x: Tensor, free: Entries = ()) -> tuple[Affine, Tensor]: ...


@dataclass(eq=False)
class NoisyFunction:
    """One of a model's two equations at one step, on points `[B, N, D]`.

    Attributes:
        model: The state-space model.
        step: The current step.
        structure: What the model has been found to allow.
        scale: A factor on the standard deviation of each output's noise, `[B, 1, outputs]`.
    """

    model: Model
    step: Step
    structure: Structure
    scale: Tensor | None = None

    @property
    def space(self) -> Space:
        """Where its outputs live."""
        raise NotImplementedError

    def mean(self, x: Tensor) -> Tensor:
        """The function's value, `[B, N, outputs]`."""
        raise NotImplementedError

    def unarranged(self, x: Tensor) -> Tensor:
        """The value of all the model's outputs, at points with any leading axes."""
        raise NotImplementedError

    def jacobian(self, x: Tensor) -> Tensor:
        """The function's Jacobian, `[B, N, outputs, D]`."""
        raise NotImplementedError

    def noise(self, x: Tensor) -> Tensor:
        """A square-root factor of the added noise's covariance."""
        raise NotImplementedError

    def compact_noise(self, x: Tensor) -> Tensor:
        """Like `noise`, but only the diagonal `[B or 1, 1, outputs]` if it is known to be all."""
        raise NotImplementedError

    def noise_over(self, belief: Gaussian, compact: bool = False) -> Tensor:
        """`noise` or `compact_noise` for a run's whole belief: by default, that at its mean."""
        return self.compact_noise(belief.mean) if compact else self.noise(belief.mean)

    def is_shared(self, free: Entries) -> bool:
        """Whether the Jacobian in these entries is the same for all particles."""
        raise NotImplementedError

    def ignores(self, free: Entries) -> bool:
        """Whether it is known not to depend on these linear entries."""
        return False

    def linearize(self, x: Tensor) -> Affine:
        """The first-order expansion at `x`, in all entries."""
        return Affine(self.mean(x), la.arrange(self.jacobian(x)), self.noise(x))

    def given_particles(self, x: Tensor, free: Entries = ()) -> tuple[Affine, Tensor]:
        """The function at each particle, as an affine function of the entries `free`.

        Also returns log-weights `[B, N]`: −∞ for the particles at which the model is not finite,
        whose results are replaced by harmless ones, and 0 for the others.
        """
        shared = self.is_shared(free)

        def free_jacobian(points: Tensor) -> Tensor:
            return la.arrange(la.take_columns(self.jacobian(points), free))

        def evaluate(points: Tensor) -> list[Tensor]:
            parts = [self._value(points), self.noise(points)]
            return [*parts, free_jacobian(points)] if free and not shared else parts

        (value, noise, *jacobians), log_valid = self._where_finite(evaluate, x)
        if not free:
            jacobians = [x.new_zeros(1, 1, value.shape[-1], 0)]
        elif shared:
            jacobians = [self._zero_missing(free_jacobian(valid_particle(x, log_valid).detach()))]
        return Affine(value, jacobians[0], noise), log_valid

    def _value(self, x: Tensor) -> Tensor:
        """All that the model's method returns."""
        return self.mean(x)

    def _where_finite(self, evaluate: Evaluate, x: Tensor) -> tuple[list[Tensor], Tensor]:
        return where_finite(evaluate, x)

    def _zero_missing(self, rows: Tensor) -> Tensor:
        return rows

    def _scaled(self, root: Tensor) -> Tensor:
        if self.scale is None:
            return root
        return root * (self.scale if root.dim() == 3 else self.scale[..., None])


def cubature_points(belief: Gaussian) -> Tensor:
    """Points `[B, 2K, D]` of equal weight with the moments of a run's belief."""
    offsets = belief.root[:, 0].mT * belief.root.shape[-1] ** 0.5
    return la.arrange(belief.mean + torch.cat([offsets, -offsets], 1))


def where_finite(evaluate: Evaluate, x: Tensor) -> tuple[list[Tensor], Tensor]:
    """The results, and log-weights that drop the points where they are not finite."""
    results = evaluate(x)
    valid, log_valid = find_finite(results)
    if may_look_at(x) and valid.all():
        return results, log_valid
    if any(result.requires_grad for result in results):
        # Masking a NaN result would still leave NaN in the gradient: it must not be computed.
        stand_in = valid_particle(x, log_valid).detach()
        results = evaluate(torch.where(valid[..., None], x, stand_in))
    return zero_invalid(results, valid), log_valid


def may_look_at(x: Tensor) -> bool:
    """Whether a step can read this tensor's values at no cost, to skip what they make needless."""
    return x.is_cpu and kernels.is_eager()


def find_finite(results: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The points `[B, N]` at which all results are finite, and 0 there and −∞ elsewhere."""
    total = results[0].detach().sum(-1)
    for result in results[1:]:
        if result.shape[1] > 1:
            total = total + result.detach().sum((-2, -1))
    valid = total.abs() < torch.inf
    return valid, torch.zeros_like(total).masked_fill_(~valid, -torch.inf)


def zero_invalid(results: list[Tensor], valid: Tensor) -> list[Tensor]:
    """Zeros at the points that are not `valid`, in each result that differs between points."""
    return [la.zero_invalid(r, valid) if r.shape[1] > 1 else r for r in results]


def valid_particle(x: Tensor, log_valid: Tensor) -> Tensor:
    """Each run's first point at which the model is finite, `[B, 1, D]`."""
    return la.gather(x, la.first_valid(log_valid))
