"""A model's factors as functions of some state entries, with the others held at their means."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.gaussian import Affine, Gaussian
from torchmbf.models.function import NoisyFunction
from torchmbf.models.measurement import Measurement
from torchmbf.models.structure import Structure
from torchmbf.models.transition import Transition
from torchmbf.spaces import Space


class PartialFunction(NamedTuple):
    """A factor as a function of a node's entries. A transition gives only those entries.

    Attributes:
        factor: The factor of the whole state.
        entries: The node's entries.
        order: Those and then all others, `[D]`.
        places: The place of each state entry in `order`, `[D]`.
        rest: The mean of the other entries, if there are any.
        nuisance: The root of the noise that their uncertainty adds.
    """

    factor: NoisyFunction
    entries: Entries
    order: Tensor
    places: Tensor
    rest: Tensor | None = None
    nuisance: Tensor | None = None

    def given(self, rest: Gaussian, mean: Tensor) -> "PartialFunction":
        """With this belief about the other entries, linearised where the node's are at `mean`."""
        whole = self._whole(la.concat([mean, rest.mean]))
        jacobian = self._rows(self.factor.linearize(whole).jacobian)
        by_rest = jacobian.index_select(-1, self.order[len(self.entries) :])
        return self._replace(rest=rest.mean, nuisance=la.matmul(by_rest, rest.root))

    @property
    def space(self) -> Space:
        space = self.factor.space
        return space.of(self.entries) if isinstance(self.factor, Transition) else space

    @property
    def structure(self) -> Structure:
        return self.factor.structure if self.nuisance is None else Structure()

    def ignores(self, free: Entries) -> bool:
        return self.factor.ignores(self._in_state(free))

    def mean(self, x: Tensor) -> Tensor:
        return self._rows(self.factor.mean(self._whole(x)))

    def noise(self, x: Tensor) -> Tensor:
        return self._noise(self.factor.noise(self._whole(x)))

    def linearize(self, x: Tensor) -> Affine:
        value, jacobian, noise = self.factor.linearize(self._whole(x))
        jacobian = self._rows(jacobian).index_select(-1, self.order[: len(self.entries)])
        return Affine(self._rows(value), la.arrange(jacobian), self._noise(noise))

    def given_particles(self, x: Tensor, free: Entries = ()) -> tuple[Affine, Tensor]:
        affine, log_valid = self.factor.given_particles(self._whole(x), self._in_state(free))
        value, jacobian = self._rows(affine.value), self._rows(affine.jacobian)
        return Affine(value, jacobian, self._noise(affine.noise)), log_valid

    def to_entries(self, values: Tensor, absent: Tensor | float) -> Tensor:
        assert isinstance(self.factor, Measurement)
        return self.factor.to_entries(values, absent)

    def _in_state(self, free: Entries) -> Entries:
        return tuple([self.entries[place] for place in free])

    def _whole(self, x: Tensor) -> Tensor:
        if self.rest is not None:
            x = torch.cat([x, self.rest.expand(*x.shape[:2], -1)], -1)
        return la.arrange(x.index_select(-1, self.places))

    def _rows(self, outputs: Tensor) -> Tensor:
        if not isinstance(self.factor, Transition):
            return outputs
        return la.arrange(outputs.index_select(2, self.order[: len(self.entries)]))

    def _noise(self, root: Tensor) -> Tensor:
        root = self._rows(root)
        return root if self.nuisance is None else la.block([[self.nuisance, root]])
