"""A routine as CUDA C++. It holds numbers and fixed words only, and no text of the user's."""

import math
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from torchmbf.kernels.cuda.tiles import Tile, bytes_of, lanes_for, tiles_of
from torchmbf.kernels.emit.allocator import Memory
from torchmbf.kernels.emit.c99 import Struct
from torchmbf.kernels.emit.cuda import BlockDialect, ThreadDialect
from torchmbf.kernels.emit.emitter import indented
from torchmbf.kernels.recording.tape import Routine
from torchmbf.kernels.scalar.support import support
from torchmbf.kernels.scheduling import schedule
from torchmbf.kernels.unrolling.program import unroll

_HEADERS = Path(__file__).with_name("c")


class Source(NamedTuple):
    """The text of the kernel `sequence`, and the bytes of workspace that each block needs."""

    text: str
    workspace: int


def write(routine: Routine, outputs: int, threads: int = 1) -> Source:
    """The kernel of a routine, whose first `outputs` results are not decisions.

    Each run gets so many `threads`: one, or a whole block.
    """
    lanes = lanes_for(threads)
    program, tiles = unroll(routine), tiles_of(routine, outputs, lanes)
    plan = schedule(program.stores)
    passed = [
        buffer
        for name in ("restored", "fed", "emitted", "decisions", "terms")
        for buffer in tiles[name].buffers(name)
    ]
    ends = (dict(enumerate(tiles["carried"].buffers(end) + passed)) for end in ("in", "out"))
    workspace = Struct()
    memory = Memory(plan, workspace, program.ports, *ends)
    dialect = ThreadDialect(memory) if threads == 1 else BlockDialect(memory, workspace, threads)
    functions = dialect.functions("prologue", plan.prologue) | dialect.functions("body", plan.body)

    lines = [f"#define LANES {lanes}", f"#define THREADS {lanes * threads}"]
    lines += [(_HEADERS / "prelude.h").read_text(), support([plan])]
    for name, tile in tiles.items():
        lines += _declaration(name, tile.struct, lanes)
    lines += _declaration("workspace", workspace, lanes)
    lines += chain.from_iterable(functions.values())
    lines += [*_movers(tiles), (_HEADERS / "sequence.h").read_text()]
    return Source("\n".join(lines), bytes_of(workspace, lanes))


def _declaration(name: str, struct: Struct, lanes: int) -> list[str]:
    size = f'static_assert(sizeof({name}_tile) == {bytes_of(struct, lanes)}, "a tile is padded");'
    return [f"struct alignas(8) {name}_tile {{", *indented(struct.members(lanes)), "};", size]


def _each_entry(statement: str, *tiles: tuple[Tile, str]) -> list[str]:
    """A loop over each tensor of some like tiles. The statement has a `{}` for each tile."""
    lines = []
    places = zip(*(tile.buffers(pointer) for tile, pointer in tiles), strict=True)
    for ref, buffers in zip(tiles[0][0].refs, places, strict=True):
        entries = [f"ENTRY({buffer.array},{buffer.offset}+k)" for buffer in buffers]
        if count := math.prod(ref.shape):
            lines.append(f"EACH_ENTRY({count}) {statement.format(*entries)};")
    return indented(lines)


def _movers(tiles: dict[str, Tile]) -> list[str]:
    """What the loop over the steps does with whole tiles."""
    given, made = ((tiles["carried"], pointer) for pointer in ("in", "out"))
    return [
        "CALLED void forget(carried_tile *out, i32 lane) {",
        *_each_entry("{} = 0", made),
        "}",
        "CALLED void copy(carried_tile *out, const carried_tile *in, i32 lane) {",
        *_each_entry("{} = {}", made, given),
        "}",
        "CALLED void add(sums_tile *__restrict__ sums, const terms_tile *terms, i32 lane) {",
        *_each_entry("{} += {}", (tiles["sums"], "sums"), (tiles["terms"], "terms")),
        "}",
    ]
