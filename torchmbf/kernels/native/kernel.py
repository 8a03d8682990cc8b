"""A routine as a native function: building it, and calling it on torch's threads."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels import policy
from torchmbf.kernels.emit.allocator import round_up
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.native import cache as disk
from torchmbf.kernels.native import compiler, source
from torchmbf.kernels.recording.tape import Routine
from torchmbf.kernels.unrolling.program import unroll

# In operations, of which a core does a few billion a second: what repays starting a thread, and
# what takes so long that the caller's thread should stay free for Ctrl-C and for progress.
_WORTH_A_THREAD, _LONG = 2e6, 2e9
_POLL_SECONDS = 0.05
# Places in a `struct call`, and the cache lines of a `struct team` beside one for each part.
_NEXT_RUN, _STEPS_DONE, _STOP, _TEAMS, _THREADS = 0, 1, 2, 11, 12
_TEAM_LINES, _LINE = 3, 64

# A `struct binding` of call.h. This one stands for zeros, or for an output that is not wanted.
Binding = tuple[int, int, int, int]
ABSENT: Binding = (0, 0, 0, 0)


class Span(NamedTuple):
    """The runs and steps of a call.

    Attributes:
        first: The number of steps that came before these.
        lengths: Each run's number of steps, with those before, as contiguous int64.
        truncate: Gradients pass back only within stretches of this many steps.
    """

    runs: int
    steps: int
    first: int = 0
    lengths: Tensor | None = None
    truncate: int | None = None


class Kernel:
    """A loaded library.

    Attributes:
        work: Its function, which takes the address of a `struct call`.
    """

    def __init__(self, path: Path) -> None:
        library = ctypes.CDLL(str(path))
        self.work = library.work
        self.work.argtypes, self.work.restype = [ctypes.c_void_p], None
        self._width, self._parts, *self._costs = (ctypes.c_int64 * 4).in_dll(library, "facts")

    def variant(self, runs: int) -> int:
        """1 if this many runs are best filtered side by side in the lanes of vectors, else 0."""
        (single, together), groups = self._costs, math.ceil(runs / self._width)
        # Few groups leave threads idle, and the choice must not depend on their number.
        return int(0 < together * max(groups, 2) < single * max(runs, 2))

    def is_short(self, runs: int) -> bool:
        """Whether one step of this many runs is not worth a second thread."""
        return self._costs[0] * runs < 2 * _WORTH_A_THREAD

    def header(self, span: Span, variant: int, backward: bool, externs: int) -> list[int]:
        """A `struct call`, up to its bindings."""
        lengths = 0 if span.lengths is None else span.lengths.data_ptr()
        times = [span.steps, backward, span.first, span.truncate or 0]
        return [0, 0, 0, variant, span.runs, *times, lengths, externs, 0, 0, 0]

    def run(
        self,
        span: Span,
        variant: int,
        bindings: Sequence[Binding],
        externs: Sequence[Tensor],
        backward: bool = False,
    ) -> None:
        """Take all the steps of all the runs."""
        table = addresses(externs)
        numbers = self.header(span, variant, backward, ctypes.addressof(table))
        numbers += [number for binding in bindings for number in binding]
        call = (ctypes.c_int64 * len(numbers))(*numbers)
        groups = math.ceil(span.runs / self._width) if variant else span.runs
        cost = self._costs[variant] * groups * span.steps
        shares = groups * max(self._parts, 1)
        count = max(1, min(torch.get_num_threads(), shares, int(cost / _WORTH_A_THREAD)))
        if self._parts and count > 1:
            teams = ctypes.create_string_buffer(_LINE * (count * (_TEAM_LINES + self._parts) + 1))
            call[_TEAMS], call[_THREADS] = round_up(ctypes.addressof(teams), _LINE), count
        if cost < _LONG and count == 1:
            self.work(call)
        elif cost < _LONG and (parallel := _openmp()) is not None:
            parallel(self.work, call, count, 0)
        else:
            self._run_watched(call, count, span)
        if call[_NEXT_RUN] < span.runs:
            raise MemoryError("there is no memory for a fused kernel's workspace")

    def _run_watched(self, call: Any, count: int, span: Span) -> None:
        """On new threads, while this one reports progress and can be interrupted."""
        done = threading.Semaphore(0)

        def work() -> None:
            self.work(call)
            done.release()

        threads = [threading.Thread(target=work) for _ in range(count)]
        try:
            for thread in threads:
                thread.start()
            for _ in threads:
                while not done.acquire(timeout=_POLL_SECONDS):
                    policy.report_progress(call[_STEPS_DONE] / (span.runs * span.steps))
        finally:
            # No thread may outlive the tensors that it writes to.
            call[_STOP] = 1
            for thread in threads:
                if thread.ident is not None:
                    thread.join()


@cache
def _openmp() -> Any:
    """What runs a function on torch's own threads, which spin for a while after each use."""
    if sys.platform == "win32":  # It cannot look a name up in all that a process has loaded.
        return None
    parallel = getattr(ctypes.CDLL(None), "GOMP_parallel", None)
    if parallel is None or not torch.backends.openmp.is_available():
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def addresses(externs: Sequence[Tensor]) -> ctypes.Array[ctypes.c_void_p]:
    """Where the storages of these tensors begin."""
    pointers = [tensor.untyped_storage().data_ptr() for tensor in externs]
    return (ctypes.c_void_p * len(pointers))(*pointers)


def bind(tensor: Tensor | None, over_time: bool = True, packed: bool = False) -> Binding:
    """A tensor `[B, T, ...]` or `[B, ...]`, whose other axes are contiguous."""
    if tensor is None:
        return ABSENT
    size, strides = tensor.element_size(), tensor.stride()
    return tensor.data_ptr(), strides[0] * size, strides[1] * size if over_time else 0, packed


_loaded: dict[str, Kernel] = {}
_building = threading.RLock()


def find_compiler() -> compiler.Compiler | None:
    """The C compiler, or `None` if there is none but the cache has kernels for this machine."""
    try:
        return compiler.find()
    except NotFusableError:
        if disk.holds(f"*-{_machine()}"):
            return None
        raise


def _machine() -> str:
    """A name for the system, the CPU's instructions and the user's flags."""
    return _system(os.environ.get("TORCHMBF_CFLAGS", ""))


@cache
def _system(flags: str) -> str:
    found = torch.cpu.get_capabilities()
    features = sorted(name for name, has in found.items() if has is True)
    return disk.key(sys.platform, found["architecture"], features, flags)[:12]


def load(routine: Routine) -> Kernel:
    """The routine's kernel: from this process, from the disk, or newly built.

    Without a compiler, one will do that any compiler has built for a machine like this.
    """
    cc, key = find_compiler(), f"{disk.key(routine.fingerprint())}-{_machine()}"
    if cc is not None:
        key += f"-{cc.identity[:12]}"

    def build(folder: Path) -> Path:
        cc = compiler.find()
        with policy.building() as judge:
            files = source.write(unroll(routine), cc.vector_bytes, min(torch.get_num_threads(), 8))
            judge(files)
            return cc.build(files, folder)

    with _building:
        if key not in _loaded:
            try:
                _loaded[key] = Kernel(disk.fetch(key, build))
            except OSError as error:
                raise NotFusableError(
                    f"its kernel could not be stored or loaded: {error}"
                ) from error
        return _loaded[key]
