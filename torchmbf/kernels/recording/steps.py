"""Recording a step for one run, and its vector-Jacobian product."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.kernels import hints
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording.recorder import Recorder
from torchmbf.kernels.recording.stand_ins import StandIns
from torchmbf.kernels.recording.tape import Ref, Routine

# From what is carried and the step's inputs, to what is carried on and the step's outputs.
Step = Callable[[Sequence[Tensor], Sequence[Tensor]], tuple[list[Tensor], list[Tensor]]]

# The detection of anomalies is a setting of the process, which a recording switches off.
_alone = threading.RLock()


class UnsettledError(NotFusableError):
    """What a step carries on has other shapes than what it was handed."""


class Recording(NamedTuple):
    """A routine, and the tensors that its step reached by itself.

    Attributes:
        externs: One on each of the tape's extern storages.
        per_run: Those that have a value for each run. They are fed after the step's inputs.
        shared: The others that need a gradient.
    """

    routine: Routine
    externs: list[Tensor]
    per_run: list[Tensor]
    shared: list[Tensor]


class Forward(NamedTuple):
    """A step. Its routine emits `outputs` tensors, and then the step's decisions."""

    recording: Recording
    outputs: int


class Backward(NamedTuple):
    """A step's vector-Jacobian product.

    Its routine is fed the inputs, the tensors `per_run`, and the gradients of the `outputs`. It
    carries the gradients of the `carried`, emits those of the `inputs`, and sums those of the
    `parameters`, which count through `per_run` and then `shared`. Each is a list of places.
    """

    recording: Recording
    carried: list[int]
    inputs: list[int]
    parameters: list[int]
    outputs: list[int]


def record(
    step: Step,
    carry: Sequence[Tensor],
    inputs: Sequence[Tensor],
    runs: int | None,
    known: frozenset[str],
) -> Forward:
    """Record a step on its first run. For `runs` see `StandIns`, and for `known` see `Recorder`."""
    with _session(runs, known, False) as session:
        (given, states), (fed, feeds) = session.given(carry), session.given(inputs)
        following, outputs = session.call(step, given, fed)
        if any(tensor.shape[:1] != (1,) for tensor in following + outputs):
            raise NotFusableError("the step for one run gives results for several")
        if [(x.shape, x.dtype) for x in following] != [(x.shape, x.dtype) for x in given]:
            raise UnsettledError("the belief changes its shape from step to step")
        ref = session.recorder.ref
        carried = tuple(zip(states, map(ref, following), strict=True))
        emitted = (*map(ref, outputs), *session.recorder.decisions)
        return Forward(session.finish(carried, feeds, (), emitted), len(outputs))


def record_backward(
    step: Step,
    carry: Sequence[Tensor],
    inputs: Sequence[Tensor],
    runs: int | None,
    known: frozenset[str],
) -> Backward | None:
    """Record a step and its gradients, or return `None` if nothing needs one."""
    needed = [tensor.requires_grad for tensor in carry]
    while True:
        with _session(runs, known, True) as session:
            given, states = session.given(carry, needed)
            fed, feeds = session.given(inputs, [tensor.requires_grad for tensor in inputs])
            following, outputs = session.call(step, given, fed)
            session.require_known_leaves(following + outputs)
            reached = [old or new.requires_grad for old, new in zip(needed, following, strict=True)]
            if reached == needed:
                return _pull_back(session, (given, fed), (following, outputs), states, feeds)
        needed = reached


