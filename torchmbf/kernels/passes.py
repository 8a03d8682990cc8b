"""A kernel's pass over time, forward or backward, from tensors to tensors."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels import binding
from torchmbf.kernels.cuda import kernel as cuda
from torchmbf.kernels.cuda import trial
from torchmbf.kernels.cuda.tiles import lanes_for
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.job import Done, Job
from torchmbf.kernels.native import compiler
from torchmbf.kernels.native import kernel as native
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.recording.steps import Backward, Forward
from torchmbf.kernels.recording.tape import Ref, Routine
from torchmbf.kernels.shared_gradients import SharedGradients, sparsify

Target = compiler.Compiler | cuda.Gpu | None
Kernel = native.Kernel | cuda.GpuKernel

# The memory for one batch's gradients of shared tensors. A batch still has work for a few threads.
_SUM_BYTES, _GPU_SUM_BYTES, _FEWEST_RUNS = 2**25, 2**28, 8


class Arguments(NamedTuple):
    """What a pass reads: `carry` and `per_run` are `[B, ...]`, and `inputs` are `[B, T, ...]`."""

    carry: Sequence[Tensor]
    inputs: Sequence[Tensor]
    per_run: Sequence[Tensor]
    shared: Sequence[Tensor]

    def flat(self) -> list[Tensor]:
        """All of them in one list."""
        return [tensor for part in self for tensor in part]

    def like(self, flat: Sequence[Any]) -> "Arguments":
        """Such a list, in parts as long as these."""
        given = iter(flat)
        return Arguments._make([next(given) for _ in part] for part in self)


class Results(NamedTuple):
    """What a forward pass gives.

    Attributes:
        carry: What is carried past the last step. It means nothing for a run that ended before.
        beliefs: What was carried into each step, in the kernel's own order, if that was asked for.
    """

    carry: list[Tensor]
    outputs: list[Tensor]
    decisions: list[Tensor]
    beliefs: list[Tensor]


def has_target(device: torch.device) -> bool:
    """Whether kernels are made for this kind of device."""
    return device.type == "cpu" or cuda.serves(device)


def find_target(device: torch.device) -> Target:
    """What builds the kernels for tensors on a device that `has_target`."""
    return cuda.find(device) if cuda.serves(device) else native.find_compiler()


def forward_kernel(target: Target, step: Forward) -> Kernel:
    """The kernel that takes the steps."""
    return _load(target, step.recording.routine, step.outputs)


def require_suited(kernel: Kernel, runs: int) -> None:
    """Refuse a kernel that nobody asked for, if it may be slow or has not been shown safe."""
    if isinstance(kernel, cuda.GpuKernel):
        kernel.require_faster(runs)
        trial.require_passed(kernel.gpu)


def forward(
    kernel: Kernel, variant: int, step: Forward, span: Span, given: Arguments, save: bool
) -> Results:
    """Take the steps. With `save`, keep what `backward` needs."""
    routine = step.recording.routine
    # A decision's first axis may hold several items for each run, such as a network's blocks.
    decisions = [*map(_flattened, routine.emitted[step.outputs :])]
    wanted = [*routine.emitted[: step.outputs], *decisions * save]
    job = Job(span, given.carry, _fed(given, span), step.recording.externs, wanted, save)
    last, beliefs, emitted, _, failures = _execute(kernel, variant, routine, job)
    if failures.any():
        raise NotFusableError("its kernel met a bad index or failed a check, as of a support")
    return Results(last, emitted[: step.outputs], emitted[step.outputs :], beliefs)


def backward_kernel(target: Target, step: Backward, present: Sequence[bool]) -> Kernel:
    """The kernel for the case that only these of the step's outputs have gradients."""
    routine = step.recording.routine
    cut = len(routine.fed) - len(step.outputs)
    pulls = [
        (ref, present[place]) for ref, place in zip(routine.fed[cut:], step.outputs, strict=True)
    ]
    fed = routine.fed[:cut] + tuple(ref for ref, given in pulls if given)
    zeros = tuple(ref for ref, given in pulls if not given)
    routine, _ = sparsify(routine._replace(fed=fed, zeros=zeros), _count_per_run(step))
    return _load(target, routine, len(routine.emitted))


