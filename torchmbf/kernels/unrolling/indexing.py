"""Joining tensors, and picking or adding to entries by index."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.unrolling import assembly, loops, values
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Graph, Node, where
from torchmbf.kernels.unrolling.picks import PICK
from torchmbf.kernels.unrolling.values import SHORT, Value

_LONGEST_UNROLLED = 128


def along(value: Value, axis: int) -> Value:
    """Each entry's index along one axis, with size 1 in the others."""
    axis %= len(value.layout)
    return _indices(value.graph, value.layout[axis], axis, len(value.layout))


def _indices(graph: Graph, dim: values.Dim, axis: int, rank: int) -> Value:
    layout = values.distinct([values.solid(dim) if other == axis else () for other in range(rank)])
    return values.generate(graph, layout, lambda position: position[axis])


def _checked(index: Value, size: int, from_end: bool = False) -> Value:
    """Indices as int32. One that is out of range is noted, so that torch can raise its error."""

    def check(node: Node) -> Node:
        if node.op == "cast" and node.args[0].dtype == "i32":
            node = node.args[0]
        if from_end:
            node = where(node < 0, node + size, node)
        node.graph.checks[(node < 0) | (node >= size)] = None
        return node.graph.cast(node, "i32")

    return index.map(check)


def _pick(source: Value, indices: Sequence[Value]) -> Value:
    return values.combine(lambda *position: values.element(source, position), *indices)


def gather(source: Value, axis: int, index: Value, *_: Any) -> Value:
    """`torch.gather`."""
    if not source.layout:
        return source
    axis %= len(source.layout)
    indices = [
        along(source if source.shape[other] == size else index, other)
        for other, size in enumerate(index.shape)
    ]
    indices[axis] = _checked(index, source.shape[axis])
    return _pick(source, indices)


def _advanced(source: Value, given: Sequence[Value | None]) -> list[Value]:
    """For each of the source's axes, the index that each entry of `source[given]` has there."""
    used = [axis for axis, index in enumerate(given) if index is not None]
    indices = [index for index in given if index is not None]
    if any(index.nodes.flat[0].dtype == "mask" for index in indices):
        raise NotFusableError("indexing by a mask gives a shape that depends on the data")
    depth, rank = max(len(index.layout) for index in indices), len(source.layout)
    others = [axis for axis in range(rank) if axis not in used]
    first = used[0] if used[-1] - used[0] == len(used) - 1 else 0
    result = {}
    for axis, index in zip(used, indices, strict=True):
        result[axis] = _checked(index, source.shape[axis], from_end=True)
        if source.graph.in_loops and values.loops_of([source.layout[axis]]):
            result[axis] = values.conform(result[axis], values.with_long_loops(index.layout))
        for _ in others[first:]:
            result[axis] = result[axis].unsqueeze(len(result[axis].layout))
    for place, axis in enumerate(others):
        position = place + depth * (place >= first)
        result[axis] = _indices(source.graph, source.layout[axis], position, len(others) + depth)
    return [result[axis] for axis in range(rank)]


def _add_at(base: Value, indices: Sequence[Value], addend: Value) -> Value:
    """Add each entry of `addend` to the entry of `base` that the indices name."""
    shape = np.broadcast_shapes(*(index.shape for index in indices))
    whole = values.filled(base.graph.const(0, "i32"), shape)
    layout = values.common_layout([*indices, addend, whole])
    layout = values.distinct([values.solid(dim) for dim in layout])
    arrays = [values.conform(value, layout).nodes for value in (*indices, addend)]
    known = [all(node.op == "const" for node in array.flat) for array in arrays[:-1]]
    target = values.distinct(
        [values.unrolled(n) if k else (Axis(n),) for n, k in zip(base.shape, known, strict=True)]
    )
    total = np.full(values.array_shape(target), arrays[-1].flat[0].like(-0.0), dtype=object)
    over = values.loops_of(layout)
    for *position, node in zip(*(array.flat for array in arrays), strict=True):
        pairs = list(zip(position, target, total.shape, known, strict=True))
        place = tuple(min(max(i.detail, 0), n - 1) if k else 0 for i, _, n, k in pairs)
        if moving := {values.loops_of([dim])[0]: i for i, dim, _, k in pairs if not k}:
            node = loops.scatter(node, moving, over)
        else:
            for axis in over:
                node = loops.reduce("sum", node, axis)
        total[place] += node
    added = values.combine(Node.__add__, base, Value(total, target))
    # A short axis that was a loop all along, as one over blocks is, stays one.
    counted = [base.graph.in_loops and array.flat[0].op == "index" for array in arrays[:-1]]
    return added.unrolled(*(a for a, n in enumerate(base.shape) if n <= SHORT and not counted[a]))


def scatter_add(base: Value, axis: int, index: Value, source: Value) -> Value:
    """`torch.scatter_add`."""
    if source.shape != index.shape:
        source = _pick(source, [along(index, other) for other in range(len(index.layout))])
    indices = [along(index, other) for other in range(len(index.layout))]
    indices[axis] = _checked(index, base.shape[axis])
    return _add_at(base, indices, source)


