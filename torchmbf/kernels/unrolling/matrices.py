"""Products, factorisations and solves. Small ones are unrolled, and large ones stay loops."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.unrolling import assembly, loops, values
from torchmbf.kernels.unrolling.graph import Node, where
from torchmbf.kernels.unrolling.indexing import along, triangle
from torchmbf.kernels.unrolling.reductions import reduce
from torchmbf.kernels.unrolling.values import Value

_MOST_UNROLLED_PRODUCTS, _MOST_PRODUCTS_IN_LOOPS = 2500, 400
_MOST_UNROLLED_ROWS = 48
# A product with a shorter axis gains less from tiles than from sharing a loop with its neighbours.
_LEAST_TILED = 4


def _matmul(left: Value, right: Value) -> Value:
    rank = len(left.layout)
    if left.graph.in_loops and _count_products(left, right) > _MOST_PRODUCTS_IN_LOOPS:
        left, right = (assembly.relaid(x, values.with_long_loops(x.layout)) for x in (left, right))
    own = ((rank - 2, left), (rank - 1, right))
    # What was unrolled is so again in the result.
    short = [axis for axis, side in own if not values.loops_of([side.layout[axis]])]
    if _count_products(left, right) > _MOST_UNROLLED_PRODUCTS:
        left, right = (
            x.looped(*(a for a in (rank - 2, rank - 1) if x.shape[a] > 1)) for x in (left, right)
        )
    elif _is_worth_tiles(left, right):
        left, right = (
            x.looped(*(a for a in (rank - 2, rank - 1) if not values.loops_of([x.layout[a]])))
            for x in (left, right)
        )
    else:
        short = []
    factors = left.unsqueeze(rank), right.unsqueeze(rank - 2)
    # These may be contracted in anyone's code, as they are in BLAS.
    products = values.combine(lambda a, b: a.apply("mul", b), *factors, limit=False)
    return reduce("sum", products, -2, False).unrolled(*short)


def _count_products(left: Value, right: Value) -> int:
    """How many nodes the product takes as the factors are laid out."""
    return (_filled(left).sum(-2) * _filled(right).sum(-1)).sum()


def _is_worth_tiles(left: Value, right: Value) -> bool:
    """Whether a product is best made of loops, which `loops.reduce` then turns into a `dot`."""
    least, middle, _ = sorted([*left.shape[-2:], right.shape[-1]])
    if least < _LEAST_TILED or middle <= values.SHORT:
        return False
    # An unrolled sum skips the zeros of a sparse factor.
    is_looped = values.loops_of([left.layout[-1], right.layout[-2]])
    return bool(is_looped) or all(2 * _filled(x).sum() > x.nodes.size for x in (left, right))


def _filled(value: Value) -> np.ndarray:
    return values.each(lambda node: node.graph.exact or not node.equals(0), value.nodes).astype(int)


def _as_matrices(*given: Value) -> tuple[list[np.ndarray], values.Layout]:
    """Arrays of nodes with the last two axes unrolled, and the layout of the axes before them."""
    outlines = [Value(value.nodes, (*value.layout[:-2], (), ())) for value in given]
    batch = values.common_layout(outlines)[:-2]
    layouts = [(*batch, *map(values.unrolled, value.shape[-2:])) for value in given]
    return [values.conform(*pair).nodes for pair in zip(given, layouts, strict=True)], batch


def _value(nodes: np.ndarray, batch: values.Layout) -> Value:
    return Value(nodes, (*batch, *map(values.unrolled, nodes.shape[len(batch) :])))


def _require_small(rows: int) -> None:
    if rows > _MOST_UNROLLED_ROWS:
        raise NotFusableError(f"LAPACK is faster for a matrix of {rows} rows")


def _cholesky(matrix: Value, upper: bool, check: bool) -> tuple[Value, Value]:
    factorise = _looped_cholesky if _is_looped(matrix) else _unrolled_cholesky
    factor, info = factorise(_transposed(matrix) if upper else matrix)
    if check:
        _check_errors(info)
    return _transposed(factor) if upper else factor, info


def _transposed(matrix: Value) -> Value:
    return matrix.permute([*range(len(matrix.layout) - 2), -1, -2])


def _semidefinite_cholesky(matrix: Value, roundings: int) -> Value:
    size = matrix.shape[-1]
    return _call_in_loops("cholesky", [matrix], [(size, size)], ((size, roundings),))[0]


def _looped_cholesky(matrix: Value) -> tuple[Value, Value]:
    size, lower = matrix.shape[-1], _semidefinite_cholesky(matrix, 0)

    def rows_left(node: Node, row: Node, column: Node) -> Node:
        return where(row.eq(column) & ~(node > 0), size - row, 0)

    failed = values.combine(rows_left, lower, along(lower, -2), along(lower, -1))
    first = reduce("max", failed, (-2, -1), False)
    return lower, first.map(lambda left: where(left > 0, size + 1 - left, 0))


def _unrolled_cholesky(matrix: Value) -> tuple[Value, Value]:
    _require_small(size := matrix.shape[-1])
    (nodes,), batch = _as_matrices(matrix)
    lower = np.full(nodes.shape, nodes.flat[0].like(0), dtype=object)
    info: Any = np.full(nodes.shape[:-2], matrix.graph.const(0, "i32"), dtype=object)
    for place in np.ndindex(info.shape):
        cov, factor = nodes[place], lower[place]
        for column in range(size):
            rest = cov[column:, column].copy()
            for earlier in range(column):
                rest -= factor[column:, earlier] * factor[column, earlier : earlier + 1]
            info[place] = where(info[place].eq(0) & ~(rest[0] > 0), column + 1, info[place])
            pivot = factor[column, column] = rest[0].apply("sqrt")
            factor[column + 1 :, column] = [node / pivot for node in rest[1:]]
    return _value(lower, batch), _value(info, batch)


def _check_errors(info: Value, *_: Any) -> tuple[()]:
    info.graph.checks |= dict.fromkeys(~node.eq(0) for node in info.nodes.flat)
    return ()


def _require(valid: Value) -> tuple[()]:
    valid.graph.checks |= dict.fromkeys(~node for node in valid.nodes.flat)
    return ()


def _solve_triangular(matrix: Value, given: Value, upper: bool, left: bool, unit: bool) -> Value:
    size, rank = matrix.shape[-1], len(given.layout)
    if not left:
        flipped = _transposed(matrix), _transposed(given)
        return _transposed(_solve_triangular(*flipped, not upper, True, unit))
    sides = _transposed(given)
    if _is_looped(matrix) and not unit:
        settings = ((size, given.shape[-1], int(upper)),)
        return _transposed(*_call_in_loops("solve", [matrix, sides], [sides.shape[-2:]], settings))
    _require_small(size)
    # The right-hand sides may be a loop, such as one over particles.
    matrix, given = matrix.unsqueeze(len(matrix.layout) - 2), sides.unsqueeze(rank)
    (factors, columns), batch = _as_matrices(matrix, given)
    result = columns[..., 0].copy()
    rows = range(size)[:: -1 if upper else 1]
    for count, row in enumerate(rows):
        for earlier in rows[:count]:
            result[..., row] -= factors[..., row, earlier] * result[..., earlier]
        if not unit:
            result[..., row] *= values.each(lambda pivot: 1 / pivot, factors[..., row, row])
    return _transposed(_value(result, batch))


def _call(op: str, inputs: Sequence[np.ndarray], size: int, *settings: Any) -> list[Node]:
    """The results of a function of `projection.h`."""
    source = loops.table([node for array in inputs for node in array.flat])
    graph, axes = source.graph, loops.stored_axes(source)[1:]
    result = graph.make(op, source.dtype, (source,), (size, axes, *settings), ())
    counters = [graph.counter(axis) for axis in axes]
    return [loops.read(result, [graph.const(place, "i32"), *counters]) for place in range(size)]


def _is_looped(matrix: Value) -> bool:
    return matrix.graph.in_loops and bool(values.loops_of(matrix.layout[-2:]))


def _call_in_loops(
    op: str, inputs: Sequence[Value], shapes: Sequence[Sequence[int]], settings: tuple[Any, ...]
) -> list[Value]:
    """Like `_call`, for matrices whose long axes are loops. The results have these shapes."""
    graph, outlines = inputs[0].graph, [Value(x.nodes, (*x.layout[:-2], (), ())) for x in inputs]
    batch = values.common_layout(outlines)[:-2]
    axes, count = tuple(sorted(values.loops_of(batch))), values.array_shape(batch)
    inputs = [values.conform(x, values.distinct([*batch, *x.layout[-2:]])) for x in inputs]
    windows, size = _end_to_end([value.shape[-2:] for value in inputs])
    places, total = _end_to_end(shapes)
    layouts = [values.distinct([*batch, *map(values.natural, shape)]) for shape in shapes]
    results = [np.empty(values.array_shape(layout), dtype=object) for layout in layouts]
    for place in np.ndindex(count):
        parts = [Value(value.nodes[place], value.layout[-2:]) for value in inputs]
        source = assembly.write(list(zip(parts, windows, strict=True)), size, axes)
        found = graph.make(op, source.dtype, (source,), (total, axes, *settings), ())
        for nodes, layout, window in zip(results, layouts, places, strict=True):
            nodes[place] = assembly.read(found, layout[-2:], window).nodes
    return [*map(Value, results, layouts)]


def _end_to_end(shapes: Sequence[Sequence[int]]) -> tuple[list[assembly.Window], int]:
    *offsets, size = accumulate(map(math.prod, shapes), initial=0)
    return [*map(assembly.row_major, shapes, offsets)], size


def _project(matrix: Value, count: int, resolution: float, passes: int) -> tuple[Value, Value]:
    if _is_looped(matrix):
        rows, width = matrix.shape[-2:]
        settings = ((rows, width, count), resolution, passes, ())
        found = _call_in_loops("project", [matrix], [(rows, count), (rows, width)], settings)
        return triangle(True, found[0], 0), found[1]
    (nodes,), batch = _as_matrices(matrix)
    rows, width = nodes.shape[-2:]
    zero = nodes.flat[0].like(0)
    columns, rest = np.empty((*nodes.shape[:-1], count), dtype=object), np.empty_like(nodes)
    for place in np.ndindex(nodes.shape[:-2]):
        # A row and those above it are zero past its reach, which the loops then skip.
        filled = [[i + 1 for i, n in enumerate(row) if not n.equals(0)] for row in nodes[place]]
        reach = tuple(
            np.maximum.accumulate([max(row, default=1) for row in filled[:count]]).tolist()
        )
        shape = (rows, width, count)
        results = _call(
            "project", [nodes[place]], rows * (count + width), shape, resolution, passes, reach
        )
        lower = np.array(results[: rows * count], dtype=object).reshape(rows, count)
        columns[place] = np.where(np.tri(rows, count, dtype=bool), lower, np.array(zero))
        rest[place] = np.array(results[rows * count :], dtype=object).reshape(rows, width)
    return _value(columns, batch), _value(rest, batch)


def _project_adjoint(*args: Any) -> Value:
    *given, turns = args
    (rows, count), width = given[0].shape[-2:], given[1].shape[-1]
    shape = (rows, width, count, int(turns))
    if any(map(_is_looped, given)):
        return _call_in_loops("project_adjoint", given, [shape[:2]], (shape,))[0]
    arrays, batch = _as_matrices(*given)
    result = np.empty((*arrays[0].shape[:-1], width), dtype=object)
    for place in np.ndindex(result.shape[:-2]):
        parts = [array[place] for array in arrays]
        gradients = parts[3:] if rows > count else parts[2:]
        if all(node.equals(0) for part in gradients for node in part.flat):
            result[place] = gradients[0].flat[0]
        else:
            nodes = _call("project_adjoint", parts, rows * width, shape)
            result[place] = np.array(nodes, dtype=object).reshape(rows, width)
    return _value(result, batch)


# Each takes the result's type, and then its schema's arguments.
MATRICES: dict[str, Callable[..., Any]] = {
    "mm": lambda _, *given: _matmul(*given),
    "bmm": lambda _, *given: _matmul(*given),
    "linalg_cholesky_ex": lambda _, *given: _cholesky(*given),
    "_linalg_check_errors": lambda _, *given: _check_errors(*given),
    "require": lambda _, *given: _require(*given),
    "linalg_solve_triangular": lambda _, *given: _solve_triangular(*given),
    "project": lambda _, *given: _project(*given),
    "project_adjoint": lambda _, *given: _project_adjoint(*given),
    "semidefinite_cholesky": lambda _, *given: _semidefinite_cholesky(*given),
}
