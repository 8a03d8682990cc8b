"""A kernel's pass over time, forward or backward, from tensors to tensors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.native.kernel import ABSENT, Kernel, Span, bind, load
from torchmbf.kernels.recording.steps import Backward, Forward
from torchmbf.kernels.recording.tape import TORCH_TYPES, Ref

# NumPy asks the system for huge pages from this size on, which makes first writes much faster.
_HUGE = 4 * 2**20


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


def forward(
    kernel: Kernel, variant: int, step: Forward, span: Span, given: Arguments, save: bool
) -> Results:
    """Take the steps. With `save`, keep what `backward` needs."""
    routine, each = step.recording.routine, (span.runs, span.steps)
    states = [ref for ref, _ in routine.carried]
    carry, fed = _dense(given.carry, 1), _dense(given.inputs, 2) + _over_time(given.per_run, span)
    last = [_new(each[:1], ref) for ref in states]
    beliefs = [_new(each, ref) for ref in states] if save else []
    # A decision's first axis may hold several items for each run, such as a network's blocks.
    decisions = [
        ref._replace(shape=(1, math.prod(ref.shape))) for ref in routine.emitted[step.outputs :]
    ]
    wanted = [*routine.emitted[: step.outputs], *decisions * save]
    emitted = [_new(each, ref, zeros=span.lengths is not None) for ref in wanted]
    failures = torch.zeros(span.runs, dtype=torch.float64, device="cpu")

    bindings = []
    for place, (start, end) in enumerate(zip(carry, last, strict=True)):
        saved = bind(beliefs[place], packed=True) if save else ABSENT
        bindings += [bind(start, False), bind(end, False), saved]
    bindings += [*map(bind, fed + emitted), *[ABSENT] * (len(routine.emitted) - len(wanted))]
    kernel.run(span, variant, [*bindings, bind(failures, False)], step.recording.externs)
    if failures.any():
        raise NotFusableError("one of torch's own checks, as of an index or a support, fails")
    return Results(last, emitted[: step.outputs], emitted[step.outputs :], beliefs)


def backward_kernel(step: Backward, present: Sequence[bool]) -> Kernel:
    """The kernel for the case that only these of the step's outputs have gradients."""
    routine = step.recording.routine
    cut = len(routine.fed) - len(step.outputs)
    pulls = [
        (ref, present[place]) for ref, place in zip(routine.fed[cut:], step.outputs, strict=True)
    ]
    fed = routine.fed[:cut] + tuple(ref for ref, given in pulls if given)
    return load(routine._replace(fed=fed, zeros=tuple(ref for ref, given in pulls if not given)))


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
    routine, runs, count = step.recording.routine, span.runs, len(given.carry)
    ends = [pulls[place] for place in step.carried]
    ends = [None if pull is None else pull.contiguous() for pull in ends]
    present = [pull for place in step.outputs if (pull := pulls[count + place]) is not None]
    fed = _dense(given.inputs, 2) + _over_time(given.per_run, span) + _dense(present, 2)
    starts = [_new((runs,), ref) for ref, _ in routine.carried]
    emitted = [_new((runs, span.steps), ref, zeros=True) for ref in routine.emitted]
    sums = [
        torch.zeros(runs, *ref.shape, dtype=torch.float64, device="cpu") for ref in routine.summed
    ]

    bindings = []
    for end, start in zip(ends, starts, strict=True):
        bindings += [bind(end, False), bind(start, False), ABSENT]
    bindings += [bind(belief, packed=True) for belief in results.beliefs]
    bindings += map(bind, fed + results.decisions + emitted)
    bindings += [*(bind(total, False) for total in sums), ABSENT]
    kernel.run(span, variant, bindings, step.recording.externs, backward=True)

    flat = given.flat()
    gradients: list[Tensor | None] = [None] * len(flat)
    for place, gradient in zip(step.carried, starts, strict=True):
        gradients[place] = gradient
    for place, gradient in zip(step.inputs, emitted, strict=True):
        gradients[count + place] = gradient
    for place, total in zip(step.parameters, sums, strict=True):
        total = total[:, 0] if place < len(given.per_run) else _sum_of_runs(total)
        place += count + len(given.inputs)
        gradients[place] = total.to(flat[place].dtype)
    return gradients


def _sum_of_runs(sums: Tensor) -> Tensor:
    """In NumPy, since torch's sums depend on the number of threads."""
    with np.errstate(all="ignore"):
        return torch.as_tensor(sums.numpy().sum(0), device="cpu")


def _new(leading: tuple[int, ...], ref: Ref, zeros: bool = False) -> Tensor:
    shape, dtype = (*leading, *ref.shape[1:]), TORCH_TYPES[ref.dtype]
    if math.prod(shape) * dtype.itemsize < _HUGE:
        return (torch.zeros if zeros else torch.empty)(shape, dtype=dtype, device="cpu")
    return torch.from_numpy((np.zeros if zeros else np.empty)(shape, str(dtype).partition(".")[2]))


def _dense(tensors: Sequence[Tensor], leading: int) -> list[Tensor]:
    """The tensors, contiguous past their leading axes."""
    first = (0,) * leading
    plain = [tensor.detach().resolve_neg() for tensor in tensors]
    return [x if x[first].is_contiguous() else x.contiguous() for x in plain]


def _over_time(per_run: Sequence[Tensor], span: Span) -> list[Tensor]:
    return [x[:, None].expand(-1, span.steps + 1, *x.shape[1:]) for x in _dense(per_run, 1)]