def _assigned(base: Value, add: Callable[[Value, Value], Value], source: Value) -> Value:
    """Assignment, from the adding of values and of ones. torch decides among repeated indices."""
    graph, zero = base.graph, base.nodes.flat[0].like(-0.0)  # Adding −0 changes no number.
    none = values.filled(graph.const(0, "i32"), base.shape)
    counts = add(none, source.map(lambda _: graph.const(1, "i32")))
    graph.checks |= dict.fromkeys(count > 1 for count in counts.nodes.flat)
    added = add(values.filled(zero, base.shape), source)
    if graph.exact and zero.dtype in FLOATS and any(n.op != "const" for n in counts.nodes.flat):
        # A sum in memory starts from +0, and so loses a −0.
        lost = add(none, source.map(lambda node: (1 / node).eq(-math.inf).to("i32")))
        added = values.combine(lambda n, new: where(n > 0, -abs(new), new), lost, added)
    return values.combine(lambda n, new, old: where(n > 0, new, old), counts, added, base)


def _scatter(base: Value, axis: int, index: Value, source: Any, *reduction: str) -> Value:
    if reduction:
        raise NotFusableError("the operation scatter is not known with a reduction")
    if not isinstance(source, Value):
        source = values.filled(base.nodes.flat[0].like(source), index.shape)
    return _assigned(base, lambda start, part: scatter_add(start, axis, index, part), source)


def _index_put(base: Value, given: Any, source: Value, accumulate: bool, *_: Any) -> Value:
    indices = _advanced(base, given)
    if accumulate:
        return _add_at(base, indices, source)
    return _assigned(base, lambda start, part: _add_at(start, indices, part), source)


def _concatenate(dtype: str, given: Sequence[Value], axis: int) -> Value:
    parts = [part.map(lambda node: node.to(dtype)) for part in given if 0 not in part.shape]
    axis %= len(parts[0].layout)
    size = sum(part.shape[axis] for part in parts)
    if len(parts) == 1:
        return parts[0]
    outlines = [Value(p.nodes, (*p.layout[:axis], (), *p.layout[axis + 1 :])) for p in parts]
    layout = list(values.common_layout(outlines))
    graph, looped = parts[0].graph, any(values.loops_of([p.layout[axis]]) for p in parts)
    layout[axis] = values.unrolled(size)
    if graph.in_loops and size > SHORT and (looped or values.is_too_large(graph, tuple(layout))):
        layout[axis] = (Axis(size),)
        return assembly.joined(parts, axis, values.limited(graph, values.distinct(layout)))
    if size <= _LONGEST_UNROLLED or not looped:
        arrays = []
        for part in parts:
            layout[axis] = values.unrolled(part.shape[axis])
            arrays.append(values.conform(part, tuple(layout)).nodes)
        layout[axis] = values.unrolled(size)
        return Value(np.concatenate(arrays, axis), tuple(layout))

    def entry(position: list[Node]) -> Node:
        result, start = None, 0
        for part in parts:
            inner = [*position[:axis], position[axis] - start, *position[axis + 1 :]]
            node = values.element(part, inner, recompute=False)
            result = node if result is None else where(position[axis] < start, result, node)
            start += part.shape[axis]
        assert result is not None
        return result

    layout[axis] = (Axis(size),)
    return values.generate(graph, values.distinct(layout), entry)


def _flip(value: Value, axes: Sequence[int]) -> Value:
    indices = [along(value, axis) for axis in range(len(value.layout))]
    for axis in axes if indices else ():
        indices[axis] = indices[axis].map(lambda i, last=value.shape[axis] - 1: last - i)  # type: ignore[misc]
    return _pick(value, indices) if indices else value


def triangle(lower: bool, value: Value, diagonal: int) -> Value:
    """`torch.tril` or `torch.triu`."""

    def entry(node: Node, row: Node, column: Node) -> Node:
        return where(column - row <= diagonal if lower else column - row >= diagonal, node, 0)

    return values.combine(entry, value, along(value, -2), along(value, -1))


def _search(boundaries: Value, points: Value, _: bool, right: bool, *rest: Any) -> Value:
    """`torch.searchsorted`, as a binary search with a fixed number of steps."""
    if (len(rest) > 1 and rest[1] is not None) or not isinstance(points, Value):
        raise NotFusableError("searchsorted is known only for tensors and with no sorter")
    right, size = right or "right" in rest[:1], boundaries.shape[-1]

    def find(point: Node, *row: Node) -> Node:
        found = point.graph.const(0, "i32")
        for power in reversed(range(size.bit_length())):
            trial = found + 2**power
            edge = values.element(boundaries, [*row, where(trial > size, size, trial) - 1])
            own, edge = (
                (point, edge) if point.dtype == edge.dtype else (point.to("f64"), edge.to("f64"))
            )
            found = where((trial <= size) & ~(own < edge if right else own <= edge), trial, found)
        return found

    rows = [along(points, axis) for axis in range(len(boundaries.layout) - 1)]
    return values.combine(find, points, *rows)


# Each takes the result's type, and then its schema's arguments.
INDEXING: dict[str, Callable[..., Value]] = {
    "cat": _concatenate,
    "gather": lambda _, *given: gather(*given),
    **dict.fromkeys(("index", PICK), lambda _, source, at: _pick(source, _advanced(source, at))),
    "scatter_add": lambda _, *given: scatter_add(*given),
    "scatter": lambda _, *given: _scatter(*given),
    **dict.fromkeys(
        ("index_put", "_index_put_impl", "_unsafe_index_put"), lambda _, *given: _index_put(*given)
    ),
    "flip": lambda _, *given: _flip(*given),
    "tril": lambda _, *given: triangle(True, *given),
    "triu": lambda _, *given: triangle(False, *given),
    "searchsorted": lambda _, *given: _search(*given),
}
