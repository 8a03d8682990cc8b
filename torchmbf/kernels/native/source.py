"""A program's blocks and tables for `driver.h`. They hold no text of the user's."""

import math
from collections.abc import Callable

from torchmbf.kernels.emit import team
from torchmbf.kernels.emit.expressions import VECTORISED
from torchmbf.kernels.emit.tiling import TiledDialect
from torchmbf.kernels.emit.vector import Simd, Variant
from torchmbf.kernels.scheduling import Schedule, schedule
from torchmbf.kernels.unrolling.program import Port, Program

# What `driver.h` does with a port of each role. A call binds one tensor to each of these.
TRANSFERS = {
    "carried": ("START", "END", "SAVE"),
    **dict.fromkeys(("restored", "fed", "decided"), ("FEED",)),
    "emitted": ("EMIT",),
    "summed": ("ADD",),
}
# Runs are filtered side by side only if their workspace stays in the cache.
_LARGEST_SHARED_WORKSPACE = 2**20
_MOST_INLINED_CALLS, _LINES_PER_FILE = 150, 2500
# In operations. A block has to wait for the results of the one before it.
_COST_OF_A_BLOCK = 100
_COSTS = {"div": 4, "sqrt": 5, "read": 8, "extern": 8, "pack": 4, **dict.fromkeys(VECTORISED, 20)}

_CALL_COSTS: dict[str, Callable[..., int]] = {
    **dict.fromkeys(("project", "project_adjoint"), lambda *shape: 3 * math.prod(shape[:3])),
    "solve": lambda size, count, _: size**2 * count,
    "cholesky": lambda size, _: size**3 // 2,
}


def write(program: Program, vector_bytes: int, jobs: int) -> list[str]:
    """The driver's file, and at most `jobs` files of blocks, for vectors of this size.

    The library exports `work` and `facts`: the lanes of a vector; into how many parts a run's long
    loops are divided, if it has any; and about how many operations a step takes for one run and for
    a vector of runs, or 0 if it has no such variant.
    """
    ports, plan = program.ports, schedule(program.stores)
    carried = [port.dtype for port in ports if port.role in ("carried", "restored")]
    real = "f32" if "f32" in (carried or [port.dtype for port in ports]) else "f64"
    simd = Simd(real, vector_bytes * 8 // int(real[1:]))
    variants = [Variant(plan, ports, simd, lanes) for lanes in (1, simd.width)]
    costs = [_cost(plan, ports, variant) for variant in variants]
    large = variants[1].workspace + 2 * variants[1].frame > _LARGEST_SHARED_WORKSPACE
    parts = team.PARTS * any(map(team.is_long, plan.body))
    if large or parts or 1.25 * costs[1] > simd.width * costs[0]:
        variants, costs[1] = variants[:1], 0

    # The prologue's buffers come first, so they lie alike in both variants.
    functions = TiledDialect(variants[0]).functions("prologue", plan.prologue)
    tables, rows = [], []
    for n, variant in enumerate(variants):
        dialect = team.TeamDialect if parts else TiledDialect
        functions |= dialect(variant).functions(f"step{n}", plan.body)
        tables += _transfers(f"transfers{n}", program, plan, variant)
        rows += [f"{{step{n},transfers{n},{variant.lanes},{variant.workspace},{variant.frame}}},"]
    driver = [*tables, "static const struct variant variants[]={", *rows, "};"]
    driver += [f"#define PARTS {parts}", '#include "driver.h"']
    driver += [f"EXPORTED const i64 facts[]={{W,PARTS,{costs[0]},{costs[1]}}};"]

    calls = sum(node.op in VECTORISED for block in plan.body for node in block.nodes)
    head = [f"#define W {simd.width}", f"#define DOUBLE {int(real == 'f64')}"]
    head += [f"#define INLINE_MATH {int(calls <= _MOST_INLINED_CALLS)}"]
    headers = [f'#include "{name}.h"' for name in ("elementary", "projections", "transpose")]
    declarations = [lines[0].replace(" {", ";") for lines in functions.values()]
    files = [[*head, '#include "call.h"', *declarations, *driver]]
    shares = _shares(list(functions.values()), jobs)
    files += [head + headers + declarations + share for share in shares]
    return ["\n".join(lines) + "\n" for lines in files]


def _transfers(name: str, program: Program, plan: Schedule, variant: Variant) -> list[str]:
    args = [arg for block in plan.body for node in block.nodes for arg in node.args]
    sources = [arg.args[0] if arg.op == "read" else arg for arg in args]
    used = {node.detail[0] for node in sources + program.stores if node.op in ("input", "store")}
    lines = [f"static const struct transfer {name}[]={{"]
    for place, (port, (offset, padded)) in enumerate(
        zip(program.ports, variant.ports, strict=True)
    ):
        for kind in TRANSFERS[port.role]:
            kind = kind if place in used or kind == "EMIT" else "UNUSED"
            sizes = f"{offset},{port.outer},{port.length},{port.inner},{padded}"
            lines.append(f"{{{kind},{port.dtype.upper()},{sizes}}},")
    return [*lines, "{LAST,F32,0,0,0,0,0}};"]


def _shares(functions: list[list[str]], jobs: int) -> list[list[str]]:
    """The functions in files of about equal length."""
    count = min(jobs, math.ceil(sum(map(len, functions)) / _LINES_PER_FILE))
    files: list[list[str]] = [[] for _ in range(count)]
    for lines in sorted(functions, key=len, reverse=True):
        min(files, key=len).extend(lines)
    return files


def _cost(plan: Schedule, ports: list[Port], variant: Variant) -> int:
    width, lanes = variant.simd.width, variant.lanes
    moved = [port for port in ports if port.role != "carried"]
    total = lanes * sum(10 + port.outer * port.length * port.inner for port in moved)
    for domain, nodes in plan.body:
        sizes, first = [axis.extent for axis in domain], nodes[0]
        work = sum(_COSTS.get(node.op, 1) for node in nodes)
        if first.op in ("cumsum", "scatter"):
            work = 24 if first.op == "scatter" and lanes > 1 else 12
        else:
            if first.op in _CALL_COSTS:
                work = _CALL_COSTS[first.op](*first.detail[2])
                work //= 1 if domain or lanes > 1 else width // 2
            if domain and lanes == 1:
                sizes[-1] = math.ceil(sizes[-1] / width)
        total += work * math.prod(sizes) + _COST_OF_A_BLOCK
    return total
