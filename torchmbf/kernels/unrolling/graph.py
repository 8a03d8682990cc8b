"""Scalar expressions. Equal ones are one node, and what is known beforehand is folded."""

import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording.tape import Rigor

FLOATS, INTEGERS = ("f32", "f64"), ("i32", "i64")
_MOST_NODES = 400_000


class Axis(NamedTuple):
    """A loop. Loops of one extent that are nested in each other differ in `copy`."""

    extent: int
    copy: int = 0


class Node:
    """One number for each iteration of the loops `axes`.

    Attributes:
        op: The operation. Beside arithmetic there are `const`; `index`, an affine function of the
            loop counters; `input` and `extern`, which load; and those of `loops.py`. A `mul` may
            be contracted with an addition into one rounding, and a `product` may not.
        dtype: One of `FLOATS` and `INTEGERS`, or `"mask"` for a truth value.
        detail: What the operation needs beside its arguments, such as a constant's value.
            For float arithmetic it is the `rigor`.
        varying: Whether it changes from run to run or from step to step.
    """

    __slots__ = ("args", "axes", "detail", "dtype", "graph", "op", "serial", "varying")

    def __init__(
        self,
        graph: "Graph",
        op: str,
        dtype: str,
        args: tuple["Node", ...],
        detail: Any,
        axes: tuple[Axis, ...],
        varying: bool,
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.detail = graph, op, dtype, args, detail
        self.axes, self.varying, self.serial = axes, varying, len(graph.nodes)

    def equals(self, value: float) -> bool:
        """Whether this is that constant."""
        return self.op == "const" and self.detail == value

    @property
    def is_blank(self) -> bool:
        """Whether this is what cleared memory holds: the constant 0, but not −0."""
        return self.equals(0) and math.copysign(1, self.detail) > 0

    @property
    def rigor(self) -> Rigor:
        """That with which it was made, and has to be made again."""
        return self.detail if isinstance(self.detail, Rigor) else Rigor.FREE

    def like(self, other: "Node | float") -> "Node":
        """A number as a constant of this node's type."""
        return other if isinstance(other, Node) else self.graph.const(other, self.dtype)

    def apply(self, op: str, *others: "Node | float") -> "Node":
        """An elementwise operation, with this node as its first argument."""
        return self.graph.apply(op, self, *map(self.like, others))

    def to(self, dtype: str) -> "Node":
        """Convert as torch does on x86, where a float that no integer holds gives the lowest."""
        if self.dtype in FLOATS and dtype in INTEGERS:
            limit = 2 ** (int(dtype[1:]) - 1)
            fits = abs(self) < limit
            whole = self.graph.cast(where(fits, self, 0), dtype)
            return where(fits, whole, -limit)
        return self.graph.cast(self, dtype)

    def eq(self, other: "Node | float") -> "Node":
        """Numerical equality; `==` is identity."""
        return self.apply("eq", other)

    def __add__(self, other: "Node | float") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.apply("product" if self.graph.rigor and self.dtype in FLOATS else "mul", other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.apply("div", other)

    def __and__(self, other: "Node | float") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Node | float") -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: "Node | float") -> "Node":
        return self.apply("xor", other)

    def __lt__(self, other: "Node | float") -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: "Node | float") -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: "Node | float") -> "Node":
        return self.like(other) < self

    def __ge__(self, other: "Node | float") -> "Node":
        return self.like(other) <= self

    def __rsub__(self, other: float) -> "Node":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs") if self.dtype in FLOATS else where(self < 0, -self, self)

    def __invert__(self) -> "Node":
        return self.apply("not")

    __radd__, __rmul__ = __add__, __mul__


def where(condition: Node, chosen: Node | float, other: Node | float) -> Node:
    """`chosen` where the condition holds, and else `other`. One of the two must be a node."""
    like = chosen if isinstance(chosen, Node) else other
    assert isinstance(like, Node)
    chosen, other, condition = like.like(chosen), like.like(other), condition.to("mask")
    if condition.op == "not":
        condition, chosen, other = condition.args[0], other, chosen
    if chosen is other or condition.op == "const":
        return chosen if condition.detail else other
    return like.graph.make("where", like.dtype, (condition, chosen, other))


def affine(node: Node) -> tuple[int, dict[Axis, int]] | None:
    """The offset and slopes of an integer that is an affine function of the loop counters."""
    if node.op == "index":
        return node.detail[0], dict(node.detail[1])
    return (node.detail, {}) if node.op == "const" and node.dtype in INTEGERS else None


def bounds(node: Node) -> tuple[float, float]:
    """The least and the greatest value that an integer may have."""
    if (form := affine(node)) is None:
        return -math.inf, math.inf
    return _span(*form)


def union(nodes: Iterable[Node]) -> tuple[Axis, ...]:
    """All the nodes' axes, from the outermost loop to the innermost, which is the longest."""
    return tuple(sorted({axis for node in nodes for axis in node.axes}))


