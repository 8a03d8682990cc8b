"""A tensor as an array of nodes: its short axes are unrolled, and its long ones are loops."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.unrolling import loops
from torchmbf.kernels.unrolling.graph import Axis, Graph, Node

# An axis up to this long is always unrolled.
SHORT = 12
_MOST_ENTRIES = 50_000
# In a step that is compiled in loops, a tensor with more nodes has its long axes as loops. Within
# a loop over many particles, the work that unrolling saves is worth more code.
_MOST_IN_LOOPS, _MOST_FOR_MANY, _MANY = 32, 256, 200
_MOST_IF_SHORT = 144  # beyond which a short axis becomes a loop too

# A tensor's axis is a product of factors, the slowest first: unrolled ones, and loops. A loop
# whose `copy` is −1 is a broadcast: nothing depends on it, so it can become either.
Factor = int | Axis
Dim = tuple[Factor, ...]
Layout = tuple[Dim, ...]


class Value(NamedTuple):
    """A tensor. `nodes` has its axes, each as long as the product of its unrolled factors."""

    nodes: np.ndarray
    layout: Layout

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape."""
        return tuple(map(length, self.layout))

    @property
    def graph(self) -> Graph:
        """The graph of a value that is not empty."""
        return self.nodes.flat[0].graph

    def map(self, function: Callable[[Node], Node]) -> "Value":
        """Apply a function to each node."""
        return Value(each(function, self.nodes), self.layout)

    def permute(self, order: Sequence[int]) -> "Value":
        """Reorder the axes."""
        return Value(self.nodes.transpose(order), tuple(self.layout[axis] for axis in order))

    def unsqueeze(self, axis: int) -> "Value":
        """Insert an axis of size 1."""
        layout = (*self.layout[:axis], (), *self.layout[axis:])
        return Value(np.expand_dims(self.nodes, axis), layout)

    def relaid(self, dims: dict[int, Dim]) -> "Value":
        """The same tensor, with other factors for some axes."""
        wanted = [dims.get(axis, dim) for axis, dim in enumerate(self.layout)]
        order = sorted(range(len(wanted)), key=lambda axis: axis in dims)
        return conform(self, distinct(wanted, order))

    def unrolled(self, *axes: int) -> "Value":
        """The same tensor, with no loop in these axes."""
        return self.relaid({axis: unrolled(self.shape[axis]) for axis in axes})

    def looped(self, *axes: int) -> "Value":
        """The same tensor, with each of these axes a single loop."""
        others = [a for a in axes if len(self.layout[a]) > 1 or not loops_of([self.layout[a]])]
        return self.relaid({axis: (Axis(self.shape[axis]),) for axis in others})


def is_loop(factor: Factor) -> bool:
    """Whether nodes may depend on a factor as a loop."""
    return isinstance(factor, Axis) and factor.copy >= 0


def extent(factor: Factor) -> int:
    """A factor's size."""
    return factor.extent if isinstance(factor, Axis) else factor


def length(dim: Dim) -> int:
    """An axis's size."""
    return math.prod(map(extent, dim))


def loops_of(layout: Iterable[Dim]) -> list[Axis]:
    """The loops among the factors of these axes."""
    return [f for dim in layout for f in dim if isinstance(f, Axis) and f.copy >= 0]


def unrolled(size: int) -> Dim:
    """An axis with a node for each entry."""
    return () if size == 1 else (size,)


def broadcast(size: int) -> Dim:
    """An axis along which nothing changes."""
    return unrolled(size) if size <= SHORT else (Axis(size, -1),)


def natural(size: int) -> Dim:
    """An axis that is a loop if it is long."""
    return unrolled(size) if size <= SHORT else (Axis(size),)


def merged(factors: Iterable[Factor]) -> Dim:
    """An axis of these factors, with neighbours of a kind joined."""
    dim: list[Factor] = []
    for factor in factors:
        if dim and not is_loop(factor) and not is_loop(dim[-1]) and type(factor) is type(dim[-1]):
            size = extent(dim.pop()) * extent(factor)
            dim.append(size if isinstance(factor, int) else Axis(size, -1))
        elif factor != 1:
            dim.append(factor)
    return tuple(dim)


