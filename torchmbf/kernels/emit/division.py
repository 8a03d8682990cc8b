"""One run on many threads: each takes a part of a block's longest loop.

A block becomes a few phases. The parts of a phase are independent, and all of them end before the
next phase begins. The parts depend on the loop's length alone, and so does the order of every sum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchmbf.kernels.emit.allocator import Arena, Memory
from torchmbf.kernels.emit.emitter import Address, Emitter, braced, counter, join
from torchmbf.kernels.scheduling import Block
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Node


class Phase(NamedTuple):
    """Statements that run once for each `part` below `parts`, which is a C expression."""

    lines: list[str]
    parts: str = "1"


class Dividing(Emitter):
    """What the dialects of a team of CPU threads and of a CUDA block have in common.

    Its target also defines `PART(name)`, which heads a phase's function, and `SHARE(name, parts)`,
    which runs all of its parts and waits for them.

    Attributes:
        parts: Into how many a loop is divided.
    """

    def __init__(self, memory: Memory, arena: Arena, parts: int) -> None:
        Emitter.__init__(self, memory)
        self._arena, self.parts = arena, parts
        self._axis: Axis | None = None

    def functions(self, name: str, blocks: Sequence[Block]) -> dict[str, list[str]]:
        """By name, the lines of a function for each phase, and last of one that runs them all."""
        phases = [phase for block in blocks for phase in self.phases(block) if phase.lines]
        named = {f"{name}_{n}": phase for n, phase in enumerate(phases)}
        functions = {own: braced(f"PART({own})", phase.lines) for own, phase in named.items()}
        calls = [f"SHARE({own},{phase.parts});" for own, phase in named.items()]
        return functions | {name: braced(f"BLOCK({name})", calls)}

    def phases(self, block: Block) -> list[Phase]:
        """Clearing what the block adds to, its loops, and joining the parts' results."""
        self._axis, first = self._divided(block), block.nodes[0]
        self._is_scan = first.op == "cumsum" and first.detail[0] == self._axis
        self._count = self._parts_of_scan(first.detail[0]) if self._is_scan else self.parts
        self._fills, self._joins, self._offsets = (list[str]() for _ in range(3))
        lines, parts = self.statements(block), str(self._count)
        if self._axis is None:
            return [Phase(lines)]
        joins = Phase(self._joins, str(self._joiners()))
        return [Phase(self._fills, parts), Phase(lines, parts), joins, Phase(self._offsets, parts)]

    def _loop(self, axis: Axis) -> str:
        if axis != self._axis:
            return super()._loop(axis)
        return self._own_loop(counter(axis), axis.extent, self._step(axis))

    def _fill(self, node: Node, value: str) -> None:
        if self._axis is None:
            return super()._fill(node, value)
        entry, count = self._entries(node)
        loop = self._own_loop("k", count, 1)
        return self._fills.append(f"{self.independent}{loop} {self.entry(entry)} = {value};")

    def _conclude(self, node: Node, kind: str, total: str) -> None:
        if node.detail[0] != self._axis:
            return super()._conclude(node, kind, total)
        dtype, (entry, count) = node.dtype, self._entries(node)
        results, place, total = self._partial_result(kind, dtype, total)
        room = self._scratch(dtype, results * count)
        own = room._replace(slopes=self._home(node).slopes, computed=(f"{place}*{count}",))
        self._after.append(self._hand_in(self.entry(own), total))
        first, other = (self.entry(room._replace(computed=(x,))) for x in ("k", f"p*{count}+k"))
        lines = [f"{dtype} total = {first};"]
        lines += [f"for (i32 p = 1; p < {results}; p++) {join(kind, dtype, 'total', other)}"]
        return self._join_each(count, [*lines, f"{self.entry(entry)} = total;"])

    def _scan(self, node: Node) -> None:
        """Each part scans its own stretch, and then adds the sum of the stretches before it.

        That sum is the very number at which the stretch before ends. So, unlike a scan in a tree,
        this one never falls, and stays level over a zero: no particle of weight zero is drawn.
        """
        super()._scan(node)
        if not self._is_scan:
            return
        dtype, wide = node.dtype, "f64" if node.dtype in FLOATS else node.dtype
        *outer, axis = self._domain
        sizes = [math.prod(a.extent for a in outer[n:]) for n in range(len(outer) + 1)]
        count, slopes = sizes[0], dict(zip(outer, sizes[1:], strict=True))
        room = self._scratch(wide, self._count * count)
        own = self.entry(room._replace(slopes=slopes, computed=(f"part*{count}",)))
        self._after.append(f"{own} = ({dtype})total;")

        each = self.entry(room._replace(computed=(f"p*{count}+k",)))
        swap = [f"{wide} term = {each};", f"{each} = total;", join("sum", wide, "total", "term")]
        chain = braced(f"for (i32 p = 0; p < {self._count}; p++)", swap)
        self._join_each(count, [f"{wide} total = 0;", *chain])

        home = self.entry(self._home(node))
        add = [f"{wide} total = before;", join("sum", wide, "total", home)]
        lines = braced(self.independent + self._loop(axis), [*add, f"{home} = ({dtype})total;"])
        self._offsets = self._nested(outer, [f"{wide} before = {own};", *lines])

    def _join_each(self, count: int, lines: list[str]) -> None:
        self._joins += braced(f"for (i32 k = part; k < {count}; k += {self._joiners()})", lines)

    def _scratch(self, dtype: str, count: int) -> Address:
        room = self._arena.take(dtype, count)
        return Address(dtype, room.array, room.offset, {})

    def _stretch(self, length: int, unit: int, part: str = "part") -> tuple[str, str]:
        """Where a part begins and ends. All are about as long, and begin at multiples of `unit`."""
        units = math.ceil(length / unit)
        begin, end = (f"(i64){x}*{units}/{self._count}*{unit}" for x in (part, f"({part}+1)"))
        return begin, f"({end} < {length} ? {end} : {length})" if length % unit else end

    # What the dialects say

    def _divided(self, block: Block) -> Axis | None:
        """The loop that is divided. Without one, a single thread takes the block."""
        return max(block.domain, default=None)

    def _own_loop(self, index: str, length: int, step: int) -> str:
        """The head of a loop over this part's iterations. Those of a scan must be successive."""
        raise NotImplementedError

    def _parts_of_scan(self, axis: Axis) -> int:
        return self.parts

    def _joiners(self) -> int:
        """How many threads share the joining of the parts' results."""
        return 1

    def _partial_result(self, kind: str, dtype: str, total: str) -> tuple[int, str, str]:
        """How many partial results a reduction has, which of them is this part's, and its value."""
        return self.parts, "part", self._across(kind, dtype, total)

    def _hand_in(self, place: str, total: str) -> str:
        return f"{place} = {total};"