class Graph:
    """Makes nodes.

    Args:
        in_loops: Whether short code matters more than the zeros that unrolling would find.

    Attributes:
        rigor: That of the operation which is being unrolled.
        dropped: The nodes `x` for which `0·x` was folded to 0, which is wrong if `x` is not finite.
        kept: The nodes for which it must not be.
        pinned: The nodes that another loop has to read from memory, and may not compute again.
        checks: Truth values that hold where torch would have raised an error.
        memo: What `loops.py` has worked out.
    """

    def __init__(self, in_loops: bool = False) -> None:
        self.in_loops, self.rigor = in_loops, Rigor.FREE
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.dropped: set[Node] = set()
        self.kept: set[Node] = set()
        self.pinned: set[Node] = set()
        self.checks: dict[Node, None] = {}
        self.memo: dict[Any, Any] = {}

    @property
    def exact(self) -> bool:
        """Whether a simplification must keep every value, NaN and the sign of zero included."""
        return self.rigor is Rigor.EXACT

    @contextmanager
    def keeping(self, rigor: Rigor) -> Iterator[None]:
        """Set `rigor` for a while."""
        before, self.rigor = self.rigor, rigor
        try:
            yield
        finally:
            self.rigor = before

    def make(
        self,
        op: str,
        dtype: str,
        args: tuple[Node, ...] = (),
        detail: Any = None,
        axes: tuple[Axis, ...] | None = None,
        varying: bool = False,
    ) -> Node:
        """The node, unsimplified. By default it has the axes of its arguments."""
        # To Python, 0 and −0 are one key.
        key = (op, dtype, args, repr(detail) if op == "const" and not detail else detail)
        if (node := self.nodes.get(key)) is None:
            if len(self.nodes) > _MOST_NODES:
                raise NotFusableError("the step is too large to unroll")
            if axes is None:
                axes = ()
                for arg in args:
                    if arg.axes and arg.axes != axes:
                        axes = union(args) if axes else arg.axes
            for arg in args:
                varying |= arg.varying
            node = self.nodes[key] = Node(self, op, dtype, args, detail, axes, varying)
        return node

    def const(self, value: Any, dtype: str) -> Node:
        """A constant, rounded or wrapped to its type."""
        if dtype == "mask":
            value = bool(value)
        elif dtype in INTEGERS:
            half = 2 ** (int(dtype[1:]) - 1)
            value = (int(value) + half) % (2 * half) - half
        elif value != value:
            value = math.nan
        else:
            if dtype == "f32" and value not in (0, 1):
                with np.errstate(over="ignore"):
                    value = np.float32(value)
            value = float(value) if self.rigor else float(value) + 0.0
        return self.make("const", dtype, (), value)

    def index(self, offset: int, slopes: dict[Axis, int], dtype: str = "i32") -> Node:
        """`offset + Σ slope·counter`."""
        terms = tuple(sorted((axis, slope) for axis, slope in slopes.items() if slope))
        if not terms:
            return self.const(offset, dtype)
        return self.make("index", dtype, (), (offset, terms), tuple(axis for axis, _ in terms))

    def counter(self, axis: Axis) -> Node:
        """A loop's counter."""
        return self.index(0, {axis: 1})

    def cast(self, node: Node, dtype: str) -> Node:
        """Convert a value that the type can hold."""
        if node.dtype == dtype:
            return node
        if node.op == "const":
            return self.const(node.detail, dtype)
        if node.op == "index" and dtype in INTEGERS:
            return self.index(node.detail[0], dict(node.detail[1]), dtype)
        if node.op == "cast":
            origin = node.args[0]
            if origin.dtype == "mask" or (origin.dtype, node.dtype) in _WIDENINGS:
                return self.cast(origin, dtype)
        if dtype == "mask":
            return ~node.eq(0)
        if node.op == "index":
            node = self.cast(node, "i32")
        return self.make("cast", dtype, (node,))

    def apply(self, op: str, *args: Node) -> Node:
        """An elementwise operation on nodes of one type."""
        first = args[0]
        dtype = "mask" if op in _COMPARISONS else first.dtype
        if first.dtype == "mask" and op in _COMPARISONS:
            return self.apply(op, *(arg.to("i32") for arg in args))
        if first.dtype == "mask":
            op = {"add": "or", "mul": "and"}.get(op, op)
        if first.op == args[-1].op == "const" and (value := _fold(op, args)) is not None:
            return self.const(value, dtype)
        if op in _COMMUTATIVE and (args[0].op == "const", args[0].serial) > (
            args[1].op == "const",
            args[1].serial,
        ):
            args = args[::-1]
        simpler = self._simplify_integers(op, args) if first.dtype in INTEGERS else None
        rigor = self.rigor if dtype in FLOATS and op in _ARITHMETIC else Rigor.FREE
        if rigor and op in ("add", "sub"):
            args = tuple(map(_rounded, args))
        simpler = simpler or self._simplify(op, args[0], args[-1], rigor is Rigor.EXACT)
        return simpler or self.make(op, dtype, args, rigor or None)

    def _simplify(self, op: str, left: Node, right: Node, exact: bool) -> Node | None:
        """Something simpler, if there is. Of a commutative pair, a constant is on the right."""
        if op in ("add", "sub"):
            # x − 0 and x + (−0) are x, but −0 + 0 is 0.
            if right.equals(0) and (not exact or right.is_blank == (op == "sub")):
                return left
            if right.op == "neg":
                return left - right.args[0] if op == "add" else left + right.args[0]
            if op == "add" and left.op == "neg":
                return right - left.args[0]
            return -right if left.equals(0) and not exact else None
        if op in ("mul", "product", "div"):
            return self._simplify_product(op, left, right, exact)
        if op in ("neg", "not"):
            return left.args[0] if left.op == op else None
        if op in ("and", "or") and left.dtype == "mask":
            if right.op == "const":
                return left if right.detail == (op == "and") else right
            return left if left is right else None
        return None

    def _simplify_product(self, op: str, left: Node, right: Node, exact: bool) -> Node | None:
        zero, other = (left, right) if op == "div" else (right, left)
        if zero.equals(0) and not exact and other not in self.kept:
            self.dropped.add(other)
            return zero
        if right.equals(1) or right.equals(-1):
            return left if right.equals(1) else -left
        if left.op == "neg":
            return -self.apply(op, left.args[0], right)
        if right.op == "neg":
            return -self.apply(op, left, right.args[0])
        if op == "div" and not left.equals(1):
            # Many numbers are divided by one norm, whose reciprocal cannot overflow.
            binary = right.op == "const" and abs(math.frexp(right.detail)[0]) == 0.5
            if (right.op == "sqrt" and not self.rigor) or (
                binary and 1e-30 < abs(right.detail) < 1e30
            ):
                return left * (1 / right)
        return None

    def _simplify_integers(self, op: str, args: Sequence[Node]) -> Node | None:
        left, right = args[0], args[-1]
        if op == "and" and left.op == "shr" and left.args[1].op == "const":
            kept = int(left.dtype[1:]) - left.args[1].detail
            if right.equals(2**kept - 1):
                return self.make("logical_shr", left.dtype, left.args)
        if op in ("lt", "le"):
            (low, high), (least, most) = bounds(left), bounds(right)
            compare = getattr(operator, op)
            if math.isfinite(low + least) and compare(high, least) == compare(low, most):
                return self.const(compare(high, least), "mask")
        first, second = affine(left), affine(right)
        if first is None or second is None or op not in ("add", "sub", "mul", "neg"):
            return None
        (offset, slopes), (other, others) = first, second
        if op in ("mul", "neg"):
            if op == "mul" and others:
                return None
            factor = other if op == "mul" else -1
            offset, slopes = offset * factor, {a: slope * factor for a, slope in slopes.items()}
        else:
            sign = 1 if op == "add" else -1
            offset += sign * other
            slopes = {a: slopes.get(a, 0) + sign * others.get(a, 0) for a in slopes | others}
        # The margin is for the lanes that run past a loop's end.
        small = max(map(abs, (*_span(offset, slopes), *(64 * s for s in slopes.values())))) < 2**30
        return self.index(offset, slopes, left.dtype) if small else None