def array_shape(layout: Layout) -> tuple[int, ...]:
    """The shape of the array of nodes."""
    shape = tuple([math.prod([f for f in dim if isinstance(f, int)]) for dim in layout])
    if math.prod(shape) > _MOST_ENTRIES:
        raise NotFusableError(f"a tensor of shape {[*map(length, layout)]} is too large to unroll")
    return shape


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Apply a function to the entries of broadcast arrays."""
    result = np.empty(np.broadcast_shapes(*map(np.shape, arrays)), dtype=object)
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arrays), 1)(*arrays, out=result)


def filled(node: Node, shape: Sequence[int]) -> Value:
    """A tensor of one value."""
    layout = tuple(map(broadcast, shape))
    return Value(np.full(array_shape(layout), node, dtype=object), layout)


def generate(graph: Graph, layout: Layout, function: Callable[[list[Node]], Node]) -> Value:
    """The tensor whose entries are a function of their indices. Broadcasts count as index 0."""
    nodes = np.empty(array_shape(layout), dtype=object)
    indices = [positions(graph, dim) for dim in layout]
    for place in np.ndindex(nodes.shape):
        nodes[place] = function([row[at] for row, at in zip(indices, place, strict=True)])
    return Value(nodes, layout)


def positions(graph: Graph, dim: Dim) -> list[Node]:
    """The index along an axis of each of its nodes."""
    offsets, slopes, stride = [0], {}, 1
    for factor in reversed(dim):
        if isinstance(factor, int):
            offsets = [step * stride + offset for step in range(factor) for offset in offsets]
        elif is_loop(factor):
            slopes[factor] = stride
        stride *= extent(factor)
    return [graph.index(offset, slopes) for offset in offsets]


def element(value: Value, position: Sequence[Node], recompute: bool = True) -> Node:
    """The entry at indices that may be any integers within range."""
    graph, counters, picks = value.graph, {}, []
    for dim, index in zip(value.layout, position, strict=True):
        pick, stride, index = graph.const(0, "i32"), 1, graph.cast(index, "i32")
        for place in reversed(range(len(dim))):
            factor = dim[place]
            index, digit = loops.divide(index, extent(factor)) if place else (index, index)
            if isinstance(factor, int):
                pick, stride = pick + digit * stride, stride * factor
            elif is_loop(factor):
                counters[factor] = digit
        picks.append(pick)
    known = [
        min(max(pick.detail, 0), size - 1) if pick.op == "const" else slice(None)
        for pick, size in zip(picks, value.nodes.shape, strict=True)
    ]
    candidates = value.nodes[(*known, ...)]
    first = candidates.flat[0]
    if all(node is first for node in candidates.flat):
        return loops.substitute(first, counters, recompute)
    flat = graph.const(0, "i32")
    for pick, size in zip([p for p in picks if p.op != "const"], candidates.shape, strict=True):
        flat = flat * size + pick
    source = loops.table(list(candidates.flat))
    return loops.read(source, [flat, *(counters[a] for a in loops.stored_axes(source)[1:])])


def conform(value: Value, layout: Layout) -> Value:
    """The same tensor in another layout, broadcast to that layout's shape."""
    while len(value.layout) < len(layout):
        value = value.unsqueeze(0)
    if value.layout == layout:
        return value
    shape, pairs = array_shape(layout), list(zip(value.layout, layout, strict=True))
    if 0 in shape:
        return Value(np.empty(shape, dtype=object), layout)
    if all(old == new or _is_constant(old) for old, new in pairs):
        return Value(np.broadcast_to(value.nodes, shape), layout)
    # To unroll a long loop, it is cheaper to store its results than to copy its body.
    copies = [length(old) for old, new in pairs if loops_of([old]) and not loops_of([new])]
    recompute = max(copies, default=0) <= 32
    if recompute and copies and math.prod(copies) * value.nodes.size > 256:
        recompute = loops.is_small(value.nodes.flat[0])
    needed = tuple(() if _is_constant(old) else new for old, new in pairs)
    moved = generate(value.graph, needed, lambda at: element(value, at, recompute))
    return Value(np.broadcast_to(moved.nodes, shape), layout)


