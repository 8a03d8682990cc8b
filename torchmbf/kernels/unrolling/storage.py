"""A tensor's memory. Reading and writing it by strides serves every view and in-place operation."""

import math
from collections.abc import Sequence

import numpy as np

from torchmbf.kernels.recording.tape import Ref
from torchmbf.kernels.unrolling import assembly, loops, values
from torchmbf.kernels.unrolling.graph import Axis, Node, where
from torchmbf.kernels.unrolling.values import SHORT, Dim, Factor, Layout, Value, extent, is_loop

# Part of an axis up to this long is written by unrolling it; of a longer one, under a mask.
_LONGEST_UNROLLED = 128


class Storage:
    """The memory that a new tensor `ref` fills with `value`."""

    def __init__(self, ref: Ref, value: Value) -> None:
        order = _memory_order(ref)
        shape, strides = (
            tuple(sizes[axis] for axis in order) for sizes in (ref.shape, ref.strides)
        )
        self._base = ref._replace(shape=shape, strides=strides)
        self._fill(ref, value)

    def read(self, ref: Ref) -> Value:
        """What a view sees."""
        if ref not in self._views:
            self._views[ref] = self._read_by_digits(ref) or self._read_by_address(ref)
        return self._views[ref]

    def write(self, ref: Ref, value: Value) -> None:
        """Overwrite what a view sees with a value of its shape."""
        if math.prod(ref.shape) == math.prod(self._base.shape):
            self._fill(ref, value)
            return
        base = self._base
        if _moves(ref.offset, list(zip(ref.shape, ref.strides, strict=True)), base.shape) is None:
            base = base._replace(shape=(math.prod(base.shape),), strides=(1,))
        self._fill(base, _overwrite(self.read(base), ref, value))

    def _fill(self, ref: Ref, value: Value) -> None:
        ordered = value.permute(_memory_order(ref))
        self._factors = values.merged(factor for dim in ordered.layout for factor in dim)
        self._nodes = ordered.nodes.reshape(values.array_shape(tuple((f,) for f in self._factors)))
        self._views = {ref: value}

    def _read_by_digits(self, ref: Ref) -> Value | None:
        """An address is a number whose digits are the factors. Each axis counts up some digits."""
        factors, radices = self._factors, [extent(factor) for factor in self._factors]
        dims = [_pieces(*dim, radices) for dim in zip(ref.shape, ref.strides, strict=True)]
        pieces = [piece for dim in dims for piece in dim]
        if (found := _moves(ref.offset, pieces, radices)) is None:
            return None
        start, steps = found
        kinds = [_kind(size, step, factors) for (size, _), step in zip(pieces, steps, strict=True)]
        order = sorted(range(len(kinds)), key=lambda piece: kinds[piece] not in factors)
        kinds = [dim[0] for dim in values.distinct([(kind,) for kind in kinds], order)]
        shape = values.array_shape(tuple((kind,) for kind in kinds))
        digits = _digit_arrays(start, steps, shape)
        picks = [d if isinstance(f, int) else 0 for d, f in zip(digits, factors, strict=True)]
        nodes = np.empty(shape, dtype=object)
        nodes[...] = self._nodes[tuple(picks)]

        graph, moved = self._nodes.flat[0].graph, {}
        for place, factor in enumerate(factors):
            if isinstance(factor, Axis) and is_loop(factor):
                pairs = zip(kinds, steps, strict=True)
                slopes = {
                    k: step[place] for k, step in pairs if isinstance(k, Axis) and step[place]
                }
                if slopes != {factor: 1}:
                    moved[factor] = values.each(
                        lambda d, s=slopes: graph.index(d, s), digits[place]
                    )
        if moved:
            nodes = values.each(
                lambda node, *at: loops.substitute(node, dict(zip(moved, at, strict=True))),
                nodes,
                *moved.values(),
            )
        remaining = iter(kinds)
        layout = tuple(values.merged([next(remaining) for _ in dim]) for dim in dims)
        return Value(nodes.reshape(values.array_shape(layout)), layout)

    def _read_by_address(self, ref: Ref) -> Value:
        flat = Value(self._nodes.reshape(-1), (self._factors,))
        dim = values.natural if values.loops_of(flat.layout) else values.unrolled

        def entry(position: list[Node]) -> Node:
            return values.element(flat, [address(ref, position, flat.graph.const(0, "i32"))])

        return values.generate(flat.graph, values.distinct([*map(dim, ref.shape)]), entry)


def address(ref: Ref, position: Sequence[Node], zero: Node) -> Node:
    """Where in its storage a view's entry lies."""
    terms = (index * stride for index, stride in zip(position, ref.strides, strict=True))
    return sum(terms, zero + ref.offset)


def _memory_order(ref: Ref) -> list[int]:
    return sorted(range(len(ref.shape)), key=lambda axis: -ref.strides[axis])


def _pieces(size: int, stride: int, radices: Sequence[int]) -> list[tuple[int, int]]:
    """Split an axis where it passes from one digit to the next: `(size, stride)`, slowest first."""
    pieces, boundary = [], 1
    for radix in reversed(radices):
        boundary *= radix
        inner = boundary // stride if stride and not boundary % stride else 0
        if 1 < inner < size and not size % inner:
            pieces.append((inner, stride))
            size, stride = size // inner, boundary
    return ([(size, stride)] if size > 1 else []) + pieces[::-1]


