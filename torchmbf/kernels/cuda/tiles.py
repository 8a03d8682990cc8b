"""Tensors in the kernel's memory, where each number may lie beside those of other runs."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchmbf.kernels.emit.allocator import Buffer, round_up
from torchmbf.kernels.emit.c99 import Struct
from torchmbf.kernels.emit.cuda import WARP
from torchmbf.kernels.recording.tape import TORCH_TYPES, Ref, Routine


class Tile:
    """A struct that holds these tensors for the runs of one block, which are its `lanes`.

    An array of tiles is a tensor of bytes, `[slots, tiles, nbytes]`.
    """

    def __init__(self, refs: Sequence[Ref], lanes: int) -> None:
        self.refs, self.lanes, self.struct = refs, lanes, Struct()
        self._starts = [self.struct.take(ref.dtype, math.prod(ref.shape)).offset for ref in refs]
        self.nbytes = bytes_of(self.struct, lanes)

    def buffers(self, pointer: str) -> list[Buffer]:
        """Each tensor's place, as the C reaches it through this pointer."""
        struct = Struct(pointer)
        return [struct.take(ref.dtype, math.prod(ref.shape)) for ref in self.refs]

    def fill(self, array: Tensor, tensors: Sequence[Tensor | None]) -> None:
        """Copy tensors `[B, slots, ...]` into an array of tiles. `None` leaves its part alone."""
        for place, tensor in enumerate(tensors):
            if tensor is not None:
                for inside, outside in self._parts(array, place, tensor.detach()):
                    inside.copy_(outside)
                    if tensor.dtype == torch.bool:
                        inside.neg_()

    def extract(self, array: Tensor, place: int, shape: Sequence[int]) -> Tensor:
        """One of the tensors, as `[B, slots, ...]`, or as `[B, ...]` from one slot alone."""
        tensor = array.new_empty(shape, dtype=TORCH_TYPES[self.refs[place].dtype])
        slotted = (array, tensor) if array.dim() == 3 else (array[None], tensor[:, None])
        for inside, outside in self._parts(slotted[0], place, slotted[1]):
            outside.copy_(inside)
        return tensor

    def taken_from(self, other: "Tile", array: Tensor, runs: int) -> Tensor:
        """An array of such tiles, from one of tiles with the same tensors in other lanes."""
        own = new_array(len(array), -(-runs // self.lanes), self.nbytes, array.device)
        shapes = [(runs, len(array), math.prod(ref.shape)) for ref in self.refs]
        self.fill(own, [other.extract(array, place, shape) for place, shape in enumerate(shapes)])
        return own

    def _parts(self, array: Tensor, place: int, tensor: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Matching views of the array and the tensor: the full tiles, and the runs left over."""
        ref, lanes = self.refs[place], self.lanes
        full, rest = divmod(len(tensor), lanes)
        if not tensor.numel():
            return
        dtype = torch.int32 if ref.dtype == "mask" else TORCH_TYPES[ref.dtype]
        start = self.struct.bytes_before(ref.dtype) + self._starts[place] * dtype.itemsize
        own = array.narrow(2, start * lanes, math.prod(ref.shape) * dtype.itemsize * lanes)
        entries = own.view(dtype).unflatten(2, (-1, lanes))
        by_run = entries.permute(1, 3, 0, 2).view(-1, lanes, *tensor.shape[1:])
        if full:
            yield by_run[:full], tensor[: full * lanes].unflatten(0, (full, lanes))
        if rest:
            yield by_run[full, :rest], tensor[full * lanes :]


def tiles_of(routine: Routine, outputs: int, lanes: int) -> dict[str, Tile]:
    """The tiles of a routine's ports, in their order, and then that of the sums of its terms.

    What the routine emits after its first `outputs` are decisions, which need not be kept.
    """
    summed = [*routine.summed, Ref(-1, "i32", (), (), 0)]
    refs = {
        "carried": [ref for ref, _ in routine.carried],
        "restored": routine.restored,
        "fed": routine.fed + routine.decided,
        "emitted": routine.emitted[:outputs],
        "decisions": routine.emitted[outputs:],
        "terms": summed,
        "sums": [ref._replace(dtype="f64") for ref in summed],
    }
    return {name: Tile(own, lanes) for name, own in refs.items()}


def lanes_for(threads: int) -> int:
    """How many runs a block takes, if each has so many threads."""
    return WARP if threads == 1 else 1


def bytes_of(struct: Struct, lanes: int) -> int:
    """The size of a tile. Each begins at a multiple of its widest number."""
    return round_up(struct.nbytes * lanes, 8)


def new_array(slots: int, tiles: int, nbytes: int, device: torch.device) -> Tensor:
    """Tiles of zeros."""
    return torch.zeros(slots, tiles, nbytes, dtype=torch.uint8, device=device)
