"""The dialect of CUDA kernels with a thread for each run."""

from torchmbf.kernels.emit.emitter import Address, Emitter

# The threads of a warp, which is also a block of the grid.
LANES = 32


class CudaDialect(Emitter):
    """Plain loops in `Struct`s that interleave `LANES` runs, so that a warp's accesses coalesce."""

    arguments = "PASSED"

    def entry(self, address: Address) -> str:
        """This thread's number, of those at the address."""
        return interleaved(address.array, address.subscript)

    def _gap(self, stride: int) -> int:
        return stride * LANES


def interleaved(array: str, index: str) -> str:
    """The entry of an array that belongs to the run in this thread's `lane`."""
    return f"{array}[({index})*{LANES}+lane]"