def _moves(
    offset: int, dims: Sequence[tuple[int, int]], radices: Sequence[int]
) -> tuple[list[int], list[list[int]]] | None:
    """The digits of the first address and of each stride, unless adding them up would carry."""

    def digits(number: int) -> list[int]:
        result = []
        for radix in reversed(radices):
            number, digit = divmod(number, radix)
            result.append(digit)
        return result[::-1]

    start, steps = digits(offset), [digits(stride if size > 1 else 0) for size, stride in dims]
    for place, radix in enumerate(radices):
        reach = sum((size - 1) * step[place] for (size, _), step in zip(dims, steps, strict=True))
        if start[place] + reach >= radix:
            return None
    return start, steps


def _kind(size: int, step: Sequence[int], factors: Sequence[Factor]) -> Factor:
    """What an axis becomes that counts up these digits."""
    counted = [factor for factor, moves in zip(factors, step, strict=True) if moves]
    if any(isinstance(factor, int) for factor in counted):
        return size
    for factor in counted:
        if is_loop(factor) and extent(factor) == size:
            return factor
    return size if size <= SHORT else Axis(size, 0 if any(map(is_loop, counted)) else -1)


def _digit_arrays(
    start: Sequence[int], steps: Sequence[Sequence[int]], shape: Sequence[int]
) -> list[np.ndarray]:
    counts = np.indices(shape, sparse=True)
    return [
        np.asarray(
            first + sum(c * s[place] for c, s in zip(counts, steps, strict=True) if s[place])
        )
        for place, first in enumerate(start)
    ]


def _overwrite(old: Value, ref: Ref, new: Value) -> Value:
    """`old`, a tensor in memory order, after `new` has been written to a part of it."""
    found = _moves(ref.offset, list(zip(ref.shape, ref.strides, strict=True)), old.shape)
    assert found is not None
    (start, steps), graph = found, old.graph
    if graph.in_loops and (layout := _layout_in_loops(old, steps, new)):
        return _overwrite_in_loops(old, layout, start, steps, new)
    inside = graph.const(True, "mask")
    spans: dict[int, int] = {}  # for each axis of `old` that is covered whole, that of `new`
    masks: dict[int, tuple[int, int, int]] = {}
    for place, size in enumerate(old.shape):
        movers = [axis for axis, step in enumerate(steps) if step[place]]
        if size == 1 or len(movers) > 1 or any(sum(map(bool, steps[a])) > 1 for a in movers):
            continue
        if movers and new.shape[movers[0]] == size:
            spans[place] = movers[0]
        elif size > _LONGEST_UNROLLED or (size > 32 and values.loops_of([old.layout[place]])):
            if not movers:
                movers, new = [len(steps)], new.unsqueeze(len(steps))
                steps.append([int(other == place) for other in range(len(start))])
            axis = spans[place] = movers[0]
            masks[place] = (start[place], steps[axis][place], new.shape[axis])
            new = _stretch(new, axis, size, *masks[place][:2])
            start[place], steps[axis][place] = 0, 1

    old = old.unrolled(*(place for place in range(len(start)) if place not in spans))
    new = new.unrolled(*(axis for axis in range(len(steps)) if axis not in spans.values()))
    outline = tuple(new.layout[spans[p]] if p in spans else () for p in range(len(start)))
    layout = values.common_layout([Value(new.nodes, outline), old])
    dims: dict[int, Dim] = {axis: layout[place] for place, axis in spans.items()}
    new = values.conform(new, tuple(dims.get(a, dim) for a, dim in enumerate(new.layout)))
    for place, (first, step, count) in masks.items():
        offset = graph.counter(values.loops_of([layout[place]])[0]) - first
        inside &= (offset >= 0) & (offset < count * step) & loops.divide(offset, step)[1].eq(0)
    nodes = values.conform(old, layout).nodes.copy()
    digits = _digit_arrays(start, steps, new.nodes.shape)
    places = tuple(np.broadcast_to(digit, new.nodes.shape) for digit in digits)
    written = values.each(lambda a, b: where(inside, a, b), new.nodes, nodes[places])
    nodes[places] = written if written.ndim else written.item()
    return Value(nodes, layout)


def _layout_in_loops(old: Value, steps: Sequence[Sequence[int]], new: Value) -> Layout | None:
    """The layout after a write, if the write would unroll a loop or take too many nodes."""
    dims, looped = [], False
    for place, size in enumerate(old.shape):
        movers = [axis for axis, step in enumerate(steps) if step[place]]
        own = [new.layout[axis] for axis in movers]
        if [*map(values.length, own)] == [size] and sum(map(bool, steps[movers[0]])) == 1:
            dims.append(own[0])
        elif size > SHORT and values.loops_of([old.layout[place], *own]):
            dims.append((Axis(size),))
            looped = True
        else:
            dims.append(values.unrolled(size))
    layout = values.distinct(dims)
    limited = values.limited(old.graph, layout)
    return limited if looped or limited != layout else None


def _overwrite_in_loops(
    old: Value, layout: Layout, start: Sequence[int], steps: Sequence[Sequence[int]], new: Value
) -> Value:
    written = assembly.assemble(layout, [(new, start, steps)])
    if all(node.is_blank for node in old.nodes.flat):
        return written
    marks = new.map(lambda _: old.graph.const(True, "mask"))
    return values.combine(where, assembly.assemble(layout, [(marks, start, steps)]), written, old)


def _stretch(value: Value, axis: int, size: int, first: int, step: int) -> Value:
    """Spread an axis over a loop of `size`. What lies between its entries means nothing."""
    dims = [(Axis(size),) if other == axis else dim for other, dim in enumerate(value.layout)]

    def entry(position: list[Node]) -> Node:
        position[axis] = loops.divide(position[axis] - first, step)[0]
        return values.element(value, position, recompute=False)

    return values.generate(value.graph, values.distinct(dims), entry)
