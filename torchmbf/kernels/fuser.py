"""Running any step over time in native code, or saying why that cannot be done."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchmbf.kernels import passes, policy
from torchmbf.kernels.capture import Capture, capture
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.lease import Lease
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.plan import Kernels, Owner, Plan
from torchmbf.kernels.recording.recorder import whole
from torchmbf.kernels.recording.runs import require_apart
from torchmbf.kernels.recording.steps import Forward, Step, UnsettledError
from torchmbf.kernels.recording.watch import Watch, tracing

Report = dict[str, Tensor]
# `partial(function, *owners, **settings)` with hashable settings. From what is carried and one step
# of each input, it gives what is carried on and a report. Every tensor is `[B or 1, ...]`.
Advance = partial[tuple[Any, Report]]

_MOST_ENTRIES = 16
# The numbers in the beliefs of as many runs as take one step in torch, to see that they stay apart.
_MOST_TRIED = 2**21


class _FlatStep:
    """A step on lists of tensors. `names` are those of its report, once it has run."""

    def __init__(self, advance: Advance, structure: Any, present: tuple[bool, ...]) -> None:
        self.advance, self._structure, self._present = advance, structure, present
        self.names: list[str] = []

    def __call__(
        self, carry: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        given = iter(inputs)
        full = tuple(next(given) if present else None for present in self._present)
        following, report = self.advance(pytree.tree_unflatten(carry, self._structure), full)
        flat, structure = pytree.tree_flatten(following)
        if structure != self._structure:
            raise UnsettledError("the belief changes its structure from step to step")
        self.names = list(report)
        return flat, list(report.values())


@dataclass(eq=False)
class _Entry:
    """A captured step.

    Attributes:
        batches: For each number of runs and choice of shared inputs, why they cannot be fused.
        leased: The plan of the last streamed step, and for how long it holds.
    """

    key: Hashable
    advance: Advance  # The key has the `id` of its owners.
    capture: Capture
    outcome: Kernels | NotFusableError
    names: list[str]
    batches: dict[Hashable, NotFusableError | None] = field(default_factory=dict)
    leased: "Chosen | None" = None


class Chosen(NamedTuple):
    """How a call is run, and the tensors that its step reaches."""

    entry: _Entry
    plan: Plan | NotFusableError
    reached: list[Tensor]
    lease: Lease | None = None


class Fuser:
    """Fuses the steps of one owner, and remembers them for as long as they do the same.

    Attributes:
        recordings: How often a step has had to be recorded.
    """

    def __init__(self, owner: Owner) -> None:
        self._owner, self.recordings = owner, 0
        self._entries: list[_Entry] = []
        self._checked: set[Any] = set()
        self._thread = threading.local()

    @property
    def latest(self) -> Chosen | None:
        """What this thread's latest streamed step used."""
        return getattr(self._thread, "chosen", None)

    def end_leases(self) -> None:
        """Have the next streamed step listed again."""
        for entry in self._entries:
            if (leased := entry.leased) is not None and leased.lease is not None:
                leased.lease.end()

    def scan(
        self,
        advance: Advance,
        carry: Any,
        inputs: Sequence[Tensor | None],
        span: Span,
        streamed: bool = False,
        unasked: bool = False,
    ) -> tuple[Any, Report]:
        """What is carried past the last step, and the reports `[B, T, ...]`.

        The step is listed anew, unless it is `streamed` and the lease of an earlier one holds.
        A call that is fused `unasked` takes a GPU's kernel only if that should be fast and safe.

        Raises:
            NotFusableError: The caller has to run the steps in torch.
        """
        if policy.is_transformed():
            raise NotFusableError("it is called under a transform or a tracer, such as vmap or jvp")
        flat, structure = pytree.tree_flatten(carry)
        given = [tensor for tensor in inputs if tensor is not None]
        target, shared = _target(flat + given), tuple(len(x) == 1 for x in given)
        flat, given = ([x.expand(span.runs, *x.shape[1:]) for x in part] for part in (flat, given))
        present, first = tuple(x is not None for x in inputs), [x[:, 0] for x in given]
        forms = [(x.shape[1:], x.dtype, x.requires_grad) for x in flat + first]
        modes = (torch.is_grad_enabled(), torch.get_default_dtype(), target)
        owners = (advance.func, *map(id, advance.args), advance.keywords)
        key = (*owners, structure, present, forms, modes)
        step = _FlatStep(advance, structure, present)
        entries = [
            entry
            for entry in self._entries
            if entry.key == key and entry.capture.per_run in (None, span.runs)
        ]
        choose = partial(self._choose, key, step, entries, (flat, first), target)
        if streamed:
            chosen = self._thread.chosen = _leased(entries) or self._lease(step, choose())
        elif entries and not span.first and isinstance(entries[0].outcome, UnsettledError):
            raise UnsettledError(*entries[0].outcome.args)  # A first step in torch is never wrong.
        else:
            chosen = choose()
        if isinstance(chosen.plan, NotFusableError):
            raise type(chosen.plan)(*chosen.plan.args)
        if unasked:
            passes.require_suited(chosen.plan.kernel, span.runs)
        if span.runs > 1 and chosen.entry.capture.has_users_code:
            self._require_apart(chosen.entry, step, flat, first, shared)
        if span.lengths is not None:
            span = span._replace(lengths=span.lengths.long().contiguous())
        results = chosen.plan(span, flat, given)
        last = pytree.tree_unflatten(results[: len(flat)], structure)
        return last, dict(zip(chosen.entry.names, results[len(flat) :], strict=True))

    def _choose(
        self,
        key: Hashable,
        step: _FlatStep,
        entries: list[_Entry],
        given: tuple[list[Tensor], list[Tensor]],
        target: passes.Target,
    ) -> Chosen:
        with self._owner.settings():
            for entry in entries:
                step.names = entry.names  # A shortcut does not run the step.
                reached = entry.capture.reached(step)
                if reached is not None and step.names == entry.names:
                    break
            else:
                captured, reached = capture(step, step.advance, *given)
                self.recordings += 1
                outcome = self._kernels(captured, reached, target)
                entry = _Entry(key, step.advance, captured, outcome, step.names)
        stale = [other for other in entries if not other.capture.is_lasting]
        others = [other for other in self._entries if other not in (entry, *stale)]
        self._entries = [entry, *others[: _MOST_ENTRIES - 1]]
        if isinstance(entry.outcome, NotFusableError):
            return Chosen(entry, entry.outcome, reached)
        plan = Plan(entry.outcome, entry.capture, step, reached, self._owner)
        return Chosen(entry, plan, reached)

    def _lease(self, step: _FlatStep, chosen: Chosen) -> Chosen:
        captured, old = chosen.entry.capture, chosen.entry.leased
        if isinstance(chosen.plan, NotFusableError):
            lease = Lease.of_refusal()
        elif old and old.lease and old.lease.renew(chosen.reached):
            return old
        else:
            with self._owner.settings(), tracing() as ran:
                captured.run(step)
            baked = [whole(tensor) for tensor, _ in captured.baked(chosen.reached)]
            lease = Lease(Watch(step.advance, ran), chosen.reached, baked)
        chosen.entry.leased = leased = chosen._replace(lease=lease)
        return leased

    def _kernels(
        self, captured: Capture, reached: list[Tensor], target: passes.Target
    ) -> Kernels | NotFusableError:
        try:
            return captured.refusal or Kernels(target, captured.recorded(reached), self._checked)
        except NotFusableError as error:
            return error.at(None)

    def _require_apart(
        self,
        entry: _Entry,
        step: Step,
        carry: list[Tensor],
        inputs: list[Tensor],
        shared: tuple[bool, ...],
    ) -> None:
        runs = len((carry + inputs)[0])
        if (batch := (runs, shared)) not in entry.batches:
            count = max(2, min(runs, _MOST_TRIED * runs // max(sum(map(Tensor.numel, carry)), 1)))
            inputs = [x[: 1 if one else count] for x, one in zip(inputs, shared, strict=True)]
            try:
                with self._owner.settings():
                    require_apart(step, [x[:count] for x in carry], inputs, entry.capture.per_run)
                entry.batches[batch] = None
            except NotFusableError as error:
                entry.batches[batch] = error.at(None)
            except Exception as error:
                # If the fault is the step's own, torch raises it again.
                raise NotFusableError(f"a step of {count} runs raised {error!r}") from error
        if (refusal := entry.batches[batch]) is not None:
            raise refusal.at(None)


def _leased(entries: list[_Entry]) -> Chosen | None:
    for entry in entries:
        if (leased := entry.leased) is not None and leased.lease and leased.lease.holds():
            return leased
    return None


def _target(tensors: list[Tensor]) -> passes.Target:
    plain = all(type(x) in (Tensor, torch.nn.Parameter) for x in tensors)
    if (
        not plain
        or len({x.device for x in tensors}) > 1
        or not passes.has_target(tensors[0].device)
    ):
        raise NotFusableError(
            "its belief and its inputs are not all plain tensors on the CPU, or on one NVIDIA GPU"
        )
    return passes.find_target(tensors[0].device)


def scan_once(
    name: str, advance: Advance, carry: Any, inputs: Sequence[Tensor | None], span: Span
) -> Report | None:
    """The reports of a step that has no lasting owner, or `None` if it has to run in torch."""
    try:
        return Fuser(Owner()).scan(advance, carry, inputs, span, unasked=True)[1]
    except NotFusableError as error:
        policy.log_once(f"{name} runs in torch, because {error}")
        return None


@torch.no_grad()
def record_alone(step: Step, owner: object, carry: list[Tensor], inputs: list[Tensor]) -> Forward:
    """Record a step of one run, for code that runs without torch. It must not change its owner."""
    captured, reached = capture(step, owner, carry, inputs)
    if captured.refusal is not None:
        raise captured.refusal
    return captured.recorded(reached).forward
