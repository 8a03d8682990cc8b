"""The programs of a stream: its start, any steps that reshape the belief, and the lasting step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves

from torchmbf.execution.history import Report
from torchmbf.kernels import NotFusableError
from torchmbf.kernels.emit.allocator import Buffer, Memory
from torchmbf.kernels.emit.c99 import Struct
from torchmbf.kernels.fuser import record_alone
from torchmbf.kernels.scheduling import Schedule, schedule
from torchmbf.kernels.unrolling.program import reachable, unroll

# From what one run carries and its named inputs, to what it carries on and a report.
Advance = Callable[[Any, dict[str, Tensor]], tuple[Any, Report]]

_MOST_STAGES = 4


class ExportStage(NamedTuple):
    """A step from the belief `in` to `out`, which reads `s->given` and writes `s->estimate`.

    Attributes:
        beliefs: What `in` and `out` have to hold.
        externs: A tensor on each storage that the step reads by itself.
        reads: The inputs that matter to it.
        report: An example of each of its results.
    """

    plan: Schedule
    memory: Memory
    workspace: Struct
    beliefs: Struct
    externs: list[Tensor]
    reads: set[str]
    report: Report


@torch.no_grad()
def record_stages(start: Advance, advance: Advance, inputs: dict[str, Tensor]) -> list[ExportStage]:
    """The stages in the order in which they run. The last repeats.

    Args:
        start: A method that makes the first belief, from a belief of `()`.
        advance: A method that takes a step. Its report has `failed` beside the estimate.
        inputs: An example of each input, for one run.
    """
    stages, belief = list[ExportStage](), ()
    for function in [start, *[advance] * _MOST_STAGES]:
        following, report = function(belief, inputs)
        settled = _form(following) == _form(belief)
        stages.append(_stage(function, (belief, None if settled else following), inputs, report))
        if settled:
            return stages
        belief = following
    raise NotFusableError("the belief changes its shape from step to step")


def _form(belief: Any) -> Any:
    leaves, structure = tree_flatten(belief)
    return structure, [(x.shape, x.dtype) for x in leaves]


def _stage(
    function: Advance, beliefs: tuple[Any, Any], inputs: dict[str, Tensor], report: Report
) -> ExportStage:
    """A belief of new shapes is carried beside the old one, so that its particles stay loops."""
    old, structure = tree_flatten(beliefs[0])
    new = [] if beliefs[1] is None else tree_leaves(beliefs[1])

    def step(carry: Sequence[Tensor], given: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        named = dict(zip(inputs, given, strict=True))
        following, results = function(structure.unflatten(carry[: len(old)]), named)
        return [*carry[: len(old) * bool(new)], *tree_leaves(following)], list(results.values())

    recording = record_alone(step, function, old + new, list(inputs.values())).recording
    program, carried = unroll(recording.routine), len(old + new)
    ports, before, after = program.ports, Struct("in"), Struct("out")
    sizes = [(port.dtype, port.outer * port.length * port.inner) for port in ports]
    sources = {n: before.take(*sizes[n]) for n in range(len(old))}
    targets = {n: after.take(*sizes[n]) for n in range(len(old) * bool(new), carried)}
    fed = dict(enumerate(inputs, carried))
    sources |= {n: Buffer(f"s->given.{name}") for n, name in fed.items()}
    for n, (name, example) in enumerate(report.items(), carried + len(fed)):
        member = "s->failed" if name == "failed" else f"s->estimate.{name}"
        targets[n] = Buffer(member if example.dim() > 1 else f"(&{member})")
    targets[len(ports) - 1] = Buffer("(&s->violations)")

    stores = [store for store in program.stores if store.detail[0] in targets]
    used = {node.detail[0] for node in reachable(stores) if node.op == "input"}
    plan, reads = schedule(stores), {fed[n] for n in used & fed.keys()}
    before.cover(after)
    memory = Memory(plan, workspace := Struct(), ports, sources, targets)
    return ExportStage(plan, memory, workspace, before, recording.externs, reads, report)
