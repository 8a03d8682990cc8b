"""A recorded step with its kernels, as one differentiable operation over a whole sequence."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels import passes, policy, reference
from torchmbf.kernels.capture import Capture, Recorded
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.native.kernel import Span
from torchmbf.kernels.passes import Arguments, Kernel, Results, Target
from torchmbf.kernels.recording.listing import storage_of
from torchmbf.kernels.recording.recorder import whole
from torchmbf.kernels.recording.stand_ins import Replacing
from torchmbf.kernels.recording.steps import Backward, Step
from torchmbf.kernels.reference import Expect, Found

_LARGEST_COPY = 2**22


class Owner(NamedTuple):
    """What a backward pass needs from whoever made the call, which has returned by then.

    Attributes:
        tell: Is told why gradients are taken in torch, if they are.
        settings: Makes the context in which the step runs in torch.
    """

    tell: Callable[[str], None] = policy.log_once
    settings: Callable[[], AbstractContextManager[Any]] = nullcontext


class Kernels:
    """The kernels of a recorded step, which all its calls share.

    Args:
        checked: The uses of kernels that have been compared with torch. It is added to.
    """

    def __init__(self, target: Target, recorded: Recorded, checked: set[Any]) -> None:
        self.forward, self.checked = passes.forward_kernel(target, recorded.forward), checked
        self._target = target
        self._backward: dict[tuple[bool, ...], Kernel | NotFusableError] = {}

    def backward(self, step: Backward, present: tuple[bool, ...]) -> Kernel:
        """The kernel for the case that only these of the step's outputs have gradients."""
        if present not in self._backward:
            try:
                self._backward[present] = passes.backward_kernel(self._target, step, present)
            except NotFusableError as error:
                self._backward[present] = error.at(None)
        if isinstance(kernel := self._backward[present], NotFusableError):
            raise kernel.at(None)
        return kernel


