"""The CPU's dialect, in the vector types of `vectors.h`.

A vector holds either one number of several runs, or successive iterations of the innermost loop.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from torchmbf.kernels.emit.allocator import Buffer, Memory, round_up
from torchmbf.kernels.emit.emitter import Address, Emitter, counter, fits, join, linear
from torchmbf.kernels.emit.expressions import expression, literal
from torchmbf.kernels.scheduling import Block, Schedule
from torchmbf.kernels.unrolling import loops
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Node
from torchmbf.kernels.unrolling.program import Port

_CACHE_LINE = 64
# A loop up to this long calls a function for a strided load, which is quicker to compile.
_SHORT = 48


class Simd(NamedTuple):
    """The vectors that code is written for: `width` numbers of the type `real`."""

    real: str
    width: int

    def size(self, dtype: str) -> int:
        """The bytes of one number. A truth value is as wide as a real."""
        return int((self.real if dtype == "mask" else dtype)[1:]) // 8


class Variant:
    """The memory of one variant of a kernel: its workspace `w`, and its frames `in` and `out`.

    A frame holds each port as `[outer, inner, padded, lanes]`. A step reads one frame and writes
    the other, and then they swap.

    Args:
        lanes: How many runs are filtered together. With 1, vectors run along the innermost loop.

    Attributes:
        ports: For each port, its offset in a frame in bytes, and its length with padding.
        frame: Its size in bytes.
    """

    def __init__(self, plan: Schedule, ports: list[Port], simd: Simd, lanes: int) -> None:
        self.simd, self.lanes = simd, lanes
        self._taken = self.frame = 0
        self.ports: list[tuple[int, int]] = []
        inputs = dict(enumerate(map(self._add_port, ports)))
        outputs = {number: buffer._replace(array="out") for number, buffer in inputs.items()}
        self.memory = Memory(plan, self, ports, inputs, outputs)
        self.frame = round_up(self.frame, _CACHE_LINE)

    @property
    def workspace(self) -> int:
        """The size in bytes of all that has been taken."""
        return round_up(self._taken, _CACHE_LINE)

    def padding(self, node: Node) -> tuple[int, int]:
        """What all runs share is stored once, and so lies alike in both variants."""
        return (1, self.lanes) if node.varying and self.lanes > 1 else (self.simd.width, 1)

    def pool(self, dtype: str) -> Hashable:
        """Types of one size share their buffers."""
        return self.simd.size(dtype)

    def take(self, dtype: str, count: int) -> Buffer:
        """Room in the workspace, aligned for the vectors that it holds."""
        size = count * self.simd.size(dtype)
        start = round_up(self._taken, min(_CACHE_LINE, size & -size))
        self._taken = start + size
        return Buffer("w", start // self.simd.size(dtype))

    def _add_port(self, port: Port) -> Buffer:
        lanes, size = self.lanes, self.simd.size(port.dtype)
        padded = round_up(port.length, self.simd.width if port.length > 1 == lanes else 1)
        start, row = self.frame, padded * lanes
        count = port.outer * port.inner * row
        self.ports.append((start, padded))
        self.frame += round_up(count * size, _CACHE_LINE if count > 4 or lanes > 1 else 8)
        return Buffer("in", start // size, (port.inner * row, lanes, row), lanes)


class CpuDialect(Emitter):
    """Plain loops in a `Variant`'s memory, for the blocks that have no use for vectors."""

    counter_type, independent = "i64", '_Pragma("omp simd") '

    def entry(self, address: Address) -> str:
        """The arrays are untyped. What is known of the index goes in the pointer, to be hoisted."""
        first = f"({address.dtype} *){address.array}+({linear(address.offset, address.slopes)})"
        return f"({first})[{'+'.join(address.computed) or 0}]"