class _Session:
    def __init__(self, runs: int | None, known: frozenset[str], gradients: bool) -> None:
        self.recorder = Recorder(known)
        self.stand_ins = StandIns(self.recorder, runs, gradients)

    def given(
        self, tensors: Sequence[Tensor], needed: Sequence[bool] = ()
    ) -> tuple[list[Tensor], tuple[Ref, ...]]:
        with self.recorder.paused():
            pairs = [self.recorder.given(tensor[:1]) for tensor in tensors]
        for (copy, _), flag in zip(pairs, needed, strict=False):
            copy.requires_grad_(flag)
        return [copy for copy, _ in pairs], tuple(ref for _, ref in pairs)

    def call(self, step: Step, *given: Any) -> tuple[list[Tensor], list[Tensor]]:
        with self.stand_ins:
            following, outputs = step(*given)
            return self.stand_ins.swap(following), self.stand_ins.swap(outputs)

    def require_known_leaves(self, results: Sequence[Tensor]) -> None:
        aliases = {id(alias) for _, alias in self.stand_ins.shared}
        pending: list[Any] = [tensor.grad_fn for tensor in results]
        seen = {None}
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += [earlier for earlier, _ in node.next_functions]
                leaf = getattr(node, "variable", None)
                if leaf is not None and id(leaf) not in aliases and not self.recorder.owns(leaf):
                    raise NotFusableError("a parameter goes straight into an autograd.Function")

    def finish(
        self, carried: Any, feeds: Any, gradients: Any, emitted: Any, **rest: Any
    ) -> Recording:
        recorder, per_run = self.recorder, self.stand_ins.per_run
        fed = (*feeds, *(ref for _, _, ref in per_run), *gradients)
        routine = Routine(recorder.tape, carried, fed, emitted, **rest)
        tensors = ([entry[0] for entry in kind] for kind in (per_run, self.stand_ins.shared))
        return Recording(routine, recorder.externs, *tensors)


@contextmanager
def _session(runs: int | None, known: frozenset[str], gradients: bool) -> Iterator[_Session]:
    session = _Session(runs, known, gradients)
    recorder = session.recorder
    # Hooks on saved tensors and the detection of anomalies would add operations of their own.
    plain = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
    with _alone, torch.inference_mode(False), torch.set_grad_enabled(gradients), plain:
        try:
            with torch.autograd.set_detect_anomaly(False), hints.listening(recorder.hint), recorder:
                yield session
        finally:
            if recorder.refusal is not None:
                raise recorder.refusal
    if recorder.raised is not None:
        raise recorder.raised


def _pull_back(
    session: _Session,
    arguments: tuple[list[Tensor], list[Tensor]],
    results: tuple[list[Tensor], list[Tensor]],
    states: tuple[Ref, ...],
    feeds: tuple[Ref, ...],
) -> Backward | None:
    (carry, inputs), (following, outputs), recorder = arguments, results, session.recorder
    parameters = [stand_in for _, stand_in, _ in session.stand_ins.per_run]
    parameters += [alias for _, alias in session.stand_ins.shared]
    carried, reported = _needing(carry), _needing(outputs)
    ends = [following[place] for place in carried] + [outputs[place] for place in reported]
    pulls, pull_refs = session.given(ends)
    if not (live := _needing(ends)):
        return None
    starts = [tensor for tensor in (*carry, *inputs, *parameters) if tensor.requires_grad]
    found = torch.autograd.grad(
        [ends[place] for place in live], starts, [pulls[place] for place in live], allow_unused=True
    )
    refs = {id(x): recorder.ref(g) for x, g in zip(starts, found, strict=True) if g is not None}
    fed, summed = ([n for n, x in enumerate(xs) if id(x) in refs] for xs in (inputs, parameters))
    decided = tuple(recorder.input_like(ref) for ref in recorder.decisions)
    recording = session.finish(
        tuple((pull_refs[n], refs.get(id(carry[place]))) for n, place in enumerate(carried)),
        feeds,
        pull_refs[len(carried) :],
        tuple(refs[id(inputs[place])] for place in fed),
        restored=states,
        decided=decided,
        summed=tuple(refs[id(parameters[place])] for place in summed),
    )
    return Backward(recording, carried, fed, summed, reported)


def _needing(tensors: Sequence[Tensor]) -> list[int]:
    return [place for place, tensor in enumerate(tensors) if tensor.requires_grad]
