"""Matrix products for the vector dialect, a tile of the result at a time, held in registers."""

import math
from itertools import product

from torchmbf.kernels.emit.allocator import round_up
from torchmbf.kernels.emit.emitter import STRETCH, Address, braced, counter
from torchmbf.kernels.emit.vector import VectorDialect
from torchmbf.kernels.scheduling import Block
from torchmbf.kernels.unrolling.graph import Axis, Node

# So many independent sums keep two pipelines of fused multiply-adds busy.
_IN_FLIGHT = 8


class TiledDialect(VectorDialect):
    """Adds loop nests for `dot` and `pack`, which the plain loops would take entry by entry."""

    def _vectorised(self, block: Block) -> list[str]:
        node = block.nodes[0]
        if node.op == "dot":
            return self._dot(node)
        if node.op == "pack" and self._along and (lines := self._transpose(node, self._along)):
            return lines
        return super()._vectorised(block)

    def _dot(self, node: Node) -> list[str]:
        """The first factor has the result's rows, and the second its innermost loop."""
        depth, columns = node.detail[0], node.axes[-1]
        rows = max(set(node.args[0].axes) - set(node.args[1].axes))
        self._along = self._along and columns
        step = self._step(columns)
        height, breadth = self._tile(node.dtype, rows.extent, math.ceil(columns.extent / step))
        left, right, result = map(self._home, (*node.args, node))
        kind, tile = self._type(node.dtype), list(product(range(height), range(breadth)))

        terms = [
            f"{kind} b{j} = {self._load(_moved(right, columns, j * step))};" for j in range(breadth)
        ]
        for i in range(height):
            terms += [f"{kind} a{i} = {self._load(_moved(left, rows, i))};"]
            terms += [f"t{i}_{j} += a{i}*b{j};" for j in range(breadth)]
        lines = [f"{kind} t{i}_{j} = {{0}};" for i, j in tile]
        places = [_moved(_moved(result, rows, i), columns, j * step) for i, j in tile]
        stores = [(self._lvalue(at), f"t{i}_{j}") for at, (i, j) in zip(places, tile, strict=True)]
        if depth.extent <= 2 * STRETCH:
            lines += braced(self._loop(depth), terms) + [f"{at} = {t};" for at, t in stores]
        else:
            k, end = counter(depth), depth.extent
            lines += braced(f"for (i64 {k} = s; {k} < s+{STRETCH} && {k} < {end}; {k}++)", terms)
            lines += [f"{at} = s ? {at}+{t} : {t};" for at, t in stores]
            lines = braced(f"for (i64 s = 0; s < {end}; s += {STRETCH})", lines)
        lines = self._over_tiles(rows, 1, height, lines)
        lines = self._over_tiles(columns, step, breadth * step, lines)
        return self._nested([axis for axis in node.axes if axis not in (rows, columns)], lines)

    def _tile(self, dtype: str, rows: int, columns: int) -> tuple[int, int]:
        """The rows and the vectors of the tile that takes the fewest cycles."""
        simd = self._simd
        registers = 32 if simd.width * simd.size(simd.real) == 64 else 16
        registers //= max(1, simd.size(dtype) // simd.size(simd.real))

        def cycles(tile: tuple[int, int]) -> float:
            height, breadth = tile
            each = max(height * breadth, _IN_FLIGHT) + (height + breadth) / 2
            return math.ceil(rows / height) * math.ceil(columns / breadth) * each

        tiles = product(range(1, min(rows, 8) + 1), range(1, min(columns, 8) + 1))
        return min((t for t in tiles if (t[0] + 1) * t[1] + 2 <= registers), key=cycles)

    def _transpose(self, node: Node, along: Axis) -> list[str]:
        """Nothing, unless the source is contiguous along another of the loops."""
        source, copy = self._home(node.args[0]), self._home(node)
        for across in (axis for axis in copy.slopes if source.slopes.get(axis) == 1):
            given = [
                f"&{self.entry(_without(address, along, across))},{address.slopes[axis]}"
                for address, axis in ((copy, across), (source, along))
            ]
            call = f"transpose_{node.dtype}({','.join(given)},{along.extent},{across.extent});"
            return self._nested([a for a in copy.slopes if a not in (along, across)], [call])
        return []

    def _over_tiles(self, axis: Axis, step: int, size: int, lines: list[str]) -> list[str]:
        """The last tile overlaps the one before it, so that all have one size."""
        i, end = counter(axis), round_up(axis.extent, step)
        inside = [f"if ({i} > {end - size}) {i} = {end - size};"] * bool(end % size) + lines
        return braced(f"for (i64 {i} = 0; {i} < {end}; {i} += {size})", inside)


def _moved(address: Address, axis: Axis, steps: int) -> Address:
    return address._replace(offset=address.offset + steps * address.slopes[axis])


def _without(address: Address, *axes: Axis) -> Address:
    return address._replace(slopes={a: s for a, s in address.slopes.items() if a not in axes})
