"""Blocks as C functions: their loops, loads, arithmetic and stores."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchmbf.kernels.emit.allocator import Memory
from torchmbf.kernels.emit.expressions import expression, literal
from torchmbf.kernels.scheduling import Block
from torchmbf.kernels.unrolling import loops
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Node, affine, bounds

# A longer sum is added up in stretches of this many terms, or rounding would grow with its length.
STRETCH = 256


class Address(NamedTuple):
    """An entry of an array, at `offset + Σ slope·counter + Σ computed`.

    Attributes:
        lanes: That of its `Buffer`.
        computed: The terms that are not known beforehand, as C.
    """

    dtype: str
    array: str
    offset: int
    slopes: dict[Axis, int]
    lanes: int = 1
    computed: tuple[str, ...] = ()

    @property
    def subscript(self) -> str:
        """The index as C."""
        return "+".join([linear(self.offset, self.slopes), *self.computed])


class Emitter:
    """Writes plain loops over the numbers of one run. A dialect overrides what differs for it.

    Its target defines the types and the macro `BLOCK(name)`, which heads a function.
    """

    counter_type = "i32"
    # What one `BLOCK` passes to another, and the statements with which each begins.
    arguments = "w, in, out, externs"
    preamble: tuple[str, ...] = ()
    # What precedes a loop whose iterations may run in any order.
    independent = ""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    def functions(self, name: str, blocks: Sequence[Block]) -> dict[str, list[str]]:
        """By name, the lines of a function for each block, and last of one that calls them all."""
        bodies = {f"{name}_{n}": self.statements(block) for n, block in enumerate(blocks)}
        bodies[name] = [f"{called}({self.arguments});" for called in bodies]
        return {
            own: braced(f"BLOCK({own})", [*self.preamble, *body]) for own, body in bodies.items()
        }

    def statements(self, block: Block) -> list[str]:
        """The body of a block's function."""
        self._domain, first = block.domain, block.nodes[0]
        if first.op in ("cumsum", "dot"):
            self._domain = tuple(sorted(block.domain, key=first.detail[0].__eq__))
        self._names: dict[Node, str] = {}
        # What comes before all loops, and before, inside and after the innermost.
        self._setup, self._before, self._inside, self._after = (list[str]() for _ in range(4))
        for node in block.nodes:
            self._emit(node)
        lines = self._inside
        for axis in reversed(self._domain):
            lines = braced(self._loop(axis), lines)
            if axis == self._domain[-1]:
                lines = [*self._before, *lines, *self._after]
        return self._setup + lines

    def _emit(self, node: Node) -> None:
        if node.op in loops.REDUCTIONS:
            self._reduce(node, node.op, self._value(node.args[0]))
        elif node.op == "dot":
            self._reduce(node, "sum", "*".join(map(self._value, node.args)))
        elif node.op in loops.CALLS:
            self._call(node)
        elif node.op == "cumsum":
            self._scan(node)
        elif node.op == "scatter":
            self._fill(node, "0")
            self._scatter(node, self._value(node.args[0]))
        elif node.op in ("store", "put", "pack"):
            self._store(node, self._value(node.args[0]))
        elif node.op != "table":
            name = self._define(node, self._compute(node))
            if node in self.memory:
                self._store(node, name)

    # Values

    def _value(self, node: Node) -> str:
        """A node's value in this iteration. What is not yet in a variable is loaded."""
        if node.op == "const":
            return self._constant(node.detail, node.dtype)
        if node in self._names:
            return self._names[node]
        if node.op == "index":
            return self._define(node, self._index(node))
        return self._define(node, self._load(self._home(node)))

    def _define(self, node: Node, text: str) -> str:
        name = self._names[node] = f"x{len(self._names)}"
        self._inside.append(f"{self._type(node.dtype)} {name} = {text};")
        return name

    def _compute(self, node: Node) -> str:
        if node.op == "read":
            return self._gather(node)
        if node.op == "extern":
            return self._extern(node, self._clamped(node.args[0], node.detail[1]))
        return self._expression(node, [self._value(arg) for arg in node.args])

    # Addresses

    def _home(self, node: Node) -> Address:
        """Where a stored node's value lies in this iteration, or that of a static `read`."""
        if node.op == "read" and loops.is_static(node):
            return self._locate(node.args[0], node.args[1:])
        array, offset, strides, lanes = self.memory[node]
        pairs = zip(loops.stored_axes(node), strides, strict=True)
        slopes = {axis: stride for axis, stride in pairs if axis.copy >= 0}
        return Address(node.dtype, array, offset, slopes, lanes)

    def _locate(self, source: Node, position: Sequence[Node]) -> Address:
        """A stored node's entry at these indices. Those that may not fit are clamped."""
        array, offset, strides, lanes = self.memory[source]
        slopes, computed = Counter[Axis](), []
        for index, axis, stride in zip(position, loops.stored_axes(source), strides, strict=True):
            if (form := affine(index)) is not None and fits(index, axis.extent):
                offset += form[0] * stride
                slopes.update({loop: slope * stride for loop, slope in form[1].items()})
            else:
                computed.append(f"{self._clamped(index, axis.extent)}*{stride}")
        return Address(source.dtype, array, offset, dict(slopes), lanes, tuple(computed))

    # Nodes that reach across a loop

    def _reduce(self, node: Node, kind: str, value: str) -> None:
        dtype, axis = node.dtype, node.detail[0]
        lowest = -math.inf if dtype in FLOATS else -(2 ** (63 if dtype == "i64" else 31))
        neutral = {"sum": 0, "prod": 1, "max": lowest}[kind]
        if axis != self._domain[-1]:
            self._fill(node, literal(neutral, dtype))
            self._inside.append(self._join(kind, dtype, self._lvalue(self._home(node)), value))
            return
        total, start = f"t{len(self._before)}", self._constant(neutral, dtype)
        self._before.append(f"{self._type(dtype)} {total} = {start};")
        self._inside.append(self._join(kind, dtype, total, self._within(dtype, value, start)))
        stretch = STRETCH * self._step(axis)
        if kind == "sum" and dtype in FLOATS and axis.extent > 2 * stretch:
            self._before.append(f"{self._type(dtype)} {total}s = {start};")
            carry = [f"{total}s += {total};", f"{total} = {start};"]
            self._inside += braced(f"if ({counter(axis)}%{stretch} == 0)", carry)
            self._after.append(f"{total} += {total}s;")
        self._conclude(node, kind, total)

    def _conclude(self, node: Node, kind: str, total: str) -> None:
        own = self._lvalue(self._home(node))
        self._after.append(f"{own} = {self._across(kind, node.dtype, total)};")

    def _scan(self, node: Node) -> None:
        """As in torch, floats are accumulated in float64."""
        wide = "f64" if node.dtype in FLOATS else node.dtype
        self._before.append(f"{self._type(wide)} total = {self._constant(0, wide)};")
        term = self._convert(self._value(node.args[0]), wide)
        self._inside.append(self._join("sum", wide, "total", term))
        self._store(node, self._convert("total", node.dtype))

    def _scatter(self, node: Node, value: str) -> None:
        target = self.entry(self._locate(node, node.args[1:]))
        self._inside.append(join("sum", node.dtype, target, value))

    def _fill(self, node: Node, value: str) -> None:
        entry, count = self._entries(node)
        loop = f"{self.independent}for ({self.counter_type} k = 0; k < {count}; k++)"
        self._setup.append(f"{loop} {self.entry(entry)} = {value};")

    def _entries(self, node: Node) -> tuple[Address, int]:
        """The entry `k` of a node's buffer, and how many it has."""
        home = self._home(node)
        count = node.axes[0].extent * home.slopes[node.axes[0]] if node.axes else 1
        return home._replace(slopes={}, computed=("k",)), count

    def _call(self, node: Node) -> None:
        """A function of `projection.h`, from one table to another."""
        _, _, shape, *settings = node.detail
        arrays = [f"&{self._lvalue(self._home(part))}" for part in (node.args[0], node)]
        given = [*map(str, shape), *arrays, str(self._gap(self.memory[node].strides[0]))]
        if settings:
            resolution, passes, reach = settings
            if reach:
                self._setup.append(f"static const int reach[] = {{{','.join(map(str, reach))}}};")
            given += [literal(resolution, node.dtype), str(passes), "reach" if reach else "0"]
        self._inside.append(f"{node.op}_{self._type(node.dtype)}({','.join(given)});")

    # What dialects override: memory

    def entry(self, address: Address) -> str:
        """The number at an address."""
        return f"{address.array}[{address.subscript}]"

    def _lvalue(self, address: Address) -> str:
        """All that one iteration holds at an address."""
        return self.entry(address)

    def _load(self, address: Address) -> str:
        return self.entry(address)

    def _store(self, node: Node, value: str) -> None:
        self._inside.append(f"{self._lvalue(self._home(node))} = {value};")

    def _gather(self, node: Node) -> str:
        return self.entry(self._locate(node.args[0], node.args[1:]))

    def _extern(self, node: Node, index: str) -> str:
        """An entry of one of the model's tensors, whose addresses are in `externs`."""
        if node.dtype == "mask":
            return f"-(mask)(((const unsigned char *)externs[{node.detail[0]}])[{index}] != 0)"
        return f"((const {node.dtype} *)externs[{node.detail[0]}])[{index}]"

    def _gap(self, stride: int) -> int:
        """A stride, in the values that `_lvalue` gives."""
        return stride

    # What dialects override: values

    def _type(self, dtype: str) -> str:
        return dtype

    def _constant(self, value: float, dtype: str) -> str:
        return literal(value, dtype)

    def _index(self, node: Node) -> str:
        return linear(node.detail[0], dict(node.detail[1]))

    def _clamped(self, index: Node, size: int) -> str:
        if not fits(index, size):
            return f"clamp({self._value(index)},{size})"
        return str(index.detail) if index.op == "const" else self._value(index)

    def _convert(self, value: str, dtype: str) -> str:
        return f"({dtype}){value}"

    def _expression(self, node: Node, args: list[str]) -> str:
        return expression(node, args, False, node.dtype)

    def _join(self, kind: str, dtype: str, total: str, value: str) -> str:
        return join(kind, dtype, total, value)

    # What dialects override: the sharing of a loop's iterations among lanes

    def _loop(self, axis: Axis) -> str:
        i, step = counter(axis), self._step(axis)
        return f"for ({self.counter_type} {i} = 0; {i} < {axis.extent}; {i} += {step})"

    def _nested(self, axes: Sequence[Axis], lines: list[str]) -> list[str]:
        for axis in reversed(axes):
            lines = braced(self._loop(axis), lines)
        return lines

    def _step(self, axis: Axis) -> int:
        """How many iterations of a loop are taken at once."""
        return 1

    def _within(self, dtype: str, value: str, other: str) -> str:
        """The value, but `other` in lanes that have run past the innermost loop's end."""
        return value

    def _across(self, kind: str, dtype: str, total: str) -> str:
        """A reduction over the innermost loop, from each lane's part of it."""
        return total


