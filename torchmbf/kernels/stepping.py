"""One step at a time through a kernel, with as little Python around it as can be."""

import ctypes
import math
import threading
from array import array
from collections.abc import Sequence
from itertools import accumulate
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchmbf.kernels import policy
from torchmbf.kernels.fuser import Chosen
from torchmbf.kernels.native.kernel import ABSENT, Kernel, Span, addresses
from torchmbf.kernels.plan import Plan

form = attrgetter("shape", "dtype", "is_cpu", "requires_grad")


class Stepper:
    """Repeats a fused step that needed no gradients, on other tensors of the same layout.

    Each tensor is contiguous, and has an axis for the runs or else is shared by them. Making a
    tensor takes longer than a small step, so all that is carried but the last is packed as bytes.

    Args:
        chosen: The step, as it was streamed.
        carry: What it carried on, which is also what it takes.
        inputs: What it was fed.
        outputs: What it reported.
    """

    def __init__(
        self,
        chosen: Chosen,
        runs: int,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
    ) -> None:
        plan = chosen.plan
        assert isinstance(plan, Plan)
        assert chosen.lease is not None
        assert isinstance(plan.kernel, Kernel)
        recording = plan.forward.recording
        self._plan, self._work, self._unchanged = plan, plan.kernel.work, chosen.lease.holds
        self._modes = (torch.is_grad_enabled(), torch.get_default_dtype())
        likes = [x.new_empty(x.shape) for x in (*carry, *outputs)]
        self._packed, self._made = likes[: len(carry) - 1], likes[len(carry) - 1 :]
        self._offsets = list(accumulate(map(_room, self._packed), initial=0))
        self._before, self._after = (ctypes.create_string_buffer(self._offsets[-1]) for _ in "ab")
        self._externs = (addresses(recording.externs), recording)
        self._failures, self._lock = array("d", [0.0] * runs), threading.Lock()
        variant, table = plan.kernel.variant(runs), ctypes.addressof(self._externs[0])
        self._call = array("q", plan.kernel.header(Span(runs, 1), variant, False, table))

        def bind(like: Tensor, address: int = 0) -> int:
            stride = like.nbytes // runs if like.shape[:1] == (runs,) else 0
            self._call.extend([address, stride, 0, 0])
            return len(self._call) - len(ABSENT)

        for like, offset in zip(self._packed, self._offsets, strict=False):
            bind(like, ctypes.addressof(self._before) + offset)
            bind(like, ctypes.addressof(self._after) + offset)
            self._call.extend(ABSENT)
        start, end = bind(carry[-1]), bind(carry[-1])
        self._call.extend(ABSENT)
        self._slots = [start, *map(bind, inputs), end, *map(bind, outputs)]
        self._call.extend(ABSENT * (len(recording.routine.emitted) - len(outputs)))
        self._call.extend([self._failures.buffer_info()[0], self._failures.itemsize, 0, 0])
        self._address = self._call.buffer_info()[0]

    @staticmethod
    def suits(chosen: Chosen | None, runs: int) -> bool:
        """Whether a step can be repeated in this way, and is so short that it pays."""
        if chosen is None or not isinstance(plan := chosen.plan, Plan):
            return False
        simple = not plan.forward.recording.per_run
        short = isinstance(plan.kernel, Kernel) and plan.kernel.is_short(runs)
        return simple and short and not plan.is_differentiable

    def freeze(self) -> None:
        """Go on with copies of the model's tensors, so that it needs no `holds` before a step."""
        recording = self._plan.on_copies(math.inf).forward.recording
        with self._lock:
            self._externs[0][:] = addresses(recording.externs)[:]
            self._externs = (self._externs[0], recording)

    def holds(self) -> bool:
        """Whether the step is still the one that was recorded, as far as a lease can tell."""
        modes = (torch.is_grad_enabled(), torch.get_default_dtype())
        return modes == self._modes and not policy.is_transformed() and self._unchanged()

    def pack(self, carry: Sequence[Tensor]) -> bytes | None:
        """These tensors as bytes, or `None` if they are not laid out as the step's own."""
        if not all(map(is_like, carry, map(form, self._packed))):
            return None
        return b"".join([ctypes.string_at(x.data_ptr(), x.nbytes).ljust(_room(x)) for x in carry])

    def unpack(self, packed: bytes) -> list[Tensor]:
        """The tensors that `pack` took."""
        tensors = list(map(torch.empty_like, self._packed))
        for tensor, offset in zip(tensors, self._offsets, strict=False):
            ctypes.memmove(
                tensor.data_ptr(), packed[offset : offset + tensor.nbytes], tensor.nbytes
            )
        return tensors

    def __call__(self, packed: bytes, given: list[int]) -> tuple[bytes, list[Tensor]] | None:
        """Take a step, from the addresses of the last that is carried and of the inputs.

        Returns:
            What is carried on as bytes, and the last of it with the outputs. `None` if one of
            torch's own checks would have failed.
        """
        results, call = list(map(torch.empty_like, self._made)), self._call
        given += map(Tensor.data_ptr, results)
        with self._lock:
            call[0], self._before.raw = 0, packed
            for slot, address in zip(self._slots, given):  # noqa: B905 (a keyword slows `zip`)
                call[slot] = address
            self._work(self._address)
            failed = not call[0] or any(self._failures)
            return None if failed else (self._after.raw, results)


def is_like(value: Any, wanted: Any) -> bool:
    """Whether this is a plain, contiguous tensor of that `form`."""
    return type(value) is Tensor and form(value) == wanted and value.is_contiguous()


def _room(tensor: Tensor) -> int:
    """Its bytes, rounded up so that the next one is aligned."""
    return -(-tensor.nbytes // 8) * 8
