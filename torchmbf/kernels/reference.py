"""A pass in torch, which checks kernels and takes the gradients that they cannot."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchmbf.kernels import hints
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.passes import Arguments, Results
from torchmbf.kernels.recording.stand_ins import Replacing
from torchmbf.kernels.recording.steps import Recording, Step

# A kernel may be off by this many roundings, plus this many times the effect of a few on its input.
_ROUNDINGS, _MARGIN = 1000, 30
_TRIALS = 3
_RUNS, _FIRST_STEPS, _LAST_STEPS = 3, 3, 2
# The kernel leads up to the last steps from so far back that it carries about so many numbers.
_LEAD = 2**24

Found = Sequence[Tensor | None]
Expect = Callable[[Arguments], Found]


def forward(
    step: Step, recording: Recording, span: Span, given: Arguments, decisions: Sequence[Tensor]
) -> Results:
    """Take the steps with a kernel's decisions. The result holds those that torch would make."""
    originals = map(id, [*recording.per_run, *recording.shared])
    replacing = Replacing(dict(zip(originals, [*given.per_run, *given.shared], strict=True)))
    carry, steps = list(given.carry), []
    for index in range(span.steps):
        inputs, made = [values[:, index] for values in given.inputs], list[Tensor]()
        if index and span.truncate and (span.first + index) % span.truncate == 0:
            carry = [tensor.detach() for tensor in carry]
        running = None if span.lengths is None else span.first + index < span.lengths
        if span.lengths is not None:
            # Runs that have ended copy the longest, so that no padding is differentiated.
            longest = span.lengths.argmax()[None]
            carry, inputs = (
                [_select(running, x, x[longest].detach()) for x in part] for part in (carry, inputs)
            )
        chosen = [values[:, index] for values in decisions]
        with replacing, hints.deciding(partial(_overrule, chosen, running, made)):
            carry, outputs = step(carry, inputs)
        carry, outputs = (
            [x.expand(span.runs, *x.shape[1:]) for x in replacing.swap(xs)]
            for xs in (carry, outputs)
        )
        steps.append(outputs + made)
    stacked = [torch.stack(values, 1) for values in zip(*steps, strict=True)]
    return Results(carry, stacked[: len(outputs)], stacked[len(outputs) :], [])


