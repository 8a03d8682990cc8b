"""Sums, extremes, running sums and sorting along a tensor's axes."""

from collections.abc import Callable, Sequence
from functools import reduce as fold
from typing import Any

import numpy as np

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.unrolling import indexing, loops, values
from torchmbf.kernels.unrolling.elementwise import is_nan, maximum
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Node, where
from torchmbf.kernels.unrolling.values import Value

_PAIRWISE = {"sum": Node.__add__, "max": maximum, "prod": Node.__mul__}


def reduce(kind: str, value: Value, axes: Sequence[int] | int | None, keep: bool) -> Value:
    """Reduce some axes, or all of them if none is named."""
    rank = len(value.layout)
    named = [axes] if isinstance(axes, int) else axes or range(rank)
    chosen = sorted(axis % rank for axis in named) if rank else []
    kept = [axis for axis in range(rank) if axis not in chosen]
    over = [f for axis in chosen for f in value.layout[axis] if isinstance(f, Axis)]

    def total(nodes: np.ndarray) -> Node:
        terms = list(nodes.flat)
        # Sums of four keep the chain of dependent additions short.
        while len(terms) > 1:
            terms = [fold(_PAIRWISE[kind], terms[i : i + 4]) for i in range(0, len(terms), 4)]
        node = terms[0]
        for axis in sorted(over, reverse=True):
            node = loops.reduce(kind, node, axis)
        # torch's sums start from 0, so that none is −0.
        return node + 0 if kind == "sum" else node

    ordered = value.nodes.transpose(kept + chosen)
    nodes = np.empty(ordered.shape[: len(kept)], dtype=object)
    for place in np.ndindex(nodes.shape):
        nodes[place] = total(ordered[(*place, ...)])
    result = Value(nodes, tuple(value.layout[axis] for axis in kept))
    return fold(Value.unsqueeze, chosen, result) if keep else result


def _flipped(node: Node) -> Node:
    return -node if node.dtype in FLOATS else ~node


def _pin(value: Value) -> None:
    """Keep one copy of numbers that are compared. A second may be contracted in another way.

    Two ranks of a sort might then be the same, or `exp(x − max x)` be far from 1 at the peak.
    """
    computed = (node for node in value.nodes.flat if node.op not in ("read", "extern"))
    value.graph.pinned.update(node for node in computed if node.dtype in FLOATS)


def _extreme(largest: bool, value: Value, axes: Any = None, keep: bool = False) -> Value:
    _pin(value)
    if not largest:
        return _extreme(True, value.map(_flipped), axes, keep).map(_flipped)
    if value.nodes.flat[0].dtype == "mask":
        counts = _extreme(True, value.map(lambda node: node.to("i32")), axes, keep)
        return counts.map(lambda node: node.to("mask"))
    return reduce("max", value, axes, keep)


def _place_of_extreme(largest: bool, value: Value, axis: int | None, keep: bool) -> Value:
    if axis is None:
        raise NotFusableError("argmax and argmin are known only along one axis")

    def candidate(node: Node, best: Node, index: Node) -> Node:
        return where(node.eq(best) | is_nan(node), index, value.shape[axis])

    best, index = _extreme(largest, value, axis, True), indexing.along(value, axis)
    return _extreme(False, values.combine(candidate, value, best, index), axis, keep)


def _extreme_or_pair(largest: bool, value: Value, *given: Any) -> Any:
    if not given:
        return _extreme(largest, value)
    return _extreme(largest, value, *given), _place_of_extreme(largest, value, *given)


def _cumulative_sum(dtype: str, value: Value, axis: int, *_: Any) -> Value:
    value = value.map(lambda node: node.to(dtype))
    if not value.layout:
        return value
    axis %= len(value.layout)
    if all(isinstance(factor, int) for factor in value.layout[axis]):
        return Value(np.add.accumulate(value.nodes, axis), value.layout)
    value = value.looped(axis)
    return value.map(lambda n: loops.cumulative_sum(n, values.loops_of([value.layout[axis]])[0]))


def _sort(value: Value, *given: Any) -> tuple[Value, Value]:
    """A stable sort, by counting the entries that come before each."""
    axis, descending = given[-2] % len(value.layout), given[-1]
    _pin(value)
    keys = value.map(_flipped) if descending else value

    def before(other: Node, own: Node, first: Node, second: Node) -> Node:
        tied = other.eq(own) | (is_nan(other) & is_nan(own))
        nan_last = is_nan(other if descending else own) & ~tied
        return ((other < own) | nan_last | (tied & (first < second))).to("i32")

    index = indexing.along(value, axis)
    pairs = [part.unsqueeze(axis + side) for part in (keys, index) for side in (0, 1)]
    rank = reduce("sum", values.combine(before, *pairs), axis + 1, False)
    zeros = values.filled(value.graph.const(0, "i32"), value.shape)
    order = indexing.scatter_add(zeros, axis, rank, values.conform(index, rank.layout))
    return indexing.gather(value, axis, order), order


def _typed(function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    return lambda dtype, *given: function(*fixed, *given)


def _total(kind: str) -> Callable[..., Value]:
    def total(dtype: str, value: Value, *given: Any) -> Value:
        axes, keep = given[:2] if len(given) == 3 else (None, False)
        return reduce(kind, value.map(lambda node: node.to(dtype)), axes, keep)

    return total


def _truth(largest: bool) -> Callable[..., Value]:
    return lambda _, value, *given: _extreme(largest, value.map(lambda n: n.to("mask")), *given)


# Each takes the result's type, and then its schema's arguments.
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _total("sum"),
    "prod": _total("prod"),
    "amax": _typed(_extreme, True),
    "amin": _typed(_extreme, False),
    "max": _typed(_extreme_or_pair, True),
    "min": _typed(_extreme_or_pair, False),
    "argmax": _typed(_place_of_extreme, True),
    "argmin": _typed(_place_of_extreme, False),
    "any": _truth(True),
    "all": _truth(False),
    "cumsum": _cumulative_sum,
    "sort": _typed(_sort),
}
