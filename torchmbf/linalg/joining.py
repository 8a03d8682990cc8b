"""Joining vectors and matrices, with results stored entry by entry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf.linalg.layout import UNROLL_LIMIT, entries_first

# Entries up to which joined vectors are faster as a formula than stored.
_OVERLAID = 8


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


def pad_columns(matrix: Tensor, before: int) -> Tensor:
    """Put `before` columns of zeros in front of a matrix."""
    return block([[matrix.new_zeros(1, 1, matrix.shape[2], before), matrix]]) if before else matrix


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