def common_layout(values: Sequence[Value]) -> Layout:
    """A layout that suits all of these, broadcast against each other."""
    rank = max(len(value.layout) for value in values)
    # A value with many loops keeps their names, and the others are renamed to match.
    values = sorted(values, key=lambda value: -len(loops_of(value.layout)))
    layouts = [((),) * (rank - len(value.layout)) + value.layout for value in values]
    chosen, owners = [], []
    for dims in zip(*layouts, strict=True):
        best = max(dims, key=_preference)
        owners.append(dims.index(best))
        shared = any(dim != best and not _is_constant(dim) for dim in dims)
        chosen.append(solid(best) if shared else best)
    return distinct(chosen, sorted(range(rank), key=owners.__getitem__))


def solid(dim: Dim) -> Dim:
    """An axis whose broadcasts have become loops. Pass the layout through `distinct` next."""
    return tuple(Axis(f.extent) if isinstance(f, Axis) and f.copy < 0 else f for f in dim)


def distinct(dims: Sequence[Dim], order: Iterable[int] | None = None) -> Layout:
    """Rename loops so that none appears twice. The axes that come first in `order` keep theirs."""
    result: list[Dim] = list(dims)
    used: set[Axis] = set()
    for axis in range(len(dims)) if order is None else order:
        factors = []
        for factor in dims[axis]:
            if isinstance(factor, Axis) and is_loop(factor):
                copies = (factor.copy, *range(len(used) + 1))
                factor = next(a for c in copies if (a := Axis(factor.extent, c)) not in used)
                used.add(factor)
            factors.append(factor)
        result[axis] = tuple(factors)
    return tuple(result)


def is_too_large(graph: Graph, layout: Layout) -> bool:
    """Whether a tensor has too many nodes for a step that is compiled in loops."""
    if not graph.in_loops:
        return False
    many = any(axis.extent >= _MANY for axis in loops_of(layout))
    factors = (factor for dim in layout for factor in dim if isinstance(factor, int))
    return math.prod(factors) > (_MOST_FOR_MANY if many else _MOST_IN_LOOPS)


def limited(graph: Graph, layout: Layout) -> Layout:
    """The layout, but with its long axes as loops if it `is_too_large`."""
    if not is_too_large(graph, layout):
        return layout
    layout = with_long_loops(layout)
    counts = array_shape(layout)
    if is_too_large(graph, layout) and math.prod(counts) > _MOST_IF_SHORT:
        longest = counts.index(max(counts))
        if len(layout[longest]) == 1 and counts[longest] > SHORT // 2:
            return _looping(layout, [axis == longest for axis in range(len(layout))])
    return layout


def with_long_loops(layout: Layout) -> Layout:
    """The layout with a loop for each axis that has a long unrolled part, or a short loop."""
    long = [
        length(dim) > SHORT
        and any(isinstance(factor, int) for factor in dim)
        and not (len(dim) == 2 and extent(dim[0]) <= SHORT < extent(dim[1]) and is_loop(dim[1]))
        for dim in layout
    ]
    return _looping(layout, long)


def combine(function: Callable[..., Node], *values: Value, limit: bool = True) -> Value:
    """An elementwise function of broadcast tensors."""
    layout = common_layout(values)
    if limit and all(value.nodes.size for value in values):
        layout = limited(values[0].graph, layout)
    return Value(each(function, *(conform(value, layout).nodes for value in values)), layout)


def _looping(layout: Layout, chosen: Sequence[bool]) -> Layout:
    dims = [(Axis(length(dim)),) if flag else dim for dim, flag in zip(layout, chosen, strict=True)]
    return distinct(dims, sorted(range(len(dims)), key=chosen.__getitem__))


def _is_constant(dim: Dim) -> bool:
    return all(isinstance(factor, Axis) and factor.copy < 0 for factor in dim)


def _preference(dim: Dim) -> tuple[int, ...]:
    return (bool(dim), math.prod(a.extent for a in loops_of([dim])), not _is_constant(dim))
