"""The CPU's dialect for a run with so many particles that several threads can share it."""

from torchmbf.kernels.emit.allocator import round_up
from torchmbf.kernels.emit.division import Dividing, Phase
from torchmbf.kernels.emit.emitter import braced, counter, join
from torchmbf.kernels.emit.tiling import TiledDialect
from torchmbf.kernels.emit.vector import CpuDialect, Variant
from torchmbf.kernels.scheduling import Block
from torchmbf.kernels.unrolling.graph import Axis, Node

# A loop is divided from this length on, always into so many parts. A part is then longer than a
# tile of a matrix product, and it begins at a multiple of the widest vector.
LEAST_LENGTH, PARTS, _UNIT = 16_384, 64, 16


def is_long(block: Block) -> bool:
    """Whether a block has a loop that is worth dividing."""
    return any(axis.extent >= LEAST_LENGTH for axis in block.domain)


class _InStretches(Dividing):
    def _divided(self, block: Block) -> Axis | None:
        return max(block.domain) if is_long(block) else None

    def _own_loop(self, index: str, length: int, step: int) -> str:
        begin, end = self._stretch(length, _UNIT)
        return f"for (i64 {index} = {begin}; {index} < {end}; {index} += {step})"


class _ScalarDialect(_InStretches, CpuDialect):
    """For scans and scatters."""

    def phases(self, block: Block) -> list[Phase]:
        """In a scatter each thread owns some of the targets, and adds their terms in order.

        It skips the stretches that have none of its targets, so sorted ancestors are read once.
        """
        node = block.nodes[0]
        if node.op != "scatter" or not is_long(block):
            return super().phases(block)
        self._axis, self._count, self._fills = block.domain[-1], self.parts, []
        self._names, self._inside = {}, []
        self._fill(node, "0")
        *outer, axis = block.domain
        size, room = node.axes[-1].extent, self._scratch("i32", 2 * self.parts)
        low, high = (self.entry(room._replace(computed=(f"2*part+{n}",))) for n in range(2))

        at = f"i32 at = {self._clamped(node.args[-1], size)};"
        reading = [*self._inside, at]
        widen = [*reading, "low = at < low ? at : low;", "high = at > high ? at : high;"]
        simd = '_Pragma("omp simd reduction(min : low) reduction(max : high)") '
        ranges = self._nested(outer, braced(simd + self._loop(axis), widen))
        ranges = [f"i32 low = {size}, high = -1;", *ranges, f"{low} = low, {high} = high;"]

        target = self.entry(self._locate(node, node.args[1:]))
        add = join("sum", node.dtype, target, self._value(node.args[0]))
        adding = braced(self._loop(axis), [*self._inside, at, f"if (at >= from && at < to) {add}"])
        stretches = f"for (part = 0; part < {self.parts}; part++)"
        adding = braced(f"{stretches} if ({low} < to && {high} >= from)", adding)
        owned = f"i32 from = part*{size}/parts, to = (part+1)*{size}/parts;"
        return [
            Phase(self._fills + ranges, str(self.parts)),
            Phase([owned, *self._nested(outer, adding)], "EACH_THREAD"),
        ]


class TeamDialect(_InStretches, TiledDialect):
    """Vectors along the particles, a stretch of them at a time, for `team.h`."""

    def __init__(self, variant: Variant) -> None:
        TiledDialect.__init__(self, variant)
        _InStretches.__init__(self, variant.memory, variant, PARTS)

    def phases(self, block: Block) -> list[Phase]:
        """As in a `VectorDialect`, scans and scatters have no use for vectors."""
        if block.nodes[0].op in ("cumsum", "scatter"):
            return _ScalarDialect(self.memory, self._arena, self.parts).phases(block)
        return super().phases(block)

    def _divided(self, block: Block) -> Axis | None:
        axis, node = super()._divided(block), block.nodes[0]
        return None if node.op == "pack" or (node.op == "dot" and axis != node.axes[-1]) else axis

    def _over_tiles(self, axis: Axis, step: int, size: int, lines: list[str]) -> list[str]:
        if axis != self._axis:
            return super()._over_tiles(axis, step, size, lines)
        i, (begin, end) = counter(axis), self._stretch(round_up(axis.extent, step), _UNIT)
        last = f"if ({i} > {end}-{size}) {i} = {end}-{size};"
        return braced(f"for (i64 {i} = {begin}; {i} < {end}; {i} += {size})", [last, *lines])

    def _store(self, node: Node, value: str) -> None:
        home = self._home(node)
        if not (self._axis and node.op == "put" and node.detail[2] and self._slope(home) == 1):
            return super()._store(node, value)
        # What follows the loop's end in a table may be another thread's, so it is not rewritten.
        rest = f"spread_{node.dtype}(&{self.entry(home)},1,{value},{self._left()});"
        whole = f"{self._lvalue(home)} = {value};"
        return self._inside.append(f"if ({self._left()} >= W) {whole} else {rest}")
