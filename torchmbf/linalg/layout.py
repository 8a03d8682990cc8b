"""Selecting and joining entries, with results stored entry by entry."""

from collections.abc import Sequence

import torch
from torch import Tensor

Entries = tuple[int, ...]

# Up to this many rows, loops of elementwise operations beat batched LAPACK, and they can be fused.
# Taller matrices are stored whole, as LAPACK wants them.
UNROLL_LIMIT = 12
# Entries up to which joined vectors are faster as a formula than stored.
_OVERLAID = 8


def others(entries: Entries, size: int) -> Entries:
    """The entries below `size` that are not among these."""
    return tuple([entry for entry in range(size) if entry not in entries])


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


def _batch(tensors: Sequence[Tensor]) -> tuple[int, int]:
    return max([t.shape[0] for t in tensors]), max([t.shape[1] for t in tensors])


def concat(vectors: Sequence[Tensor]) -> Tensor:
    """Join vectors `[..., D_i]` end to end, broadcasting their other axes."""
    if len(vectors) == 1:
        return vectors[0]
    shapes = [vector.shape[:-1] for vector in vectors]
    batch = [max(sizes) for sizes in zip(*shapes, strict=True)]
    if shapes.count(shapes[0]) < len(shapes):
        vectors = [vector.expand(*batch, -1) for vector in vectors]
    parts = [vector.movedim(-1, 0) for vector in vectors]
    particles = torch.compiler.is_compiling() and len(batch) == 2 and batch[1] > 1
    if particles and sum([len(part) for part in parts]) <= _OVERLAID:
        return _overlay(parts, 0).movedim(0, -1)
    return torch.cat(parts).movedim(0, -1)


def block(rows: Sequence[Sequence[Tensor]]) -> Tensor:
    """Build a block matrix. Rows that fall short of the widest are filled with zeros."""
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    runs = count = 1
    height, widths, places = 0, [], []
    for row in rows:
        filled = 0
        for part in row:
            own_runs, own_count, tall, wide = part.shape
            runs, count = max(runs, own_runs), max(count, own_count)
            if wide:
                places.append((part, height, filled, tall, wide))
            filled += wide
        height += tall
        widths.append(filled)
    shape, like = (runs, count, height, max(widths)), rows[0][0]
    if len(places) == 1 and places[0][0].shape == shape:
        return places[0][0]
    if places and torch.compiler.is_compiling():
        return _joined(rows, shape)
    make = like.new_zeros if min(widths) < shape[3] else like.new_empty
    matrix = make(shape) if height > UNROLL_LIMIT else entries_first(make(shape[2:] + shape[:2]))
    for part, top, left, tall, wide in places:
        matrix[..., top : top + tall, left : left + wide] = part
    return matrix


def _joined(rows: Sequence[Sequence[Tensor]], shape: tuple[int, int, int, int]) -> Tensor:
    """`block` without assignments, which the compiler would turn into slow selections."""
    whole, joined = shape[2] > UNROLL_LIMIT, []
    for row in rows:
        missing = shape[3] - sum([part.shape[3] for part in row])
        parts = [*row, row[0].new_zeros(1, 1, row[0].shape[2], missing)]
        parts = [part.expand(*shape[:2], -1, -1) for part in parts if part.shape[3]]
        if whole:
            joined.append(torch.cat(parts, 3))
        else:
            join = _overlay if len(rows) > 1 else _cat
            joined.append(join([entries_first(part) for part in parts], 1))
    return torch.cat(joined, 2) if whole else entries_first(_cat(joined, 0))


def _cat(parts: list[Tensor], axis: int) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    # Given four axes, the compiler may take them for an image and store it channels last.
    return torch.cat([part.flatten(2) for part in parts], axis).unflatten(2, parts[0].shape[2:])


def _overlay(parts: list[Tensor], axis: int) -> Tensor:
    """`torch.cat` as a formula, which the compiler need not store."""
    if len(parts) == 1:
        return parts[0]
    padded, before, after = [], 0, sum([part.shape[axis] for part in parts])
    for part in parts:
        after -= part.shape[axis]
        sides = (0, 0) * (part.dim() - 1 - axis) + (before, after)
        padded.append(torch.nn.functional.pad(part, sides))
        before += part.shape[axis]
    return sum(padded[1:], padded[0])


def pad_columns(matrix: Tensor, before: int) -> Tensor:
    """Put `before` columns of zeros in front of a matrix."""
    return block([[matrix.new_zeros(1, 1, matrix.shape[2], before), matrix]]) if before else matrix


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
    pairs = torch.where(owned[:, None, :, None, None], first, second).contiguous()
    # Strides of its own make the compiler store it, instead of dividing indices at every read.
    size, runs, count = *pairs.shape[:2], pairs.shape[2:].numel()
    return pairs.as_strided((runs, count, size), (count, 1, runs * count))


def gather(tensor: Tensor, particles: Tensor) -> Tensor:
    """Pick the particles `[B, M]` of each run from `[B, N, ...]`. A shared value stays shared."""
    if tensor.shape[1] == 1:
        return tensor
    shape = tensor.shape[2:]
    source = tensor.movedim((0, 1), (-2, -1)).expand(*shape, particles.shape[0], -1)
    if torch.compiler.is_compiling() and 1 < shape.numel() <= 16:
        # Stacking makes the compiler gather once, instead of again in every loop that reads them.
        rows = [row.gather(-1, particles) for row in source.flatten(0, -3).unbind()]
        picked = torch.stack(rows).unflatten(0, shape)
    else:
        picked = source.gather(-1, particles.expand(*shape, -1, -1))
    return picked.movedim((-2, -1), (0, 1))


def first_valid(log_valid: Tensor) -> Tensor:
    """The place `[B, 1]` of each run's first 0 among zeros and −∞ `[B, N]`; else its last place."""
    # `argmax` would do, but it is not vectorised.
    count = log_valid.shape[-1]
    places = torch.arange(count, dtype=log_valid.dtype, device=log_valid.device)
    return (places - log_valid).amin(-1, keepdim=True).clamp(max=count).long().clamp(max=count - 1)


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


def zero_invalid(tensor: Tensor, valid: Tensor) -> Tensor:
    """Make particles `[B, N, ...]` finite. `valid` `[B, N]` marks those that already are."""
    if torch.compiler.is_compiling():
        return torch.where(valid.view(*valid.shape, *[1] * (tensor.dim() - 2)), tensor, 0)
    return tensor.nan_to_num(0.0, 0.0, 0.0)
