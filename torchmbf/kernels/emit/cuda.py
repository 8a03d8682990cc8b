"""The dialects of CUDA kernels: a thread for each run, and a block of threads for each run."""

import math

from torchmbf.kernels.emit.division import Dividing
from torchmbf.kernels.emit.emitter import Address, Emitter, braced, join
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Node

WARP = 32


class ThreadDialect(Emitter):
    """Plain loops in `Struct`s that interleave a warp's runs, so that its accesses coalesce."""

    arguments = "PASSED"

    def entry(self, address: Address) -> str:
        """This thread's number, of those at the address."""
        return f"{address.array}[({address.subscript})*{WARP}+lane]"

    def _gap(self, stride: int) -> int:
        return stride * WARP


class BlockDialect(Dividing):
    """Each thread is a `part`, and neighbouring threads take neighbouring iterations of a loop."""

    def _own_loop(self, index: str, length: int, step: int) -> str:
        if not self._is_scan:
            return f"for (i32 {index} = part; {index} < {length}; {index} += {self.parts})"
        begin, end = self._stretch(length, 1)
        return f"for (i32 {index} = {begin}; {index} < {end}; {index} += 1)"

    def _step(self, axis: Axis) -> int:
        return self.parts if axis == self._axis else 1

    def _parts_of_scan(self, axis: Axis) -> int:
        """One thread chains the parts, so there are about as many as each has terms."""
        return min(self.parts, math.ceil(2 * math.sqrt(axis.extent)))

    def _joiners(self) -> int:
        return self.parts

    def _partial_result(self, kind: str, dtype: str, total: str) -> tuple[int, str, str]:
        """One for each warp, whose threads join theirs in registers."""
        other = f"{dtype} other = __shfl_xor_sync(0xffffffff,{total},apart);"
        halving = f"for (i32 apart = {WARP // 2}; apart; apart /= 2)"
        self._after += braced(halving, [other, join(kind, dtype, total, "other")])
        return self.parts // WARP, f"part/{WARP}", total

    def _hand_in(self, place: str, total: str) -> str:
        return f"if (part%{WARP} == 0) {place} = {total};"

    def _scatter(self, node: Node, value: str) -> None:
        """As in torch on a GPU, floats that meet in one entry are added in no fixed order."""
        kind = node.dtype if node.dtype in FLOATS else "u64" if node.dtype == "i64" else "u32"
        target = self.entry(self._locate(node, node.args[1:]))
        self._inside.append(f"atomicAdd(({kind} *)&{target},({kind}){value});")
