"""A routine as a CUDA kernel: building it, and launching it on torch's stream and memory."""

import ctypes
import sys
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels.cuda import nvrtc, source
from torchmbf.kernels.cuda.driver import CudaContext
from torchmbf.kernels.cuda.tiles import Tile, new_array, tiles_of
from torchmbf.kernels.emit.cuda import LANES
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.job import Done, Job
from torchmbf.kernels.native import cache as disk
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.recording.tape import Routine

_ARRAYS = ("workspace", "carried", "restored", "fed", "emitted", "decisions", "terms", "sums")
_NUMBERS = ("runs", "steps", "carried_slots", "decisions_slots", "backward", "first", "truncate")
# A file in the cache holds the size of the workspace in this many bytes, and then the cubin.
_PREFIX = 8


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
    """Whether this is an NVIDIA GPU under Linux. torch also calls AMD's `cuda`."""
    return device.type == "cuda" and torch.version.hip is None and sys.platform == "linux"


@cache
def find(device: torch.device) -> Gpu:
    """What serves the device of a tensor."""
    major, minor = torch.cuda.get_device_capability(device)
    return Gpu(device, f"sm_{major}{minor}", nvrtc.find(), CudaContext(device.index or 0))


class GpuKernel:
    """A loaded kernel, from the contents of its file in the cache."""

    def __init__(self, gpu: Gpu, tiles: dict[str, Tile], contents: bytes) -> None:
        self._gpu, self._tiles, self._image = gpu, tiles, contents[_PREFIX:]
        self._nbytes = {name: tile.struct.nbytes for name, tile in tiles.items()}
        self._nbytes["workspace"] = int.from_bytes(contents[:_PREFIX], "little")
        self._function = gpu.context.load(self._image, "sequence")

    def variant(self, runs: int) -> int:
        """There is only one."""
        return 0

    def execute(self, job: Job) -> Done:
        """Queue all the steps of all the runs. Its `beliefs` are one array of tiles."""
        span, tiles, device = job.span, self._tiles, self._gpu.device
        slots = dict.fromkeys(_ARRAYS, 1) | {"fed": span.steps, "emitted": span.steps, "carried": 2}
        if job.save:
            slots |= {"carried": span.steps + 1, "decisions": span.steps}
        arrays = {
            name: new_array(count, span.runs, self._nbytes[name], device)
            for name, count in slots.items()
        }
        if job.backward:
            (arrays["restored"],) = job.restored
        start = span.steps % 2 if job.backward else 0
        carry = [None if x is None else x[:, None] for x in job.carry]
        tiles["carried"].fill(arrays["carried"][start : start + 1], carry)
        tiles["fed"].fill(arrays["fed"], [x[:, : span.steps] for x in job.fed])
        self._launch(job, arrays | {"lengths": _lengths(span, device)})
        del arrays["workspace"], arrays["fed"]
        return self._results(job, arrays)

    def _launch(self, job: Job, arrays: dict[str, Tensor]) -> None:
        """torch's allocator reuses memory in the stream's order, so nothing need outlive this."""
        span, device = job.span, self._gpu.device
        # A model on a GPU may still read a number from the CPU.
        storages = [x.untyped_storage().to(device=device) for x in job.externs]
        table = [storage.data_ptr() for storage in storages]
        arrays = arrays | {"externs": torch.tensor(table, dtype=torch.int64, device=device)}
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
        self._gpu.context.launch(self._function, arrays["carried"].shape[1], LANES, stream, call)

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


def select_runs(array: Tensor, runs: slice) -> Tensor:
    """The tiles that hold these runs. Both bounds are multiples of `LANES`."""
    return array[:, runs.start // LANES : runs.stop // LANES].contiguous()


def _lengths(span: Span, device: torch.device) -> Tensor:
    if span.lengths is None:
        return torch.full((span.runs,), span.steps, dtype=torch.int64, device=device)
    return (span.lengths.to(device) - span.first).clamp(0, span.steps)


_loaded: dict[tuple[Gpu, str], GpuKernel] = {}
_building = threading.Lock()


def load(gpu: Gpu, routine: Routine, outputs: int) -> GpuKernel:
    """The routine's kernel: from this process, from the disk, or newly built."""
    key = disk.key(routine.fingerprint(), outputs, gpu.architecture, gpu.compiler.version)

    def build(folder: Path) -> Path:
        text, workspace = source.write(routine, outputs)
        image = gpu.compiler.build(text, gpu.architecture).image
        (path := folder / "kernel.cuda").write_bytes(workspace.to_bytes(_PREFIX, "little") + image)
        return path

    with _building:
        if (gpu, key) not in _loaded:
            try:
                contents = disk.fetch(key, build).read_bytes()
            except OSError as error:
                raise NotFusableError(f"its kernel could not be stored: {error}") from error
            _loaded[gpu, key] = GpuKernel(gpu, tiles_of(routine, outputs), contents)
        return _loaded[gpu, key]
