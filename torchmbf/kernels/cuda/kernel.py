"""A routine as a CUDA kernel: building it, and launching it on torch's stream and memory."""

import ctypes
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels import policy
from torchmbf.kernels.cuda import nvrtc, source
from torchmbf.kernels.cuda.driver import CudaContext
from torchmbf.kernels.cuda.tiles import lanes_for, new_array, tiles_of
from torchmbf.kernels.emit.allocator import round_up
from torchmbf.kernels.emit.cuda import WARP
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.job import Done, Job
from torchmbf.kernels.native import cache as disk
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.recording.tape import Ref, Routine

_ARRAYS = ("workspace", "carried", "restored", "fed", "emitted", "decisions", "terms", "sums")
_NUMBERS = ("runs", "steps", "carried_slots", "decisions_slots", "backward", "first", "truncate")
# A file in the cache holds the size of the workspace in this many bytes, and then the cubin.
_PREFIX = 8
# A block of this many threads can give each all 255 registers.
_MOST_THREADS = 256
# From this many runs for each particle, a thread for each run fills a GPU, and needs no barrier.
_RUNS_FOR_THREADS = 64
# cuBLAS is left a product with a matrix of the model's that has this many entries.
_LARGE_LAYER = 64 * 64


class _Launch(ctypes.Structure):
    """The `struct call` of sequence.h."""

    _fields_ = (
        *[(name, ctypes.c_void_p) for name in (*_ARRAYS, "externs", "lengths")],
        *[(name, ctypes.c_int64) for name in _NUMBERS],
    )


class Gpu(NamedTuple):
    """A device, and what builds and loads its kernels."""

    device: torch.device
    architecture: str
    compiler: nvrtc.Nvrtc
    context: CudaContext


def serves(device: torch.device) -> bool:
    """Whether this is an NVIDIA GPU. torch also calls AMD's `cuda`."""
    return device.type == "cuda" and torch.version.hip is None


@cache
def find(device: torch.device) -> Gpu:
    """What serves the device of a tensor."""
    major, minor = torch.cuda.get_device_capability(device)
    return Gpu(device, f"sm_{major}{minor}", nvrtc.find(), CudaContext(device.index or 0))


class GpuKernel:
    """A routine's two variants: 0 gives each run a thread, and 1 a block. Each is built when used.

    Attributes:
        threads: For each variant, how many share a run.
    """

    def __init__(self, gpu: Gpu, routine: Routine, outputs: int) -> None:
        self.gpu, self._routine, self._outputs = gpu, routine, outputs
        given = [*(ref for ref, _ in routine.carried), *routine.restored, *routine.fed]
        self._particles = max((ref.shape[1] for ref in given if len(ref.shape) > 1), default=1)
        self.threads = (1, min(round_up(max(self._particles, 1), WARP), _MOST_THREADS))
        self._variants: dict[int, Variant | NotFusableError] = {}

    def variant(self, runs: int) -> int:
        """The one that suits so many runs. A block's atomic additions are not deterministic."""
        return int(self._wants_blocks(runs) and not torch.are_deterministic_algorithms_enabled())

    def _wants_blocks(self, runs: int) -> bool:
        return self._particles >= WARP and runs < _RUNS_FOR_THREADS * self._particles

    def require_faster(self, runs: int) -> None:
        """Refuse a call that was not asked to be fused, if torch should be faster."""
        tape = self._routine.tape
        factors = [ref for each in tape.operations if each.name == "mm" for ref in each.args]
        for ref in factors:
            is_weight = isinstance(ref, Ref) and ref.storage in tape.externs
            if is_weight and math.prod(ref.shape) >= _LARGE_LAYER:
                size = " by ".join(map(str, ref.shape))
                raise NotFusableError(f"cuBLAS should be faster for its matrix of {size}")
        if self._wants_blocks(runs) and not self.variant(runs):
            raise NotFusableError("deterministic algorithms would leave each run one thread")

    def execute(self, variant: int, job: Job) -> Done:
        """Queue all the steps of all the runs. Its `beliefs` are one array of tiles."""
        with _allocating():
            return self._built(variant).execute(job)

    def restorable(self, variant: int, beliefs: Tensor, runs: int) -> Tensor:
        """What either variant of a forward kernel saved, as this variant reads it."""
        own, other = (
            tiles_of(self._routine, self._outputs, lanes_for(self.threads[n]))["restored"]
            for n in (variant, 1 - variant)
        )
        with _allocating():
            fits = beliefs.shape[2] == own.nbytes
            return beliefs if fits else own.taken_from(other, beliefs, runs)

    def _built(self, variant: int) -> "Variant":
        with _building:
            if variant not in self._variants:
                given = (self.gpu, self._routine, self._outputs, self.threads[variant])
                try:
                    self._variants[variant] = Variant(*given)
                except NotFusableError as error:
                    self._variants[variant] = error.at(None)
        if isinstance(found := self._variants[variant], NotFusableError):
            raise found.at(None)
        return found


