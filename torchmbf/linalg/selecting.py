"""Selecting entries and particles, with results stored entry by entry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf.linalg.joining import block, concat
from torchmbf.linalg.layout import arrange

Entries = tuple[int, ...]


def others(entries: Entries, size: int) -> Entries:
    """The entries below `size` that are not among these."""
    return tuple([entry for entry in range(size) if entry not in entries])


def among(chosen: Entries, entries: Entries) -> Entries:
    """The positions within `entries` of those that are `chosen`."""
    return tuple([position for position, entry in enumerate(entries) if entry in chosen])


def take(vector: Tensor, entries: Entries) -> Tensor:
    """The chosen entries of vectors `[..., D]`."""
    return concat(_slices(vector, entries, -1))


def take_rows(matrix: Tensor, rows: Entries) -> Tensor:
    """The chosen rows of matrices."""
    parts = _slices(matrix, rows, -2)
    return parts[0] if len(parts) == 1 else block([[part] for part in parts])


def take_columns(matrix: Tensor, columns: Entries) -> Tensor:
    """The chosen columns of matrices."""
    parts = _slices(matrix, columns, -1)
    return parts[0] if len(parts) == 1 else block([parts])


def embed_rows(matrix: Tensor, rows: Entries, size: int) -> Tensor:
    """A matrix of `size` rows, with these as its `rows` and zeros elsewhere."""
    rest = others(rows, size)
    if rest:
        matrix = block([[matrix], [matrix.new_zeros(1, 1, len(rest), matrix.shape[-1])]])
    return take_rows(matrix, tuple([(rows + rest).index(row) for row in range(size)]))


def submatrix(matrix: Tensor, rows: Entries, columns: Entries) -> Tensor:
    """The chosen rows and columns of matrices."""
    return take_columns(take_rows(matrix, rows), columns)


def merge(parts: Sequence[tuple[Entries, Tensor]]) -> Tensor:
    """Join vectors that each hold some entries, in the entries' order. The first holder wins."""
    holder: dict[int, tuple[int, int]] = {}
    for part, (entries, _) in enumerate(parts):
        for position, entry in enumerate(entries):
            if entry not in holder:
                holder[entry] = (part, position)
    runs: list[tuple[int, list[int]]] = []
    for entry in sorted(holder):
        part, position = holder[entry]
        if runs and runs[-1][0] == part:
            runs[-1][1].append(position)
        else:
            runs.append((part, [position]))
    return concat([take(parts[part][1], tuple(positions)) for part, positions in runs])


def cross(owned: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Every pair of `[B, M, D]` and `[B, L, D]`, mixed in `G` ways: `[B, G·L·M, D]`.

    `owned` `[D, G]` marks the entries that come from `first`.
    """
    first = arrange(first).permute(2, 0, 1)[:, :, None, None]
    second = arrange(second).permute(2, 0, 1)[:, :, None, :, None]
    return torch.where(owned[:, None, :, None, None], first, second).flatten(2).permute(1, 2, 0)


def gather(tensor: Tensor, particles: Tensor) -> Tensor:
    """Pick the particles `[B, M]` of each run from `[B, N, ...]`. A shared value stays shared."""
    if tensor.shape[1] == 1:
        return tensor
    shape = tensor.shape[2:]
    source = tensor.movedim((0, 1), (-2, -1)).expand(*shape, particles.shape[0], -1)
    return source.gather(-1, particles.expand(*shape, -1, -1)).movedim((-2, -1), (0, 1))


def first_valid(log_valid: Tensor) -> Tensor:
    """The place `[B, 1]` of each run's first 0 among zeros and −∞ `[B, N]`; else its last place."""
    # `argmax` would do, but it is not vectorised.
    count = log_valid.shape[-1]
    places = torch.arange(count, dtype=log_valid.dtype, device=log_valid.device)
    return (places - log_valid).amin(-1, keepdim=True).clamp(max=count).long().clamp(max=count - 1)


def zero_invalid(tensor: Tensor, valid: Tensor) -> Tensor:
    """Put zeros in place of the particles `[B, N, ...]` that `valid` `[B, N]` does not mark."""
    return torch.where(valid.view(*valid.shape, *[1] * (tensor.dim() - 2)), tensor, 0)


def _slices(tensor: Tensor, entries: Entries, axis: int) -> list[Tensor]:
    # Slices, because indexing by a list would copy an index from the host at every step.
    runs: list[list[int]] = []
    for entry in entries:
        if runs and sum(runs[-1]) == entry:
            runs[-1][1] += 1
        else:
            runs.append([entry, 1])
    if runs == [[0, tensor.shape[axis]]]:
        return [tensor]
    return [tensor.narrow(axis, start, length) for start, length in runs or [[0, 0]]]