class Plan:
    """Runs a captured step over time, on the tensors that it has `reached` in this call."""

    def __init__(
        self, kernels: Kernels, capture: Capture, step: Step, reached: list[Tensor], owner: Owner
    ) -> None:
        self._kernels, self._capture, self._step, self._owner = kernels, capture, step, owner
        self.kernel, self._reached = kernels.forward, reached
        self.forward, self._backward = capture.recorded(reached)
        self._copies: dict[int | None, Tensor] = {}

    @property
    def is_differentiable(self) -> bool:
        """Whether anything that the step reads needs a gradient."""
        return self._backward is not None

    def __call__(self, span: Span, carry: list[Tensor], inputs: list[Tensor]) -> list[Tensor]:
        """What is carried past the last step, and then the outputs `[B, T, ...]`."""
        recording = (self._backward or self.forward).recording
        if self._backward is not None:
            # The caller may write into these before the backward pass.
            carry, inputs = (
                [x.clone() if x.stride(0) else x for x in xs] for xs in (carry, inputs)
            )
        given = Arguments(carry, inputs, recording.per_run, recording.shared)
        variant = self.kernel.variant(span.runs)
        if unchecked := self._unchecked((self.kernel, variant), span):
            self._check(unchecked, partial(self._try_forward, variant), span, given)
        if self._backward is not None:
            return list(_Sequence.apply(self.on_copies(_LARGEST_COPY), span, given, *given.flat()))
        results = self.run(span, given, save=False)
        return results.carry + results.outputs

    def run(self, span: Span, given: Arguments, save: bool, variant: int | None = None) -> Results:
        """The forward pass."""
        variant = self.kernel.variant(span.runs) if variant is None else variant
        return passes.forward(self.kernel, variant, self.forward, span, given, save)

    def on_copies(self, largest: float) -> "Plan":
        """The same plan on copies of those of the model's tensors that have up to so many bytes."""
        other = copy.copy(self)
        copies = other._copies = {}

        def copied(field: str, tensor: Tensor) -> Tensor:
            if field != "externs" or tensor.untyped_storage().nbytes() > largest:
                return tensor
            if (storage := storage_of(tensor)) not in copies:
                copies[storage] = whole(tensor).clone()
            return copies[storage]

        other.forward, other._backward = Recorded(self.forward, self._backward).mapped(copied)
        return other

    def large(self) -> list[Tensor]:
        """The model's tensors that were not copied, and so must not change."""
        assert self._backward is not None
        externs = self._backward.recording.externs
        return [
            x
            for x in externs
            if x.untyped_storage().nbytes() > _LARGEST_COPY and not x.is_inference()
        ]

    def constant(self, results: Results) -> list[Tensor]:
        """Those of a forward pass's results that no gradient passes through."""
        assert self._backward is not None
        parts = ((results.carry, self._backward.carried), (results.outputs, self._backward.outputs))
        return [x for found, live in parts for place, x in enumerate(found) if place not in live]

    def pull_back(
        self,
        span: Span,
        given: Arguments,
        results: Results,
        pulls: Sequence[Tensor | None],
    ) -> list[Tensor | None]:
        """The gradients of `given.flat()`. Of the outputs, `results` has the last step's alone."""
        assert self._backward is not None
        try:
            return self._pull_back(self._backward, span, given, results, pulls)
        except NotFusableError as error:
            reason = str(error)
        if (plan := self._as_called()) is None:
            raise RuntimeError(
                f"the gradients of a fused call have to be taken in torch, because {reason}, but "
                "the model or the filter has changed since the call; call backward before changing "
                "it, or hold what you change as a tensor"
            )
        self._owner.tell(f"takes its gradients in torch, because {reason}")
        recording, given = self._backward.recording, self._as_given(given)
        with self._in_torch(given):
            return reference.backward(plan._step, recording, span, given, results.decisions, pulls)

    def _pull_back(
        self,
        step: Backward,
        span: Span,
        given: Arguments,
        results: Results,
        pulls: Sequence[Tensor | None],
    ) -> list[Tensor | None]:
        if torch.is_grad_enabled():
            raise NotFusableError("they are to be differentiated again")
        if policy.is_transformed() or not all(x is None or torch._C._has_storage(x) for x in pulls):
            raise NotFusableError("they are batched or traced")
        present = tuple(pull is not None for pull in pulls[len(given.carry) :])
        kernel = self._kernels.backward(step, present)
        variant = kernel.variant(span.runs)

        def is_sound() -> bool:
            return _are_finite(pulls) and not _have_failed(results.outputs)

        # If the loss is NaN or the model has changed since, the check waits for a later call.
        unchecked = self._unchecked((kernel, variant), span)
        if unchecked and is_sound() and (plan := self._as_called()):
            trial = partial(plan._try_backward, (kernel, variant, step), present)
            plan._check(unchecked, trial, span, self._as_given(given))
        gradients = passes.backward(kernel, variant, step, span, given, results, pulls)
        # Where torch never visits a branch, such as the move after the last step, a kernel
        # multiplies it by zero. But torch could do no better with a loss that is NaN itself.
        if not _are_finite(gradients) and is_sound():
            raise NotFusableError("its kernel's are not finite")
        return gradients

    def _as_called(self) -> "Plan | None":
        """A plan whose step in torch takes the call's tensors, unless that step has changed."""
        with self._owner.settings():
            now = self._capture.listed_again(self._step)
        if now is None:
            return None
        assert self._backward is not None
        recording, other = self._backward.recording, copy.copy(self)
        # These are among the arguments, and are replaced in their turn.
        arguments = set(map(id, recording.per_run + recording.shared))
        then = [x if id(x) in arguments else self._as_it_was(x) for x in self._reached]

        def step(*given: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
            with Replacing(dict(zip(map(id, now), then, strict=True))) as replacing:
                return replacing.swap(self._step(*given))

        other._step = step
        return other

    def _as_it_was(self, tensor: Tensor) -> Tensor:
        if (values := self._copies.get(storage_of(tensor))) is None:
            return tensor
        return values.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _as_given(self, given: Arguments) -> Arguments:
        """The arguments with the values that the parameters had in the call."""
        assert self._backward is not None
        old = map(self._as_it_was, self._backward.recording.shared)
        with torch.enable_grad():
            pairs = zip(given.shared, old, strict=True)
            shared = [x if x.equal(then) else then + (x - x.detach()) for x, then in pairs]
        return given._replace(shared=shared)

    @contextmanager
    def _in_torch(self, given: Arguments) -> Iterator[None]:
        """A stretch in which torch is set as it was when the step was recorded."""
        full = torch.autocast(given.flat()[0].device.type, enabled=False)
        with self._owner.settings(), full:
            yield

    def _unchecked(self, use: tuple[Any, ...], span: Span) -> list[tuple[Any, ...]]:
        """The stretches of a call on which this use of a kernel is yet to be checked."""
        stretches = [(*use, span.runs > 1, self._backward is None, late) for late in (False, True)]
        return [
            x for x in stretches[: 1 + reference.has_end(span)] if x not in self._kernels.checked
        ]

    def _check(self, uses: list[tuple[Any, ...]], trial: Any, span: Span, given: Arguments) -> None:
        for use in uses:
            run = partial(self.run, save=False, variant=self.kernel.variant(span.runs))
            sample = reference.end(span, given, run) if use[-1] else reference.start(span, given)
            try:
                if sample is not None:
                    with self._in_torch(given):
                        reference.require_agreement(partial(trial, sample[0]), sample[1], use[-1])
                    self._kernels.checked.add(use)
            except (RuntimeError, IndexError, ValueError) as error:
                # If the fault is the step's own, torch raises it again.
                raise NotFusableError(f"checking its kernel raised {error!r}") from error

    def _try_forward(self, variant: int, span: Span, given: Arguments) -> tuple[Found, Expect]:
        found = self.run(span, given, True, variant)
        recording = (self._backward or self.forward).recording

        def expect(arguments: Arguments) -> Found:
            results = reference.forward(self._step, recording, span, arguments, found.decisions)
            return results.outputs + results.decisions

        return found.outputs + found.decisions, expect

    def _try_backward(
        self,
        use: tuple[Kernel, int, Backward],
        present: Sequence[bool],
        span: Span,
        given: Arguments,
    ) -> tuple[Found, Expect]:
        results = self.run(span, given, True)
        pulls: list[Tensor | None] = [None] * len(results.carry)
        for output, is_present in zip(results.outputs, present, strict=True):
            pulls.append(reference.pattern(output) if is_present else None)
        found = passes.backward(*use, span, given, results, pulls)
        expect = partial(reference.backward, self._step, use[2].recording, span)
        needed = [
            x if start.requires_grad else None for x, start in zip(found, given.flat(), strict=True)
        ]
        return needed, partial(expect, decisions=results.decisions, pulls=pulls)


class _Sequence(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, plan: Plan, span: Span, given: Arguments, *flat: Tensor) -> Any:
        results = plan.run(span, given, save=True)
        context.set_materialize_grads(False)
        context.mark_non_differentiable(*plan.constant(results))
        context.save_for_backward(*flat, *results.decisions, *results.beliefs, *plan.large())
        counts = (len(results.decisions), len(results.beliefs))
        context.call = (plan, span, given.like([None] * len(flat)), *counts)
        context.last = [x[:, -1].clone() for x in results.outputs if x.is_floating_point()]
        return (*results.carry, *results.outputs)

    @staticmethod
    def backward(context: Any, *pulls: Tensor | None) -> Any:
        plan, span, outline, count, beliefs = context.call
        saved = context.saved_tensors
        given = outline.like(saved)
        kept = list(saved[len(given.flat()) :])
        results = Results([], context.last, kept[:count], kept[count : count + beliefs])
        return None, None, None, *plan.pull_back(span, given, results, pulls)


def _are_finite(tensors: Sequence[Tensor | None]) -> bool:
    return all(x is None or x.sum().isfinite() for x in tensors)


def _have_failed(last: list[Tensor]) -> bool:
    """Whether some run has NaN in every result of its last step."""
    broken = [x.isnan().reshape(len(x), -1).any(1) for x in last if x.numel()]
    return bool(broken) and bool(torch.stack(broken).all(0).any())
