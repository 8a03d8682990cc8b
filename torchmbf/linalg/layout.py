"""How tensors lie in memory: entry by entry within a step, and run by run in a history."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Up to this many rows, loops of elementwise operations beat batched LAPACK, and they can be fused.
# Taller matrices are stored whole, as LAPACK wants them.
UNROLL_LIMIT = 12


def entries_first(matrix: Tensor) -> Tensor:
    """`[B, N, R, C]` as `[R, C, B, N]`, and back."""
    return matrix.permute(2, 3, 0, 1)


def arrange(tensor: Tensor) -> Tensor:
    """The same vectors `[B, N, D]` or matrices `[B, N, R, C]`, in the fast layout."""
    if tensor.dim() == 4 and tensor.shape[2] > UNROLL_LIMIT:
        return tensor.contiguous()
    if tensor.shape[1] == tensor.stride(0) == 1 and not torch.compiler.is_compiling():
        return tensor
    if tensor.dim() == 3:
        return tensor.permute(2, 0, 1).contiguous().permute(1, 2, 0)
    return entries_first(entries_first(tensor).contiguous())


def stored(tensor: Tensor) -> Tensor:
    """Make the compiler store a result contiguously, instead of computing it at every read."""
    if not torch.compiler.is_compiling():
        return tensor
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def for_stacking(result: Tensor) -> Tensor:
    """One step's result `[B, ...]`, stored run by run if the compiler can do that on the way."""
    if not torch.compiler.is_compiling():
        return result
    if result.dim() == 3 and result.stride(0) == 1:
        # Transposing all the entries at once fills the compiler's square tiles.
        return stored(result.movedim(0, -1).flatten(0, 1)).T.contiguous().view(result.shape)
    return result.contiguous()


def stack_steps(steps: Sequence[Tensor]) -> Tensor:
    """Join results `[B, ...]` into `[B, T, ...]`."""
    first = steps[0]
    if len(first) == 1 or first.stride(0) != 1:
        return torch.stack(list(steps), 1)
    # Copying them as they lie and transposing once, in blocks, is the fastest way.
    stacked = torch.stack([step.movedim(0, -1) for step in steps])
    return stacked.view(-1, len(first)).T.contiguous().view(len(first), *stacked.shape[:-1])


def keep_freed_memory() -> None:
    """Stop glibc's allocator from handing a step's temporaries back to the system at every step.

    It keeps up to twice the largest block that has been freed, if that is under 32 MiB. Without
    this, faulting the pages in again can take several times as long as the arithmetic.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def spare_runs(runs: int) -> int:
    """How many runs to add to a batch on the CPU, so that it takes less time.

    The entries of one run's matrix lie `runs` numbers apart. At multiples of 4 KiB they all compete
    for the same few places in the cache.
    """
    return 16 if runs % 512 == 0 else 0
