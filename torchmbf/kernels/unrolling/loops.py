"""The nodes that reach across a loop: reading another iteration, reducing, scanning, scattering."""

import math
from collections.abc import Sequence
from functools import reduce as fold

from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Node, affine, bounds, union, where

REDUCTIONS = ("sum", "max", "prod")
# The functions of `projection.h`, from one table to another.
CALLS = ("project", "project_adjoint", "solve", "cholesky")
# Each of these holds an array of entries, for each iteration of the loops in its `detail`.
# A `pack` has one entry: a copy of a factor of a `dot`, with its loops stored in another order.
ARRAYS = ("table", "pack", *CALLS)
# These exist only in memory: one iteration cannot be computed without the others.
_STORED = ("input", *REDUCTIONS, "dot", "cumsum", "scatter")
_SMALL_BODY = 12
# The multiplications from which a matrix product is worth a loop nest of its own.
_LEAST_DOT = 2048


def stored_axes(node: Node) -> tuple[Axis, ...]:
    """The axes of the array that holds a node's values."""
    return (Axis(node.detail[0], -1), *node.detail[1]) if node.op in ARRAYS else node.axes


def table(entries: Sequence[Node]) -> Node:
    """An array of nodes, from which `read` can pick by an index that is not known beforehand."""
    graph, key = entries[0].graph, ("table", *entries)
    if key not in graph.memo:
        axes, varying, dtype = union(entries), any(e.varying for e in entries), entries[0].dtype
        name = len(graph.nodes)
        puts = tuple(
            graph.make("put", dtype, (entry,), (name, place, ()), axes, varying)
            for place, entry in enumerate(entries)
            if not entry.is_blank
        )
        graph.memo[key] = graph.make("table", dtype, puts, (len(entries), axes, key[1:]), ())
    return graph.memo[key]


def placed(entries: Sequence[tuple[Node, Node]], size: int, axes: tuple[Axis, ...]) -> Node:
    """A table of zeros, in which each iteration of each node is put at its own affine index.

    There is one for each iteration of `axes`.
    """
    first, key = entries[0][0], ("table", size, axes, *entries)
    graph, dtype = first.graph, first.dtype
    if key not in graph.memo:
        name, varying, puts = len(graph.nodes), any(entry.varying for entry, _ in entries), []
        for entry, index in entries:
            if not entry.is_blank:
                place = index.detail if index.op == "index" else (index.detail, ())
                over = tuple(sorted({*index.axes, *axes}))
                puts.append(graph.make("put", dtype, (entry,), (name, *place), over, varying))
        graph.memo[key] = graph.make("table", dtype, tuple(puts), (size, axes, ()), ())
    return graph.memo[key]


def strides_of(put: Node, table: Node, strides: Sequence[int]) -> tuple[int, ...]:
    """How far each loop of a `put` moves in its table, whose `stored_axes` have these strides."""
    moves = dict(zip(table.detail[1], strides[1:], strict=True))
    moves |= {axis: slope * strides[0] for axis, slope in put.detail[2]}
    return tuple(moves[axis] for axis in put.axes)


def read(source: Node, position: Sequence[Node]) -> Node:
    """A node's value at other indices, one for each of its `stored_axes`. They are clamped."""
    graph, axes = source.graph, stored_axes(source)
    position = [graph.cast(index, "i32") for index in position]
    if source.op == "table" and not source.args:
        return source.like(0)
    if source.op == "table" and source.detail[2] and position[0].op == "const":
        entry = source.detail[2][min(max(position[0].detail, 0), axes[0].extent - 1)]
        return substitute(entry, dict(zip(axes[1:], position[1:], strict=True)))
    if source.op not in ARRAYS and position == [graph.counter(axis) for axis in axes]:
        return source
    return graph.make("read", source.dtype, (source, *position), None, union(position))


def is_static(node: Node) -> bool:
    """Whether this is a `read` whose addresses are known beforehand, and need no clamping."""
    return node.op == "read" and all(
        bounds(index)[0] >= 0 and bounds(index)[1] < axis.extent
        for index, axis in zip(node.args[1:], stored_axes(node.args[0]), strict=True)
    )


def substitute(node: Node, indices: dict[Axis, Node], recompute: bool = True) -> Node:
    """A node's value when these indices stand for its loop counters.

    Affine indices are pushed down to what is stored anyway, if `recompute` allows. Otherwise the
    node itself is stored and read.
    """
    graph = node.graph
    indices = {a: index for a, index in indices.items() if index is not graph.counter(a)}
    if not any(axis in indices for axis in node.axes):
        return node
    recompute = recompute and all(affine(index) is not None for index in indices.values())
    recompute = recompute and (not graph.in_loops or is_small(node))
    done: dict[Node, Node] = graph.memo.setdefault((recompute, *indices.items()), {})
    pending = [node]
    while pending:
        top = pending[-1]
        if top in done:
            pending.pop()
        elif not any(axis in indices for axis in top.axes):
            done[top] = top
        elif top.op == "index":
            terms = (indices.get(a, graph.counter(a)) * slope for a, slope in top.detail[1])
            done[top] = graph.cast(fold(Node.__add__, terms) + top.detail[0], top.dtype)
        elif top.op in _STORED or top in graph.pinned or not (recompute or _is_address(top)):
            done[top] = read(top, [indices.get(a, graph.counter(a)) for a in top.axes])
        else:
            operands = top.args[top.op == "read" :]
            if missing := [arg for arg in operands if arg not in done]:
                pending += missing
            else:
                done[top] = _rebuild(top, [done[arg] for arg in operands])
    return done[node]