def backward(
    kernel: Kernel,
    variant: int,
    step: Backward,
    span: Span,
    given: Arguments,
    results: Results,
    pulls: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """The gradients of `given.flat()`, from those of the last carry and of the outputs."""
    count, own = len(given.carry), _count_per_run(step)
    routine, tables = sparsify(step.recording.routine, own)
    ends = [pulls[place] for place in step.carried]
    present = [pull for place in step.outputs if (pull := pulls[count + place]) is not None]
    fed = [*_fed(given, span), *present, *results.decisions]
    looked_up = [*map(_flattened, routine.emitted[len(step.inputs) :])]
    wanted = [*routine.emitted[: len(step.inputs)], *looked_up]
    job = Job(span, ends, fed, step.recording.externs, wanted)
    job = job._replace(backward=True, restored=results.beliefs)

    # A kernel gives each run's part of a shared tensor's gradient, so it takes them in batches.
    shared = SharedGradients(step.recording.routine.summed, own, tables, given.flat()[0].device)
    numbers = sum(math.prod(ref.shape) for ref in routine.summed[own:])
    numbers += span.steps * sum(ref.shape[1] for ref in looked_up)
    batches = []
    for batch in _batches(kernel, variant, job, 8 * numbers):
        done = _execute(kernel, variant, routine, batch)
        emitted, sums = done.emitted[: len(step.inputs)], [x[:, 0] for x in done.sums[:own]]
        batches.append([*done.carry, *emitted, *sums])
        shared.add(done.sums[own:], done.emitted[len(step.inputs) :])
        del done

    flat = given.flat()
    places = [*step.carried, *(count + place for place in step.inputs)]
    places += [count + len(given.inputs) + place for place in step.parameters]
    joined = batches[0] if len(batches) == 1 else map(torch.cat, zip(*batches, strict=True))
    gradients: list[Tensor | None] = [None] * len(flat)
    for place, gradient in zip(places, [*joined, *shared.totals], strict=True):
        gradients[place] = gradient.to(flat[place])
    return gradients


def _count_per_run(step: Backward) -> int:
    """How many of the routine's sums, which come first, belong to tensors that are not shared."""
    return sum(place < len(step.recording.per_run) for place in step.parameters)


def _flattened(ref: Ref) -> Ref:
    return ref._replace(shape=(1, math.prod(ref.shape)))


def _batches(kernel: Kernel, variant: int, job: Job, each: int) -> Iterator[Job]:
    """The job in parts that fit in memory at so many bytes a run, whatever the threads' number."""
    unit, room, on_gpu = _FEWEST_RUNS, _SUM_BYTES, False
    if isinstance(kernel, cuda.GpuKernel):
        unit, room, on_gpu = lanes_for(kernel.threads[variant]), _GPU_SUM_BYTES, True
        job = job._replace(restored=[kernel.restorable(variant, job.restored[0], job.span.runs)])
    size, span = unit * max(1, room // max(1, unit * each)), job.span
    if span.runs <= size:
        yield job
        return
    for first in range(0, span.runs, size):
        runs, tiles = slice(first, first + size), slice(first // unit, (first + size) // unit)
        lengths = None if span.lengths is None else span.lengths[runs]
        yield job._replace(
            span=span._replace(runs=min(size, span.runs - first), lengths=lengths),
            carry=[None if x is None else x[runs] for x in job.carry],
            fed=[x[runs] for x in job.fed],
            restored=[x[:, tiles].contiguous() if on_gpu else x[runs] for x in job.restored],
        )


def _load(target: Target, routine: Routine, outputs: int) -> Kernel:
    if isinstance(target, cuda.Gpu):
        return cuda.load(target, routine, outputs)
    return native.load(routine)


def _execute(kernel: Kernel, variant: int, routine: Routine, job: Job) -> Done:
    if isinstance(kernel, cuda.GpuKernel):
        return kernel.execute(variant, job)
    return binding.execute(kernel, variant, routine, job)


def _fed(given: Arguments, span: Span) -> list[Tensor]:
    """The inputs, and the tensors with a value for each run as inputs that never change."""
    steady = [x.detach().resolve_neg().contiguous()[:, None] for x in given.per_run]
    return [*given.inputs, *(x.expand(-1, span.steps + 1, *x.shape[2:]) for x in steady)]
