"""A model's move to the next step."""

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.models.calling import call
from torchmbf.models.equations import state_space
from torchmbf.models.function import NoisyFunction
from torchmbf.models.noise import process_root
from torchmbf.models.step import batched, require_output
from torchmbf.spaces import Space


class Transition(NoisyFunction):
    """`x' = transition(x) + w` at one step, with Gaussian `w`."""

    @property
    def space(self) -> Space:
        return state_space(self.model)

    def mean(self, x: Tensor) -> Tensor:
        value = call(self.model.transition, x, self.step)
        return la.arrange(require_output("transition", value, x, x.shape[-1]))

    def jacobian(self, x: Tensor) -> Tensor:
        matrix, size = call(self.model.transition_jacobian, x, self.step), x.shape[-1]
        return batched("transition_jacobian", matrix, x, size, size)

    def noise(self, x: Tensor) -> Tensor:
        return self._scaled(process_root(self.model, x, self.step))

    def compact_noise(self, x: Tensor) -> Tensor:
        return self._scaled(process_root(self.model, x, self.step, compact=True))

    def is_shared(self, free: Entries) -> bool:
        return self.structure.shared_transition and all(e in self.model.linear for e in free)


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
