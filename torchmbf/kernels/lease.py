"""For how long a streamed step may be repeated without being listed again."""

from collections.abc import Sequence
from operator import attrgetter, is_
from typing import Any

import torch
from torch import Tensor

from torchmbf.kernels.recording.watch import Ran, Watch

# Listing takes as long as a few hundred quick steps.
STEPS, _STEPS_IN_TORCH = 4096, 256
_SHAPE, _NEEDS = attrgetter("shape"), attrgetter("requires_grad")


class Lease:
    """Holds for `STEPS` steps, unless a watch or a look at the step's tensors shows a change.

    Args:
        tensors: Those that the step reached. A kernel reads their values where they lie.
        baked: Those whose values the kernel relies on.
    """

    def __init__(self, watch: Watch, tensors: Sequence[Tensor], baked: Sequence[Tensor]) -> None:
        self._watch, self._reading, self._left = watch, watch.read(), STEPS * watch.is_whole
        self._reached = tensors
        self._tensors = [
            x for x in tensors if x.layout == torch.strided and torch._C._has_storage(x)
        ]
        self._shaped = [tensor for tensor in self._tensors if tensor.dim()]
        # While a storage is held, no other can take its address.
        self._storages = [tensor.untyped_storage() for tensor in self._tensors]
        self._baked = [tensor.numpy() for tensor in baked]
        self._forms, self._values = self._read_forms(), [x.tobytes() for x in self._baked]

    @classmethod
    def of_refusal(cls) -> "Lease":
        """One for a step that runs in torch, which is right whatever changes."""
        lease = cls(Watch(None, Ran(set(), [])), [], [])
        lease._left = _STEPS_IN_TORCH
        return lease

    def holds(self) -> bool:
        """Whether one more step may be taken."""
        self._left -= 1
        return (
            self._left >= 0
            and self._watch.holds(self._reading)
            and self._read_forms() == self._forms
            and [x.tobytes() for x in self._baked] == self._values
        )

    def renew(self, reached: Sequence[Tensor]) -> bool:
        """Begin again after a listing that agrees with the first, if nothing else has changed."""
        self._left = STEPS * self._watch.is_whole
        if not (all(map(is_, reached, self._reached)) and self.holds()):
            self.end()
        return self._left > 0

    def end(self) -> None:
        """Let no more steps be taken."""
        self._left = 0

    def _read_forms(self) -> list[Any]:
        tensors, shaped = self._tensors, self._shaped
        places = map(Tensor.data_ptr, tensors)
        return [*places, *map(_NEEDS, tensors), *map(Tensor.stride, shaped), *map(_SHAPE, shaped)]
