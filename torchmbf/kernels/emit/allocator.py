"""Where each node that passes through memory lies."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple, Protocol

from torchmbf.kernels.scheduling import Schedule
from torchmbf.kernels.unrolling import loops
from torchmbf.kernels.unrolling.graph import Node
from torchmbf.kernels.unrolling.program import Port


class Buffer(NamedTuple):
    """The numbers of a C array from `offset` on.

    Attributes:
        strides: For each of a node's `stored_axes`, or a port's `[outer, length, inner]`.
        lanes: How many runs have their numbers side by side in each entry.
    """

    array: str
    offset: int = 0
    strides: tuple[int, ...] = ()
    lanes: int = 1


class Arena(Protocol):
    """The workspace that a dialect takes its buffers from. It must start as zeros."""

    def padding(self, node: Node) -> tuple[int, int]:
        """The multiple to which a node's innermost loop is padded, and its buffer's `lanes`."""

    def pool(self, dtype: str) -> Hashable:
        """Types of one pool can reuse each other's buffers."""

    def take(self, dtype: str, count: int) -> Buffer:
        """Room for so many more numbers."""


class Memory:
    """The buffers of a schedule. One is reused once the last block that reads it has run.

    Args:
        inputs: Where each port is read, by its number. Without strides it is contiguous.
        outputs: Where each is written. What is not carried must start as zeros.
    """

    def __init__(
        self,
        plan: Schedule,
        arena: Arena,
        ports: list[Port],
        inputs: Mapping[int, Buffer],
        outputs: Mapping[int, Buffer],
    ) -> None:
        self._ports, self._ends = ports, {"input": inputs, "store": outputs}
        self._buffers: dict[Node, Buffer] = {}
        self._allocate(plan, arena)

    def __contains__(self, node: Node) -> bool:
        return node in self._buffers or node.op in self._ends

    def __getitem__(self, node: Node) -> Buffer:
        if node.op not in self._ends:
            return self._buffers[node]
        number, first, steps = node.detail
        port, whole = self._ports[number], self._ends[node.op][number]
        outer, along, inner = whole.strides or (port.length * port.inner, port.inner, 1)

        def distance(rows: int) -> int:
            return rows // port.inner * outer + rows % port.inner * inner

        strides = (*map(distance, steps), along)[: len(node.axes)]
        return whole._replace(offset=whole.offset + distance(first), strides=strides)

    def _allocate(self, plan: Schedule, arena: Arena) -> None:
        free: dict[Hashable, list[Buffer]] = defaultdict(list)
        expiring: dict[int, list[tuple[Hashable, Buffer]]] = defaultdict(list)
        for position, block in enumerate(plan.prologue + plan.body):
            for node in block.nodes:
                if node not in plan.last_use or node.op == "put":
                    continue
                multiple, lanes = arena.padding(node)
                count, strides = _row_major(node, multiple, lanes)
                kind: Hashable = (arena.pool(node.dtype), count)
                # A table's zeros are never written, so its memory must stay its own.
                reusable = node.varying and node.op != "table"
                spare = free[kind] if reusable else []
                start = spare.pop() if spare else arena.take(node.dtype, count)
                if reusable:
                    expiring[plan.last_use[node]].append((kind, start))
                buffer = self._buffers[node] = start._replace(strides=strides, lanes=lanes)
                for put in node.args if node.op == "table" else ():
                    self._buffers[put] = buffer._replace(
                        offset=buffer.offset + put.detail[1] * strides[0],
                        strides=loops.strides_of(put, node, strides),
                    )
            for kind, start in expiring.pop(position, ()):
                free[kind].append(start)


def round_up(number: int, multiple: int) -> int:
    """The least multiple that is not below the number."""
    return -(-number // multiple) * multiple


def _row_major(node: Node, multiple: int, lanes: int) -> tuple[int, tuple[int, ...]]:
    """How many numbers a node's buffer holds, and its strides."""
    axes = loops.stored_axes(node)
    sizes = [axis.extent for axis in axes]
    if axes and axes[-1].copy >= 0:
        sizes[-1] = round_up(sizes[-1], multiple)
    count, *strides = (lanes * math.prod(sizes[n:]) for n in range(len(sizes) + 1))
    return count, tuple(strides)