def is_small(node: Node) -> bool:
    """Whether `substitute` would copy few nodes to compute this one in another iteration."""
    found, pending = set[Node](), [node]
    while pending and len(found) <= _SMALL_BODY:
        top = pending.pop()
        if top.axes and top.op not in (*_STORED, "index") and top not in found:
            found.add(top)
            pending += top.args[top.op == "read" :]
    return len(found) <= _SMALL_BODY


def reduce(kind: str, node: Node, axis: Axis) -> Node:
    """One of the `REDUCTIONS` over a loop. A matrix product becomes a `dot` of its factors."""
    if axis not in node.axes and kind != "prod":
        return node * axis.extent if kind == "sum" else node
    loops = tuple(sorted({*node.axes, axis}))
    rest = tuple(other for other in loops if other != axis)
    product = node.args[0] if node.op == "neg" else node
    if kind == "sum" and product.op == "mul" and (total := _contract(product, axis, rest)):
        return total if product is node else -total
    return node.graph.make(kind, node.dtype, (node,), (axis, loops), rest)


def _contract(product: Node, axis: Axis, rest: tuple[Axis, ...]) -> Node | None:
    """The sum of a product whose factors each have a loop to themselves, if it has a shortcut."""
    left, right = (set(factor.axes) for factor in product.args)
    if product.dtype not in FLOATS or left <= right or right <= left:
        return None
    if axis in left ^ right:
        steady, term = sorted(product.args, key=lambda factor: axis in factor.axes)
        return steady.apply("mul", reduce("sum", term, axis))
    size = math.prod(loop.extent for loop in {axis} | left ^ right)
    if axis not in left or rest[-1] in left & right or size < _LEAST_DOT:
        return None
    other, along = sorted(product.args, key=lambda factor: rest[-1] in factor.axes)
    factors = (other, _contiguous(along, rest[-1]))
    return product.graph.make("dot", product.dtype, factors, (axis, product.axes), rest)


def _contiguous(node: Node, axis: Axis) -> Node:
    """The node, read from a `pack`ed copy unless successive iterations of a loop lie together."""
    graph = node.graph
    if not is_static(node):
        together = node.axes[-1] == axis
    else:
        *outer, last = node.args[1:]
        together = axis in last.axes and dict(last.detail[1])[axis] == 1
        together = together and not any(axis in index.axes for index in outer)
    if together:
        return node
    order = tuple(sorted(node.axes, key=axis.__eq__))
    copy = graph.make("pack", node.dtype, (node,), (1, order), ())
    return read(copy, [graph.const(0, "i32"), *map(graph.counter, order)])


def cumulative_sum(node: Node, axis: Axis) -> Node:
    """The running sum along a loop."""
    if node.equals(0):
        return node
    loops = tuple(sorted({*node.axes, axis}))
    return node.graph.make("cumsum", node.dtype, (node,), (axis, loops), loops)


def scatter(node: Node, targets: dict[Axis, Node], loops: Sequence[Axis]) -> Node:
    """Zeros over the axes `targets`, to which each iteration of `loops` adds at its own indices."""
    if node.equals(0):
        return node
    axes = tuple(sorted(targets))
    position = (node.graph.cast(targets[axis], "i32") for axis in axes)
    detail = (axes, tuple(sorted(loops)))
    return node.graph.make("scatter", node.dtype, (node, *position), detail, axes)


def divide(index: Node, divisor: int) -> tuple[Node, Node]:
    """The quotient and the remainder of an index that is not negative."""
    if (form := affine(index)) is not None:
        offset, slopes = form
        whole = {axis: slope // divisor for axis, slope in slopes.items() if not slope % divisor}
        quotient = index.graph.index(offset // divisor, whole, index.dtype)
        low, high = bounds(remainder := index - quotient * divisor)
        if low >= 0 and high < divisor:
            return quotient, remainder
    quotient = index if divisor == 1 else index.apply("quotient", divisor)
    return quotient, index - quotient * divisor


def _is_address(node: Node) -> bool:
    return node.op in ("read", "extern") and all(
        affine(index) is not None for index in node.args[node.op == "read" :]
    )


def _rebuild(node: Node, operands: list[Node]) -> Node:
    if node.op == "read":
        return read(node.args[0], operands)
    if node.op == "where":
        return where(*operands)
    if node.op == "cast":
        return node.graph.cast(operands[0], node.dtype)
    if node.op in ("extern", "logical_shr"):
        return node.graph.make(node.op, node.dtype, tuple(operands), node.detail)
    with node.graph.keeping(node.rigor):
        return node.graph.apply(node.op, *operands)
