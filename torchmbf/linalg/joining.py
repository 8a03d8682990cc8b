"""Joining vectors and matrices, with results stored entry by entry."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.linalg import lapack
from torchmbf.linalg.layout import UNROLL_LIMIT, entries_first


def concat(vectors: Sequence[Tensor]) -> Tensor:
    """Join vectors `[..., D_i]` end to end, broadcasting their other axes."""
    if len(vectors) == 1:
        return vectors[0]
    shapes = [vector.shape[:-1] for vector in vectors]
    batch = [max(sizes) for sizes in zip(*shapes, strict=True)]
    if shapes.count(shapes[0]) < len(shapes):
        vectors = [vector.expand(*batch, -1) for vector in vectors]
    return torch.cat([vector.movedim(-1, 0) for vector in vectors]).movedim(0, -1)


def block(rows: Sequence[Sequence[Tensor]]) -> Tensor:
    """Build a block matrix. Rows that fall short of the widest are filled with zeros."""
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    runs = count = 1
    height = width = 0
    for row in rows:
        filled = 0
        for part in row:
            own_runs, own_count, tall, wide = part.shape
            runs, count, filled = max(runs, own_runs), max(count, own_count), filled + wide
        height, width = height + tall, max(width, filled)
    shape = (runs, count, height, width)
    for row in rows:
        for part in row:
            if part.shape == shape:
                return part
    return _block(rows, shape)


def pad_columns(matrix: Tensor, before: int) -> Tensor:
    """Put `before` columns of zeros in front of a matrix."""
    return block([[matrix.new_zeros(1, 1, matrix.shape[2], before), matrix]]) if before else matrix


def _place(rows: Sequence[Sequence[Tensor]], shape: tuple[int, ...]) -> Tensor:
    like, top = rows[0][0], 0
    is_ragged = any(sum([part.shape[3] for part in row]) < shape[3] for row in rows)
    make = like.new_zeros if is_ragged else like.new_empty
    matrix = make(shape) if shape[2] > UNROLL_LIMIT else entries_first(make(shape[2:] + shape[:2]))
    for row in rows:
        left, tall = 0, row[0].shape[2]
        for part in row:
            if wide := part.shape[3]:
                matrix[..., top : top + tall, left : left + wide] = part
            left += wide
        top += tall
    return matrix


def _join(rows: Sequence[Sequence[Tensor]], shape: tuple[int, ...]) -> Tensor:
    strips = []
    for row in rows:
        parts = [x if x.shape[:2] == shape[:2] else x.expand(*shape[:2], -1, -1) for x in row]
        if missing := shape[3] - sum([part.shape[3] for part in row]):
            parts.append(row[0].new_zeros(*shape[:2], row[0].shape[2], missing))
        strips.append(torch.cat(parts, 3) if len(parts) > 1 else parts[0])
    return torch.cat(strips, 2) if len(strips) > 1 else strips[0]


def _prefers_joining(is_eager: bool, rows: Sequence[Sequence[Tensor]], _: Any) -> bool:
    # Under `vmap`, a part may have slices that the matrix to be filled has not.
    if not is_eager and torch._C._are_functorch_transforms_active():  # noqa: SLF001
        return True
    return lapack.are_few(is_eager, *[part for row in rows for part in row])


_block = kernels.Primitive("block", _place, _join, _prefers_joining)