def counter(axis: Axis) -> str:
    """The name of a loop's counter."""
    return f"{'ijklmn'[axis.copy % 6] * (1 + axis.copy // 6)}_{axis.extent}"


def linear(offset: int, slopes: dict[Axis, int]) -> str:
    """`offset + Σ slope·counter` as C."""
    terms = [f"{slope}*" * (slope != 1) + counter(axis) for axis, slope in slopes.items() if slope]
    return "+".join([str(offset)] * bool(offset or not terms) + terms)


def fits(index: Node, size: int) -> bool:
    """Whether an index is known to lie in `range(size)`."""
    low, high = bounds(index)
    return low >= 0 and high < size


def join(kind: str, dtype: str, total: str, value: str) -> str:
    """The statement that takes one more number into a reduction."""
    if kind == "max":
        lost = f" || {value} != {value}" * (dtype in FLOATS)
        return f"{total} = {total} < {value}{lost} ? {value} : {total};"
    operator = "+" if kind == "sum" else "*"
    if dtype in FLOATS:
        return f"{total} {operator}= {value};"
    # Signed overflow is undefined in C, and wraps round in torch.
    return f"{total} = ({dtype})((u64){total} {operator} (u64){value});"


def indented(lines: Iterable[str]) -> list[str]:
    """The lines, one level deeper."""
    return [f"    {line}" for line in lines]


def braced(head: str, lines: Iterable[str]) -> list[str]:
    """A compound statement."""
    return [f"{head} {{", *indented(lines), "}"]