class Variant:
    """A loaded kernel with so many threads for each run: from the disk, or newly built."""

    def __init__(self, gpu: Gpu, routine: Routine, outputs: int, threads: int) -> None:
        def build(folder: Path) -> Path:
            with policy.building():
                text, workspace = source.write(routine, outputs, threads)
                image = gpu.compiler.build(text, gpu.architecture).image
            path = folder / "kernel.cuda"
            path.write_bytes(workspace.to_bytes(_PREFIX, "little") + image)
            return path

        facts = (routine.fingerprint(), outputs, threads, gpu.architecture, gpu.compiler.version)
        try:
            contents = disk.fetch(disk.key(*facts), build).read_bytes()
        except OSError as error:
            raise NotFusableError(f"its kernel could not be stored: {error}") from error
        self._gpu, self._image, self._lanes = gpu, contents[_PREFIX:], lanes_for(threads)
        self._tiles, self._block = tiles_of(routine, outputs, self._lanes), self._lanes * threads
        self._nbytes = {name: tile.nbytes for name, tile in self._tiles.items()}
        self._nbytes["workspace"] = int.from_bytes(contents[:_PREFIX], "little")
        self._function = gpu.context.load(self._image, "sequence")

    def execute(self, job: Job) -> Done:
        """Fill the tiles, launch, and read the tiles."""
        span, tiles, device = job.span, self._tiles, self._gpu.device
        slots = dict.fromkeys(_ARRAYS, 1) | {"fed": span.steps, "emitted": span.steps, "carried": 2}
        if job.save:
            slots |= {"carried": span.steps + 1, "decisions": span.steps}
        arrays = {
            name: new_array(count, -(-span.runs // self._lanes), self._nbytes[name], device)
            for name, count in slots.items()
        }
        if job.backward:
            (arrays["restored"],) = job.restored
        start = span.steps % 2 if job.backward else 0
        carry = [None if x is None else x[:, None] for x in job.carry]
        tiles["carried"].fill(arrays["carried"][start : start + 1], carry)
        tiles["fed"].fill(arrays["fed"], [x[:, : span.steps] for x in job.fed])
        # A model on a GPU may still read a number from the CPU.
        storages = [x.untyped_storage().to(device=device) for x in job.externs]
        table = torch.tensor([x.data_ptr() for x in storages], dtype=torch.int64, device=device)
        self._launch(job, arrays | {"lengths": _lengths(span, device), "externs": table})
        del arrays["workspace"], arrays["fed"]
        return self._results(job, arrays)

    def _launch(self, job: Job, arrays: dict[str, Tensor]) -> None:
        """torch's allocator reuses memory in the stream's order, so nothing need outlive this."""
        span, device = job.span, self._gpu.device
        call = _Launch(
            **{name: array.data_ptr() for name, array in arrays.items()},
            runs=span.runs,
            steps=span.steps,
            carried_slots=len(arrays["carried"]),
            decisions_slots=len(arrays["decisions"]),
            backward=job.backward,
            first=span.first,
            truncate=span.truncate or 0,
        )
        stream = torch.cuda.current_stream(device).cuda_stream
        blocks = arrays["carried"].shape[1]
        self._gpu.context.launch(self._function, blocks, self._block, stream, call)

    def _results(self, job: Job, arrays: dict[str, Tensor]) -> Done:
        span, tiles, carried = job.span, self._tiles, arrays["carried"]

        def extract(name: str, array: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
            leading = (span.runs, span.steps)[: array.dim() - 1]
            return [tiles[name].extract(array, n, leading + x) for n, x in enumerate(shapes)]

        states = [ref.shape[1:] for ref in tiles["carried"].refs]
        last = extract("carried", carried[0 if job.backward else span.steps % len(carried)], states)
        shapes, outputs = [ref.shape[1:] for ref in job.wanted], len(tiles["emitted"].refs)
        emitted = extract("emitted", arrays["emitted"], shapes[:outputs])
        emitted += extract("decisions", arrays["decisions"], shapes[outputs:])
        *sums, failures = extract("sums", arrays["sums"][0], [x.shape for x in tiles["sums"].refs])
        return Done(last, [carried] * job.save, emitted, sums, failures)


@contextmanager
def _allocating() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise NotFusableError("the GPU has no memory for its kernel's arrays") from error


def _lengths(span: Span, device: torch.device) -> Tensor:
    if span.lengths is None:
        return torch.full((span.runs,), span.steps, dtype=torch.int64, device=device)
    return (span.lengths.to(device) - span.first).clamp(0, span.steps)


_loaded: dict[tuple[Gpu, str, int], GpuKernel] = {}
_building = threading.Lock()


def load(gpu: Gpu, routine: Routine, outputs: int) -> GpuKernel:
    """The routine's kernel, which all filters of this process share."""
    key = (gpu, routine.fingerprint(), outputs)
    return _loaded.setdefault(key, GpuKernel(gpu, routine, outputs))
