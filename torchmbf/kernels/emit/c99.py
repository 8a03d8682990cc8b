"""The dialect of exported filters: portable C99, with no memory but that of structs."""

import textwrap
from collections import Counter

from torch import Tensor

from torchmbf.kernels.emit.allocator import Buffer, Memory
from torchmbf.kernels.emit.emitter import Emitter, indented
from torchmbf.kernels.emit.expressions import literal
from torchmbf.kernels.recording.tape import DTYPES
from torchmbf.kernels.unrolling.graph import Node

# For each type, its name in C and that of its array. A truth value is an `i32` of 0 or -1.
_MEMBERS = {
    "f64": ("double", "doubles"),
    "i64": ("int64_t", "longs"),
    "f32": ("float", "floats"),
    "i32": ("int32_t", "ints"),
}


class Struct:
    """An arena that is a C struct behind this pointer, with one array of each type."""

    def __init__(self, pointer: str = "w") -> None:
        self._pointer, self.counts = pointer, Counter[str]()

    def padding(self, node: Node) -> tuple[int, int]:
        """There is none."""
        return 1, 1

    def pool(self, dtype: str) -> str:
        """The type of the array that holds this one."""
        return "i32" if dtype == "mask" else dtype

    def take(self, dtype: str, count: int) -> Buffer:
        """Lengthen an array."""
        pool = self.pool(dtype)
        self.counts[pool] += count
        return Buffer(f"{self._pointer}->{_MEMBERS[pool][1]}", self.counts[pool] - count)

    def cover(self, other: "Struct") -> None:
        """Grow so that the struct can serve as the other one too."""
        self.counts |= other.counts

    def bytes_before(self, dtype: str) -> int:
        """Where one run's array of this type would begin."""
        earlier = list(_MEMBERS)[: list(_MEMBERS).index(self.pool(dtype))]
        return sum(self.counts[pool] * _size(pool) for pool in earlier)

    @property
    def nbytes(self) -> int:
        """The size of one run's entries."""
        return sum(count * _size(pool) for pool, count in self._declared.items())

    def members(self, lanes: int = 1) -> list[str]:
        """The declarations, with room for so many runs."""
        return [
            f"{kind} {name}[{self._declared[pool] * lanes}];"
            for pool, (kind, name) in _MEMBERS.items()
            if self._declared[pool]
        ]

    @property
    def _declared(self) -> Counter[str]:
        # C has no empty struct.
        return +self.counts or Counter(i32=1)


class C99Dialect(Emitter):
    """The model's tensors are compiled in: as literals, or as arrays where an index varies.

    Args:
        externs: A tensor on each storage that the step reads by itself.
        arrays: The name and the definition of each such array, by its address. It is added to.
    """

    arguments, preamble = "s, w, in, out", ("MAY_BE_UNUSED;",)

    def __init__(
        self, memory: Memory, externs: list[Tensor], arrays: dict[int, tuple[str, str]]
    ) -> None:
        super().__init__(memory)
        self._externs, self._arrays = externs, arrays

    def _extern(self, node: Node, index: str) -> str:
        slot, size = node.detail
        whole = self._externs[slot].as_strided([size], [1], 0)
        if index.isdecimal():
            return literal(whole[int(index)].item(), node.dtype)
        if whole.data_ptr() not in self._arrays:
            name = f"constants_{len(self._arrays)}"
            definition = f"static const {node.dtype} {name}[{size}] = {{\n{numbers(whole)}\n}};"
            self._arrays[whole.data_ptr()] = name, definition
        return f"{self._arrays[whole.data_ptr()][0]}[{index}]"

    def _expression(self, node: Node, args: list[str]) -> str:
        if node.op in ("lt", "le", "eq") and node.args[0] is node.args[1]:
            args[1] = f"({args[1]}+0)"  # Compilers warn of a variable compared with itself.
        return super()._expression(node, args)


def numbers(values: Tensor) -> str:
    """A vector, as the lines of an array's initialiser."""
    text = ", ".join(literal(value, DTYPES[values.dtype]) for value in values.tolist())
    return "\n".join(indented(textwrap.wrap(text, 96, break_on_hyphens=False)))


def _size(dtype: str) -> int:
    return int(dtype[1:]) // 8
