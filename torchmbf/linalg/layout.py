"""How tensors lie in memory: entry by entry within a step, and run by run in a history."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Up to this many rows, loops of elementwise operations beat batched LAPACK.
# Taller matrices are stored whole, as LAPACK wants them.
UNROLL_LIMIT = 12


def entries_first(matrix: Tensor) -> Tensor:
    """`[B, N, R, C]` as `[R, C, B, N]`, and back."""
    return matrix.permute(2, 3, 0, 1)


def arrange(tensor: Tensor) -> Tensor:
    """The same vectors `[B, N, D]` or matrices `[B, N, R, C]`, in the fast layout."""
    if tensor.dim() == 4 and tensor.shape[2] > UNROLL_LIMIT:
        return tensor.contiguous()
    if tensor.shape[1] == tensor.stride(0) == 1:
        return tensor
    if tensor.dim() == 3:
        return tensor.permute(2, 0, 1).contiguous().permute(1, 2, 0)
    return entries_first(entries_first(tensor).contiguous())


def stack_steps(steps: Sequence[Tensor]) -> Tensor:
    """Join results `[B, ...]` into `[B, T, ...]`."""
    first = steps[0]
    if len(first) == 1 or first.stride(0) != 1:
        return torch.stack(list(steps), 1)
    # Copying them as they lie and transposing once, in blocks, is the fastest way.
    stacked = torch.stack([step.movedim(0, -1) for step in steps])
    return stacked.view(-1, len(first)).T.contiguous().view(len(first), *stacked.shape[:-1])
