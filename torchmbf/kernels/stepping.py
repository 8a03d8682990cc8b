"""One step at a time through a kernel, with as little Python around it as can be."""

import ctypes
from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf.kernels import policy
from torchmbf.kernels.fuser import Entry
from torchmbf.kernels.native.kernel import ABSENT, Span, addresses
from torchmbf.kernels.plan import Plan


class Stepper:
    """Repeats a fused step that needed no gradients, on other tensors of the same layout.

    Each tensor is contiguous, and has an axis for the runs or else is shared by them.

    Args:
        entry: The step.
        carry: What it carried on, which is also what it takes.
        inputs: What it was fed.
        outputs: What it reported.
    """

    def __init__(
        self,
        entry: Entry,
        runs: int,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
    ) -> None:
        plan = entry.outcome
        assert isinstance(plan, Plan)
        recording = plan.forward.recording
        self._work, self._unchanged = plan.kernel.work, entry.snapshot.unchanged
        self._modes = (torch.is_grad_enabled(), torch.get_default_dtype())
        self._likes = [
            torch.empty_like(x, memory_format=torch.contiguous_format) for x in (*carry, *outputs)
        ]
        self._externs = (addresses(recording.externs), recording)
        variant, table = plan.kernel.variant(runs), ctypes.addressof(self._externs[0])
        self._call = array("q", plan.kernel.header(Span(runs, 1), variant, False, table))

        def slot(like: Tensor) -> int:
            stride = like.nbytes // runs if like.shape[:1] == (runs,) else 0
            self._call.extend([0, stride, 0, 0])
            return len(self._call) - len(ABSENT)

        starts, ends = [], []
        for like in carry:
            starts.append(slot(like))
            ends.append(slot(like))
            self._call.extend(ABSENT)
        self._slots = [*starts, *map(slot, inputs), *ends, *map(slot, outputs)]
        self._call.extend(ABSENT * (len(recording.routine.emitted) - len(outputs)))
        self._failures = array("d", [0.0] * runs)
        self._slots.append(slot(torch.empty(runs, dtype=torch.float64, device="cpu")))

    @staticmethod
    def suits(entry: Entry | None, runs: int) -> bool:
        """Whether a step can be repeated in this way, and is so short that it pays."""
        if entry is None or not isinstance(plan := entry.outcome, Plan):
            return False
        simple = entry.snapshot.whole and not plan.forward.recording.per_run
        return simple and not plan.is_differentiable and plan.kernel.is_short(runs)

    def holds(self) -> bool:
        """Whether the step is still the one that was recorded."""
        modes = (torch.is_grad_enabled(), torch.get_default_dtype())
        return modes == self._modes and not policy.is_transformed() and self._unchanged()

    def __call__(self, given: list[int]) -> list[Tensor] | None:
        """The next carry and the outputs, from the addresses of the carry and the inputs.

        It is `None` if one of torch's own checks would have failed.
        """
        results = list(map(torch.empty_like, self._likes))
        call, failures = self._call[:], self._failures[:]
        given += map(Tensor.data_ptr, results)
        given.append(failures.buffer_info()[0])
        for slot, address in zip(self._slots, given, strict=True):
            call[slot] = address
        return None if self._work(call.buffer_info()[0]) or any(failures) else results
