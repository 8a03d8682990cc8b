"""How a kernel computes each `Primitive`: unrolled, or by a function of `projection.h`.

A lowering takes the primitive's two forms, and then its arguments. It only chooses between ways
to the same result, so these limits bear on speed and on the size of the code, and on nothing else.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmbf.kernels import hints
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.unrolling.values import SHORT

Form = Callable[..., Any]

# Gram-Schmidt is unrolled up to this many multiplications, and a kernel beats LAPACK up to this
# many rows. Beyond this many columns, those are a loop of their own.
_MOST_PRODUCTS, _MOST_ROWS, _MOST_COLUMNS = 1500, 48, 256


def _project(elementwise: Form, _: Form, matrix: Tensor, count: int, resolution: float) -> Any:
    _require_small(count)
    rows, width = matrix.shape[-2:]
    if _is_unrolled(rows, width, count):
        return elementwise(matrix, count, resolution)
    shapes, passes = [(*matrix.shape[:-1], count), matrix.shape], 2 if rows > count else 1
    columns, vectors = hints.operation("project", shapes, matrix, count, resolution, passes)
    return columns, vectors[..., :count, :], vectors[..., count:, :]


def _project_adjoint(elementwise: Form, _: Form, *args: Any) -> Any:
    columns, units, rest, d_columns, d_rest, turns = args
    (rows, count), width = columns.shape[-2:], units.shape[-1]
    if _is_unrolled(rows, width, count):
        return elementwise(*args)
    given = (
        [columns, units, rest, d_columns, d_rest] if rows > count else [columns, units, d_columns]
    )
    return hints.operation("project_adjoint", [(*columns.shape[:-1], width)], *given, turns)[0]


def _is_unrolled(rows: int, width: int, count: int) -> bool:
    products = (2 if rows > count else 1) * count * rows * width
    if hints.is_in_loops():
        return products <= _MOST_PRODUCTS // 2 or rows <= SHORT // 2
    return products <= _MOST_PRODUCTS or width > _MOST_COLUMNS


def _cholesky(elementwise: Form, _: Form, cov: Tensor, roundings: int) -> Any:
    _require_small(size := cov.shape[-1])
    if size > SHORT and hints.is_in_loops():
        return hints.operation("semidefinite_cholesky", [cov.shape], cov.mT, roundings)[0]
    return elementwise(cov, roundings)


def _solve(elementwise: Form, whole: Form, lower: Tensor, *rest: Any) -> Any:
    _require_small(size := lower.shape[-1])
    return (whole if size > SHORT and hints.is_in_loops() else elementwise)(lower, *rest)


def _block(elementwise: Form, whole: Form, *args: Any) -> Any:
    # A kernel writes each part of a loop once if they are joined, and else once for each part.
    return (whole if hints.is_in_loops() else elementwise)(*args)


def _as_defined(elementwise: Form, _: Form, *args: Any) -> Any:
    return elementwise(*args)


def _require_small(rows: int) -> None:
    if rows > _MOST_ROWS and not hints.is_in_loops():
        raise NotFusableError(f"LAPACK is faster for a matrix of {rows} rows")


LOWERINGS: dict[str, Callable[..., Any]] = {
    "project": _project,
    "project_adjoint": _project_adjoint,
    "cholesky": _cholesky,
    **dict.fromkeys(
        ("checked_cholesky", "is_definite", "symmetric", "matmul", "matvec", "solve_any"),
        _as_defined,
    ),
    "solve": _solve,
    "block": _block,
}