class VectorDialect(CpuDialect):
    """Every value is a vector."""

    def __init__(self, variant: Variant) -> None:
        super().__init__(variant.memory)
        self._simd, self._lanes = variant.simd, variant.lanes

    def statements(self, block: Block) -> list[str]:
        """Vectors run along the runs if the variant has several, and else `_along` a loop."""
        first = block.nodes[0]
        if self._lanes > 1 and first.varying:
            self._along = None
        elif block.domain and first.op not in ("cumsum", "scatter"):
            self._along = block.domain[-1]
        else:
            return CpuDialect(self.memory).statements(block)
        return self._vectorised(block)

    def _vectorised(self, block: Block) -> list[str]:
        return super().statements(block)

    def _slope(self, address: Address) -> int:
        """How far apart the lanes of a vector lie."""
        return address.slopes.get(self._along, 0) if self._along else int(address.lanes > 1)

    def _lvalue(self, address: Address) -> str:
        entry = self.entry(address)
        return f"*(v{address.dtype} *)&{entry}" if self._slope(address) else entry

    def _load(self, address: Address) -> str:
        dtype, entry, slope = address.dtype, self.entry(address), self._slope(address)
        if slope == 1:
            return self._lvalue(address)
        if slope == 0 and self._simd.size(dtype) > self._simd.size("mask"):
            return f"(v{dtype})all_wide((char *)&{entry})"
        if slope == 0:
            return f"ALL({dtype},{entry})"
        if self._domain[-1].extent <= _SHORT:
            return f"collect_{dtype}(&{entry},{slope},{self._left()})"
        return f"gather_{dtype}((char *)&{entry},clamp_v(IOTA(i32),{self._left()})*{slope})"

    def _store(self, node: Node, value: str) -> None:
        home = self._home(node)
        if node.op == "put" and node.detail[2]:
            # A table has no padding, so the lanes past the loop's end must leave it as it is.
            if (slope := self._slope(home)) != 1:
                given = f"&{self.entry(home)},{slope},{value},{self._left()}"
                self._inside.append(f"spread_{node.dtype}({given});")
                return
            value = self._within(node.dtype, value, self._lvalue(home))
        super()._store(node, value)

    def _gather(self, node: Node) -> str:
        """A plain load if all the lanes choose the same row."""
        source, *position = node.args
        pairs = zip(position, loops.stored_axes(source), strict=True)
        if self._along and all(self._along not in i.axes or fits(i, a.extent) for i, a in pairs):
            row = self._locate(source, position)
            return self._load(row._replace(computed=tuple(f"({x})[0]" for x in row.computed)))
        first, offsets = self._each_lane(source, position)
        return f"gather_{node.dtype}((char *)&{self.entry(first)},{offsets})"

    def _scatter(self, node: Node, value: str) -> None:
        first, offsets = self._each_lane(node, node.args[1:])
        target = self.entry(first._replace(computed=("at[lane]",)))
        self._inside += [f"vi32 at = {offsets};", f"v{node.dtype} term = {value};"]
        self._inside.append(f"LANES {join('sum', node.dtype, target, 'term[lane]')}")

    def _each_lane(self, source: Node, position: Sequence[Node]) -> tuple[Address, str]:
        """An address, and a vector of offsets from it, for the entries at these indices."""
        address = self._locate(source, position)
        offsets, slope = [*address.computed], self._slope(address)
        if slope:
            lanes = f"clamp_v(IOTA(i32),{self._left()})" if self._along else "IOTA(i32)"
            offsets.append(f"{lanes}*{slope}")
        return address._replace(computed=()), "+".join(offsets)

    def _extern(self, node: Node, index: str) -> str:
        if node.dtype == "mask":
            return f"EACH(mask,{super()._extern(node, f'({index})[lane]')})"
        return f"gather_{node.dtype}(externs[{node.detail[0]}],{index})"

    def _gap(self, stride: int) -> int:
        return stride // self._simd.width

    def _type(self, dtype: str) -> str:
        return f"v{dtype}"

    def _constant(self, value: float, dtype: str) -> str:
        return f"ALL({dtype},{literal(value, dtype)})"

    def _index(self, node: Node) -> str:
        text = f"ALL(i32,(i32)({super()._index(node)}))"
        if slope := dict(node.detail[1]).get(self._along):
            text += f"+IOTA(i32)*{slope}"
        return self._convert(text, node.dtype)

    def _clamped(self, index: Node, size: int) -> str:
        return f"clamp_v({self._value(index)},{size})"

    def _convert(self, value: str, dtype: str) -> str:
        return f"CONVERT({value},v{dtype})"

    def _expression(self, node: Node, args: list[str]) -> str:
        return expression(node, args, True, self._simd.real)

    def _join(self, kind: str, dtype: str, total: str, value: str) -> str:
        if kind == "sum" and dtype in FLOATS:
            # Through a function, gcc would copy each sum that it has spilled, in every iteration.
            return super()._join(kind, dtype, total, value)
        return f"{total} = {kind}_v{dtype}({total},{value});"

    def _step(self, axis: Axis) -> int:
        return self._simd.width if axis == self._along else 1

    def _left(self) -> str:
        """How many iterations of the innermost loop are left."""
        return f"{self._domain[-1].extent}-{counter(self._domain[-1])}"

    def _within(self, dtype: str, value: str, other: str) -> str:
        if not self._along or not self._along.extent % self._simd.width:
            return value
        return f"PICK_{dtype}(WITHIN({counter(self._along)},{self._along.extent}),{value},{other})"

    def _across(self, kind: str, dtype: str, total: str) -> str:
        return f"across_{kind}_v{dtype}({total})" if self._along else total
