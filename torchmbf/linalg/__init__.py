"""Batched small matrices: the only place that knows how tensors lie in memory.

Callers see vectors `[B, N, D]` and matrices `[B, N, R, C]`, over runs and particles. An axis of
size 1 is shared, so a matrix that is the same for all particles is factorised once for each run.
Results are views of tensors stored entry by entry, `[D, B, N]`, which lets every operation
vectorise over runs and particles. Any layout is accepted; only the speed depends on it.
"""

from torchmbf.linalg.covariances import cholesky, is_definite
from torchmbf.linalg.factorizations import (
    compress,
    eliminate,
    left_inverse,
    orthonormalize,
    triangularize,
    widened,
)
from torchmbf.linalg.joining import block, concat, pad_columns
from torchmbf.linalg.layout import (
    UNROLL_LIMIT,
    arrange,
    stack_steps,
)
from torchmbf.linalg.products import (
    affine,
    gram,
    gram_sum,
    identity,
    matmul,
    matvec,
    outer_sum,
    particle_sum,
    root_std,
    root_times,
    solve_vector,
    squared_distances,
    symmetric_sum,
    transform,
)
from torchmbf.linalg.selecting import (
    Entries,
    among,
    cross,
    embed_rows,
    first_valid,
    gather,
    merge,
    others,
    submatrix,
    take,
    take_columns,
    take_rows,
    zero_invalid,
)
from torchmbf.linalg.square_roots import polar_turn, solve_sqrt
from torchmbf.linalg.triangular import diagonal, inverse_pivots, solve

__all__ = [
    "UNROLL_LIMIT",
    "Entries",
    "affine",
    "among",
    "arrange",
    "block",
    "cholesky",
    "compress",
    "concat",
    "cross",
    "diagonal",
    "eliminate",
    "embed_rows",
    "first_valid",
    "gather",
    "gram",
    "gram_sum",
    "identity",
    "inverse_pivots",
    "is_definite",
    "left_inverse",
    "matmul",
    "matvec",
    "merge",
    "orthonormalize",
    "others",
    "outer_sum",
    "pad_columns",
    "particle_sum",
    "polar_turn",
    "root_std",
    "root_times",
    "solve",
    "solve_sqrt",
    "solve_vector",
    "squared_distances",
    "stack_steps",
    "submatrix",
    "symmetric_sum",
    "take",
    "take_columns",
    "take_rows",
    "transform",
    "triangularize",
    "widened",
    "zero_invalid",
]