_COMPARISONS = ("lt", "le", "eq")
_ARITHMETIC = ("add", "sub", "mul", "product", "div")
_COMMUTATIVE = ("add", "mul", "product", "and", "or", "xor", "eq")
_WIDENINGS = (("f32", "f64"), ("i32", "i64"))
_FOLDS: dict[str, Any] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "lt", "le", "eq")},
    "product": operator.mul,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shr": operator.rshift,
    "shl": operator.lshift,
    "not": lambda a: not a if isinstance(a, bool) else ~a,
    "div": lambda a, b: a / b if b else a * math.copysign(math.inf, b),
    "sqrt": lambda a: math.sqrt(a) if a >= 0 else math.nan,
}


def _rounded(node: Node) -> Node:
    """The same number, but such that the user's sum cannot take in a product of the library's."""
    if node.op == "mul" and not node.rigor:
        return node.graph.make("product", node.dtype, node.args, Rigor.ROUNDED)
    return node


def _fold(op: str, args: Sequence[Node]) -> Any:
    return _FOLDS[op](*(arg.detail for arg in args)) if op in _FOLDS else None


def _span(offset: int, slopes: dict[Axis, int]) -> tuple[int, int]:
    reaches = [slope * (axis.extent - 1) for axis, slope in slopes.items()]
    return offset + sum(min(r, 0) for r in reaches), offset + sum(max(r, 0) for r in reaches)
