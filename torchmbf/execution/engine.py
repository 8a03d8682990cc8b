"""The choice of engine: a fused kernel, torch operation by operation, or `torch.compile`."""

import threading
from collections import Counter, defaultdict
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchmbf import kernels
from torchmbf.execution import failures
from torchmbf.execution.compiling import Compiler
from torchmbf.execution.history import Report
from torchmbf.execution.keys import Keys
from torchmbf.execution.loop import Advance, Sequences, loop
from torchmbf.execution.settings import trial_settings
from torchmbf.kernels import NotFusableError, Size, Span

# Runs times the cube of the state's size, from which a step in torch that shares one covariance
# among the runs is faster than a kernel that keeps one for each.
_WORTH_SHARING = 2e6
_FEWEST_USES = 16


class Stage(NamedTuple):
    """Some successive steps of a call, and the function that takes them."""

    advance: partial[Any]
    steps: range


class Engine:
    """Runs one filter's steps. A copy of it starts afresh.

    A step to be fused is a `partial` of a method, whose keywords are hashable.
    """

    def __init__(self, name: str) -> None:
        self.name, self.forced = name, False
        self._compiler: Compiler | None = None
        self._gpu_compiler: Compiler | None = None
        self._fuser = kernels.Fuser(kernels.Owner(self._tell, trial_settings))
        self._told: set[str] = set()
        self._habits = defaultdict[Any, kernels.Habit](kernels.Habit)
        self._thread = threading.local()
        self.live: Any = None  # The `Runner` of the calls that take one measurement at a time.

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.name,)

    @property
    def used(self) -> set[str]:
        """The engines of this thread's steps since it was last cleared."""
        return (
            set() if torch.compiler.is_compiling() else vars(self._thread).setdefault("used", set())
        )

    def force(self, options: dict[str, Any], device: torch.device) -> None:
        """Fuse every later call. With options or without kernels, hand it to `torch.compile`."""
        self.forced = True
        self._compiler = Compiler(options) if options or not kernels.has_target(device) else None
        try:
            if self._compiler is None and device.type == "cpu":
                kernels.find_compiler()
        except NotFusableError as error:
            self._tell(f"runs in torch, because {error}")

    def scan(
        self,
        advance: partial[Any],
        carry: Any,
        sequences: Sequences,
        size: Size,
        lengths: Tensor | None = None,
        truncate: int | None = None,
        shortcut: Advance | None = None,
    ) -> Report:
        """Every step's results, `[B, T, ...]`. Those past a run's length mean nothing.

        A `shortcut` gives the same as `advance`, sooner, if the call runs in torch.
        """
        stages = [Stage(advance, range(sequences[0].shape[1]))]  # type: ignore[union-attr]
        return self.scan_stages(stages, carry, sequences, size, lengths, truncate, shortcut)

    def scan_stages(
        self,
        stages: list[Stage],
        carry: Any,
        sequences: Sequences,
        size: Size,
        lengths: Tensor | None = None,
        truncate: int | None = None,
        shortcut: Advance | None = None,
    ) -> Report:
        """Like `scan`, with a function for each range of steps. One that is rare is not fused."""
        uses: Counter[partial[Any]] = Counter()
        for advance, steps in stages:
            uses[advance] += len(steps)
        if len(stages) > 1:
            sequences = tuple(x.whole() if isinstance(x, Keys) else x for x in sequences)
        reports, reason = [], None
        for stage in stages:
            advance, steps = stage
            own = size if len(stages) == 1 else size._replace(steps=uses[advance])
            # Even when asked to fuse, a stray step is not worth a kernel of its own.
            common = uses[advance] >= min(_FEWEST_USES, max(uses.values()))
            span, report = Span(size.runs, len(steps), steps.start, lengths, truncate), None
            habit, recordings = self._habit(advance, len(stages)), self._fuser.recordings
            fused = common and (self._fuses(own) or (habit is not None and habit.repays(own)))
            if fused and (self.forced or not _shares(shortcut, carry, sequences, size)):
                try:
                    carry, report = self._fused(advance, carry, sequences, span)
                    self.used.add("fused")
                except NotFusableError as error:
                    reason = f"runs in torch, because {error}"
                if habit is not None and self._fuser.recordings > recordings:
                    habit.note_recording()
            if report is None:
                at = partial(self._at_age, shortcut or advance, size.device)
                carry, report = loop(at, carry, sequences, size.runs, steps, lengths, truncate)
            reports.append(report)
        # Only now, since an error in the user's model is the better news.
        self._tell(reason)
        return _joined(reports)

    def fuses_steps(self, unasked: bool = False) -> bool:
        """Whether `step` tries a kernel on the CPU."""
        return (self.forced or unasked) and self._compiler is None

    def step(
        self,
        advance: partial[Any],
        carry: Any,
        inputs: tuple[Any, ...],
        first: bool,
        unasked: bool = False,
    ) -> tuple[Any, Report, kernels.Chosen | None]:
        """One step, and how it was fused, if it was. Its first input is `[B, ...]`."""
        runs, device, reason = len(inputs[0]), inputs[0].device, None
        self.used.clear()
        if first and self.fuses_steps(unasked):
            self._fuser.end_leases()
        elif self.fuses_steps(unasked) and device.type == "cpu":
            sequences = [None if x is None else x[:, None] for x in inputs]
            try:
                carry, report = self._fuser.scan(advance, carry, sequences, Span(runs, 1), True)
                self.used.add("fused")
                return carry, {name: x[:, 0] for name, x in report.items()}, self._fuser.latest
            except NotFusableError as error:
                reason = f"runs in torch, because {error}"
        # On a GPU, one step does not repay a kernel's copies, nor the wait for its checks.
        carry, report = self._in_torch(advance, first, device.type == "cuda")(carry, inputs)
        self._tell(reason)
        return carry, report, None

    def _habit(self, advance: partial[Any], stages: int) -> kernels.Habit | None:
        """What counts the calls like this one, if repeating them can lead to a kernel."""
        if self.forced or stages > 1 or kernels.is_transformed():
            return None
        name = getattr(advance.func, "__qualname__", None)
        return self._habits[name, *advance.keywords.items(), torch.is_grad_enabled()]

    def _fuses(self, size: Size) -> bool:
        if self.forced:
            return self._compiler is None and kernels.has_target(size.device)
        return kernels.repays(size)

    def _fused(
        self, advance: partial[Any], carry: Any, sequences: Sequences, span: Span
    ) -> tuple[Any, Report]:
        tensors = tuple(x.whole() if isinstance(x, Keys) else x for x in sequences)

        def from_step(first: int, carry: Any) -> tuple[Any, Report]:
            if first and span.truncate and first % span.truncate == 0:
                carry = tree_map(Tensor.detach, carry)
            end = span.first + span.steps
            rest = [
                x if x is None or x.shape[1] == end - first else x[:, first:end] for x in tensors
            ]
            own = span._replace(steps=end - first, first=first)
            return self._fuser.scan(advance, carry, rest, own, unasked=not self.forced)

        try:
            return from_step(span.first, carry)
        except kernels.UnsettledError:
            pass
        # A first belief may share among its particles what later ones do not.
        one = range(span.first, span.first + 1)
        carry, head = loop(
            lambda _: advance, carry, tensors, span.runs, one, span.lengths, span.truncate
        )
        if span.steps == 1:
            return carry, head
        carry, tail = from_step(one.stop, carry)
        return carry, _joined([head, tail])

    def _at_age(self, advance: Advance, device: torch.device, age: int) -> Advance:
        unserved = device.type == "cuda" and not kernels.has_target(device)
        # Gradients take two steps to reach every part of the belief.
        return self._in_torch(advance, age < 1 + torch.is_grad_enabled(), unserved)

    def _in_torch(self, advance: Advance, first: bool, unfused_gpu: bool) -> Advance:
        compiler = self._compiler
        # On a GPU `torch.compile` needs Triton, which torch lacks on Windows.
        if self.forced and compiler is None and unfused_gpu and find_spec("triton"):
            compiler = self._gpu_compiler = self._gpu_compiler or Compiler({})
        self.used.add("torch" if compiler is None else "torch.compile")
        # A first step has other shapes than the rest, and would cost a second compilation.
        return advance if first or compiler is None else compiler(advance)

    def _tell(self, reason: str | None) -> None:
        if reason is None or reason in self._told:
            return
        self._told.add(reason)
        if self.forced:
            failures.warn(f"{self.name} {reason}.")
        else:
            kernels.log_once(f"{self.name} {reason}")


def _joined(reports: list[Report]) -> Report:
    if len(reports) == 1:
        return reports[0]
    return {name: torch.cat([report[name] for report in reports], 1) for name in reports[0]}


@torch.no_grad()
def _shares(shortcut: Advance | None, carry: Any, sequences: Sequences, size: Size) -> bool:
    """Whether torch is faster, because all runs go on sharing a large part of the belief."""

    def is_worth(belief: Any) -> bool:
        shared = [x.numel() for x in tree_leaves(belief) if len(x) < size.runs]
        return size.runs * max(shared, default=0) ** 1.5 > _WORTH_SHARING

    if shortcut is None or size.points > 1 or not is_worth(carry):
        return False
    whole = tuple(x.whole() if isinstance(x, Keys) else x for x in sequences)
    return is_worth(loop(lambda _: shortcut, carry, whole, size.runs, range(1), None, None)[0])
