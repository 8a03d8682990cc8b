"""One step at a time through a kernel, with as little Python around it as can be.

Making a tensor takes longer than a small step does, so the step takes bytes and gives bytes.
"""

import ctypes
import math
import threading
from collections.abc import Iterator, Sequence
from itertools import accumulate
from struct import Struct, calcsize, pack_into
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmbf.kernels import policy
from torchmbf.kernels.fuser import Chosen
from torchmbf.kernels.native.kernel import ABSENT, Binding, Kernel, Span, addresses
from torchmbf.kernels.plan import Plan


class Packing:
    """Where tensors like these lie in a string of bytes, each with an axis for all the runs."""

    def __init__(self, likes: Sequence[Tensor], runs: int) -> None:
        self.runs, self.forms = runs, [((runs, *x.shape[1:]), x.dtype) for x in likes]
        self.sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in self.forms]
        # Each starts at a multiple of 8, so that it can be read where it lies.
        *self.offsets, self.size = accumulate((-(-n // 8) * 8 for n in self.sizes), initial=0)
        formats = [(str(dtype).removeprefix("torch."), shape) for shape, dtype in self.forms]
        self._names = [str(place) for place in range(len(formats))]
        fields = {"names": self._names, "formats": formats, "offsets": self.offsets}
        self._record = np.dtype(fields | {"itemsize": self.size})  # type: ignore[call-overload]

    def pack(self, tensors: Sequence[Tensor]) -> bytes:
        """The values of tensors on the CPU."""
        record = np.ndarray((), self._record, data := bytearray(self.size))
        for name, tensor in zip(self._names, tensors, strict=True):
            record[name] = tensor.numpy(force=True)
        return bytes(data)

    def unpack(self, data: bytes) -> Iterator[Tensor]:
        """New tensors with those values."""
        record = np.ndarray((), self._record, bytearray(data))
        return map(torch.from_numpy, map(record.__getitem__, self._names))

    def bindings(self, start: int) -> list[Binding]:
        """For a kernel, if the bytes begin at this address."""
        pairs = zip(self.offsets, self.sizes, strict=True)
        return [(start + offset, size // self.runs, 0, 0) for offset, size in pairs]


class BoundStep:
    """Repeats a fused step that needs no gradients, on one buffer that is bound once.

    Args:
        chosen: The step, as it was streamed.
        before: What it carries in.
        inputs: The `struct` format of each input. Bytes hold a part for each run, and a number is
            shared by them. One that is absent has no bytes.
        after: What it carries on. Unless this is `before`, the step carries both side by side.
        outputs: What it reports.
        frozen: Go on with copies of the model's tensors, whatever becomes of the model.
    """

    def __init__(
        self,
        chosen: Chosen,
        before: Packing,
        inputs: Sequence[str],
        after: Packing,
        outputs: Packing,
        frozen: bool,
    ) -> None:
        plan, lease, runs = chosen.plan, chosen.lease, before.runs
        assert isinstance(plan, Plan)
        assert isinstance(plan.kernel, Kernel)
        assert lease is not None
        recording = (plan.on_copies(math.inf) if frozen else plan).forward.recording
        per_run = [x.detach().clone() if frozen else x for x in recording.per_run]
        table = addresses(recording.externs)
        self._work, self._lease_holds, self._lock = plan.kernel.work, lease.holds, threading.Lock()
        self._modes = (torch.is_grad_enabled(), torch.get_default_dtype())
        self._keep_alive, self._no_faults = (plan, recording, per_run, table), bytes(8 * runs)

        # The buffer holds what is taken, what is given, and the kernel's `struct call`. That begins
        # with the next run, which is set to 0 with the inputs, and read with the results.
        taken, given = [after.size, outputs.size, 8 * runs], [before.size, *map(calcsize, inputs)]
        *places, end = accumulate(taken + given, initial=0)
        self._given_at, call_at = sum(taken), -(-end // 8) * 8
        self._write = Struct(f"={before.size}s{''.join(inputs)}{call_at - end}xq").pack_into
        self._read = Struct("={}s{}s{}s{}xq".format(*taken, call_at - sum(taken))).unpack_from
        header = plan.kernel.header(
            Span(runs, 1), plan.kernel.variant(runs), False, ctypes.addressof(table)
        )
        routine = recording.routine
        count = 3 * len(routine.carried) + len(routine.fed) + len(routine.emitted) + 1
        self._buffer = bytearray(call_at + 8 * (len(header) + len(ABSENT) * count))
        start = ctypes.addressof(ctypes.c_char.from_buffer(self._buffer))
        after_at, outputs_at, faults_at, before_at, *inputs_at = (start + n for n in places)

        starts, ends = before.bindings(before_at), after.bindings(after_at)
        if after is not before:
            starts, ends = starts + [ABSENT] * len(ends), [ABSENT] * len(starts) + ends
        bindings = [x for pair in zip(starts, ends, strict=True) for x in (*pair, ABSENT)]
        for code, address in zip(inputs, inputs_at, strict=True):
            if size := calcsize(code):
                bindings.append((address, size // runs if code.endswith("s") else 0, 0, 0))
        bindings += [(x.data_ptr(), x.nbytes // runs, 0, 0) for x in per_run]
        bindings += outputs.bindings(outputs_at)
        bindings += [ABSENT] * (len(routine.emitted) - len(outputs.forms)) + [(faults_at, 8, 0, 0)]
        assert len(bindings) == count
        numbers = header + [number for binding in bindings for number in binding]
        pack_into(f"={len(numbers)}q", self._buffer, call_at, *numbers)
        self._call = ctypes.c_void_p(start + call_at)

    @staticmethod
    def suits(chosen: Chosen | None, runs: int) -> bool:
        """Whether a step can be repeated in this way, and is so short that it pays."""
        if chosen is None or not isinstance(plan := chosen.plan, Plan):
            return False
        dense = all(x.is_contiguous() and not x.is_neg() for x in plan.forward.recording.per_run)
        short = isinstance(plan.kernel, Kernel) and plan.kernel.is_short(runs)
        return dense and short and not plan.is_differentiable

    def holds(self) -> bool:
        """Whether the step is still the one that was recorded, as far as a lease can tell."""
        modes = (torch.is_grad_enabled(), torch.get_default_dtype())
        return modes == self._modes and not policy.is_transformed() and self._lease_holds()

    def take(self, *given: Any) -> tuple[bytes, bytes] | None:
        """Take a step, from the bytes of `before` and each input. The caller checks their lengths.

        Returns:
            Those of `after` and of `outputs`, or `None` if one of torch's own checks would fail.
        """
        buffer = self._buffer
        with self._lock:
            self._write(buffer, self._given_at, *given, 0)
            self._work(self._call)
            after, outputs, faults, has_run = self._read(buffer)
        return (after, outputs) if has_run and faults == self._no_faults else None
