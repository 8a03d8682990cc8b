"""A model's move to the next step, with one class for each noise law."""

from typing import ClassVar

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages import ensemble
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, sample
from torchmbf.messages.particles import pool
from torchmbf.models import derivatives
from torchmbf.models.calling import call
from torchmbf.models.equations import is_sampled, state_space
from torchmbf.models.function import NoisyFunction, cubature_points, find_finite, may_look_at
from torchmbf.models.model import Model
from torchmbf.models.noise import process_root
from torchmbf.models.noise_source import EnsembleNoise, GivenNoise, Noise, ParticleNoise
from torchmbf.models.step import Step, batched, require_output
from torchmbf.models.structure import Structure
from torchmbf.spaces import Space


class Transition(NoisyFunction):
    """`x' = transition(x) + w` at one step, with Gaussian `w`."""

    is_gaussian: ClassVar[bool] = True

    @property
    def space(self) -> Space:
        return state_space(self.model)

    def sample(self, x: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """A draw of each particle's next state, and what to add to its log-weight, `[B, N]`."""
        move, log_valid = self.given_particles(x)
        return sample(Gaussian(move.value, move.noise), x.shape[1], draws), log_valid

    def sample_members(self, x: Tensor, draws: Draws) -> Tensor:
        """The same for the members of an ensemble, which have no weights."""
        return ensemble.perturb(self.mean(x), self.compact_noise(x), x.shape[1], draws)

    def mean(self, x: Tensor) -> Tensor:
        return la.arrange(self.unarranged(x))

    def unarranged(self, x: Tensor) -> Tensor:
        value = call(self.model.transition, x, self.step)
        return require_output("transition", value, x, x.shape[-1])

    def jacobian(self, x: Tensor) -> Tensor:
        matrix, size = call(self.model.transition_jacobian, x, self.step), x.shape[-1]
        return batched("transition_jacobian", matrix, x, size, size)

    def noise(self, x: Tensor) -> Tensor:
        return self._scaled(process_root(self.model, x, self.step))

    def compact_noise(self, x: Tensor) -> Tensor:
        return self._scaled(process_root(self.model, x, self.step, compact=True))

    def is_shared(self, free: Entries) -> bool:
        return self.structure.shared_transition and all(e in self.model.linear for e in free)


class SampledTransition(Transition):
    """`x' = sample_transition(x, noise)` at one step.

    `mean` and `noise` are those of `x'` given `x`, which are known if all its draws are normal.
    They come from moving each draw in turn to ±√3, which is exact for a quadratic in that draw.
    """

    is_gaussian = False

    def sample(self, x: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        moved = self._draw(x, noise := ParticleNoise(x, draws))
        valid, log_valid = find_finite([moved])
        differentiated = moved.requires_grad or isinstance(noise.score, Tensor)
        if differentiated and not (may_look_at(x) and valid.all()):
            # Masking a NaN result would still leave NaN in the gradient: it must not be computed.
            first = la.first_valid(log_valid)
            x, *repeated = (
                torch.where(valid[..., None], values, la.gather(values, first).detach())
                for values in (x, *[drawn for _, drawn in noise.drawn])
            )
            moved = self._draw(x, noise := ParticleNoise(x, draws, repeated))
        return la.arrange(la.zero_invalid(moved, valid)), log_valid + noise.score

    def sample_members(self, x: Tensor, draws: Draws) -> Tensor:
        return self._draw(x, EnsembleNoise(x, draws))

    def unarranged(self, x: Tensor) -> Tensor:
        centre, ahead, behind = self._differences(x)
        return centre + (ahead + behind).sum(0) / 6

    def jacobian(self, x: Tensor) -> Tensor:
        return derivatives.jacobian(self.unarranged, x, x.shape[-1])

    def noise(self, x: Tensor) -> Tensor:
        _, ahead, behind = self._differences(x)
        columns = torch.cat([(ahead - behind) / 12**0.5, (ahead + behind) / 18**0.5])
        return self._scaled(la.arrange(columns.movedim(0, -1)))

    def compact_noise(self, x: Tensor) -> Tensor:
        return self.noise(x)

    def noise_over(self, belief: Gaussian, compact: bool = False) -> Tensor:
        points = cubature_points(belief)
        return pool(self.noise(points), torch.full_like(points[..., 0], 1 / points.shape[1]))

    def _draw(self, x: Tensor, noise: Noise) -> Tensor:
        moved = call(self.model.sample_transition, x, self.step, noise)
        return require_output("sample_transition", moved, x, x.shape[-1])

    def _differences(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The move without noise, and how each draw changes it to either side, `[K, ..., D]`."""
        centre = self._draw(x, still := GivenNoise(x))
        size = max(still.used, 1)
        reach = la.identity(size, x).view(size, *[1] * (x.dim() - 1), size) * 3**0.5
        copies = x.expand(2 * size, *x.shape)
        moved = self._draw(copies, GivenNoise(copies, torch.cat([reach, -reach])))
        ahead, behind = self.space.minus(moved, centre).chunk(2)
        return centre, ahead, behind


class IdentityTransition(Transition):
    """Leaves the state as it is, for a step whose move is not yet known."""

    def mean(self, x: Tensor) -> Tensor:
        return x

    def jacobian(self, x: Tensor) -> Tensor:
        return la.identity(x.shape[-1], x)

    def noise(self, x: Tensor) -> Tensor:
        return x.new_zeros(1, 1, x.shape[-1], x.shape[-1])

    def compact_noise(self, x: Tensor) -> Tensor:
        return x.new_zeros(1, 1, x.shape[-1])


def transition_at(model: Model, step: Step, structure: Structure) -> Transition:
    """The transition of the class that suits the model's noise."""
    return (SampledTransition if is_sampled(model) else Transition)(model, step, structure)