def backward(
    step: Step,
    recording: Recording,
    span: Span,
    given: Arguments,
    decisions: Sequence[Tensor],
    pulls: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """The gradients of `given.flat()`. They can be differentiated again if gradients are on."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, or a parameter would also get the gradient of a first belief that it shaped.
        flat = [
            x.view_as(x) if again else x.detach().requires_grad_(x.requires_grad)
            for x in given.flat()
        ]
        results = forward(step, recording, span, given.like(flat), decisions)
    ends = zip(results.carry + results.outputs, pulls, strict=True)
    pairs = [(end, pull) for end, pull in ends if pull is not None and end.requires_grad]
    if not pairs:
        return [None] * len(flat)
    outputs, weights = zip(*pairs, strict=True)
    starts = [tensor for tensor in flat if tensor.requires_grad]
    found = iter(
        torch.autograd.grad(outputs, starts, weights, create_graph=again, allow_unused=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in flat]


def start(span: Span, given: Arguments) -> tuple[Span, Arguments]:
    """The first steps of the first, the middle and the last run."""
    runs = sorted({0, span.runs // 2, span.runs - 1})
    steps = max(1, min(_FIRST_STEPS, int(_counts(span)[runs].min())))
    return Span(len(runs), steps, span.first), _part(given, runs, slice(steps))


def has_end(span: Span) -> bool:
    """Whether a call goes on after its `start`."""
    return span.steps > _FIRST_STEPS


def end(
    span: Span, given: Arguments, run: Callable[[Span, Arguments], Results]
) -> tuple[Span, Arguments] | None:
    """The last steps of the last of the longest runs, unless those have failed by then."""
    counts = _counts(span)
    runs = (counts == counts.max()).nonzero()[-_RUNS:, 0].tolist()
    if (last := int(counts.max()) - _LAST_STEPS) < 1:
        return None
    size = len(runs) * sum(x[0].numel() for x in given.carry)
    first = max(0, last - 1 - _LEAD // max(size, 1))
    lead = Span(len(runs), last - first, span.first + first)
    carry = run(lead, _part(given, runs, slice(first, last))).carry
    sound = [n for n in range(len(runs)) if not any(x[n].isnan().any() for x in carry)]
    if not sound:
        return None
    part = _part(given, [runs[n] for n in sound], slice(last, last + _LAST_STEPS))
    pairs = zip(carry, given.carry, strict=True)
    carry = [new[sound].requires_grad_(old.requires_grad) for new, old in pairs]
    return Span(len(sound), _LAST_STEPS, span.first + last), part._replace(carry=carry)


def _counts(span: Span) -> Tensor:
    """How many of the steps each run takes."""
    if span.lengths is None:
        return torch.full([span.runs], span.steps, device="cpu")
    return (span.lengths.cpu() - span.first).clamp(0, span.steps)


def _part(given: Arguments, runs: list[int], steps: slice) -> Arguments:
    carry, inputs, per_run, shared = given.like([x.detach() for x in given.flat()])
    parts = [[x[runs] for x in part] for part in (carry, [x[:, steps] for x in inputs], per_run)]
    pairs = zip(Arguments._make([*parts, shared]).flat(), given.flat(), strict=True)
    return given.like([new.requires_grad_(old.requires_grad) for new, old in pairs])


def require_agreement(
    trial: Callable[[Arguments], tuple[Found, Expect]], given: Arguments, is_end: bool
) -> None:
    """Refuse a kernel unless its results are torch's, up to the effect of rounding.

    `trial` gives the kernel's results, and a function that gives torch's with the same decisions.
    Rounding can also tip a threshold, such as that of a null pivot. So a kernel that fails is tried
    again on slightly different arguments, where only a wrong one fails again.
    """
    for _ in range(_TRIALS):
        found, expect = trial(given)
        expected, given = expect(given), given.like([_shaken(tensor) for tensor in given.flat()])
        excess = [_distance(a, b) - _rounding(b) for a, b in zip(found, expected, strict=True)]
        if all(error <= 0 for error in excess):
            return
        effects = map(_distance, expect(given), expected)
        if all(error <= _MARGIN * effect for error, effect in zip(excess, effects, strict=True)):
            return
    steps = "last" if is_end else "first"
    raise NotFusableError(f"its kernel does not agree with torch on the {steps} steps")


def pattern(like: Tensor) -> Tensor:
    """Irregular numbers between −1 and 1, drawn from no generator."""
    counts = torch.arange(1, like.numel() + 1, dtype=torch.float64, device="cpu")
    return counts.square().sin().view(like.shape).to(like)


def _overrule(
    chosen: list[Tensor], running: Tensor | None, made: list[Tensor], own: Tensor
) -> Tensor:
    theirs = chosen[len(made)]
    made.append(own.expand(max(len(own), len(theirs)), *own.shape[1:]).reshape(theirs.shape))
    return _select(running, theirs, made[-1]).reshape(-1, *own.shape[1:])


def _select(running: Tensor | None, values: Tensor, others: Tensor) -> Tensor:
    if running is None:
        return values
    return torch.where(running.view(-1, *[1] * (values.dim() - 1)), values, others)


def _distance(found: Tensor | None, expected: Tensor | None) -> float:
    """The mean absolute difference, wherever torch has a number. `None` stands for zeros."""
    if found is None or expected is None:
        other = expected if found is None else found
        return 0.0 if other is None else _distance(torch.zeros_like(other), other)
    found, expected = found.detach().double(), expected.detach().double()
    gaps = (found - expected).abs().masked_fill(~expected.isfinite(), 0)
    return float(gaps.sum()) / max(gaps.numel(), 1)


def _rounding(expected: Tensor | None) -> float:
    if expected is None:
        return 0.0
    if expected.dtype == torch.bool:
        return 0.25  # Rounding tips a test only now and then.
    if not expected.is_floating_point():
        return 1.0  # Rounding may tip a choice to its neighbour.
    return _ROUNDINGS * torch.finfo(expected.dtype).eps * _distance(None, expected)


def _shaken(tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor
    shaken = tensor.detach() * (1 + 4 * torch.finfo(tensor.dtype).eps * pattern(tensor))
    return shaken.requires_grad_(tensor.requires_grad)
