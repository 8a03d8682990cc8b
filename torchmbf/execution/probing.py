"""Choosing the runs and steps on which a model is tried before it is filtered."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchmbf.execution import failures
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.settings import is_traced, own_settings
from torchmbf.kernels.recording.listing import Function, Listing, list_calls, repeats
from torchmbf.kernels.recording.watch import Outline, Watch, tracing
from torchmbf.linalg import Entries
from torchmbf.models.calling import call
from torchmbf.models.checks.contract import check_contract, fits_any_batch
from torchmbf.models.checks.linearity import count_runs, is_unmeasured
from torchmbf.models.equations import overrides
from torchmbf.models.methods import own_measurement, own_move
from torchmbf.models.model import Model
from torchmbf.models.noise import observation_root, prior_root, process_root
from torchmbf.models.step import CallError, Step, with_covariates

_OWN = ("transition", "observe", "likelihood", "transition_jacobian", "observation_jacobian")
_OTHER_LAWS = {"sample_transition": own_move, "observation_log_prob": own_measurement}


class _Probed(NamedTuple):
    """What the methods that decide the structure did at a step, and the values that they read.

    Attributes:
        slots: If they are all our own, the watch covers them, and they read these of its tensors.
    """

    evaluate: Function
    listing: Listing
    slots: list[int] | None
    values: list[Tensor]

    def reached(self, watched: list[Tensor]) -> list[Tensor] | None:
        """The tensors that they read now, unless they have changed."""
        if self.slots is not None:
            return [watched[slot] for slot in self.slots]
        with torch.no_grad():
            return repeats(self.evaluate, [], self.listing)


class _Tried(NamedTuple):
    """A model as it was when it was last tried, and the call."""

    watch: Watch
    outline: Outline
    shapes: list[Any]
    probed: _Probed | None


# Kept apart from the filters, so that a call never changes one.
_tried: WeakKeyDictionary[object, _Tried] = WeakKeyDictionary()


def on_call(algorithm: Algorithm, inputs: Inputs) -> None:
    """Check the contract and find the structure, unless they are known for such a call."""
    with unless_known(algorithm, algorithm.model, inputs) as (contract, structure):
        if not (contract or structure):
            return
        steps, first, mean = choose_steps(algorithm.model, inputs)
        if contract and not is_traced():
            many = algorithm.num_points > 1
            for doubt in check_contract(
                algorithm.model, first, mean, many, algorithm.jacobian_entries
            ):
                failures.warn_once(algorithm, doubt.partition(":")[0], doubt)
        algorithm._find_structure(steps)


def before_any_call(algorithm: Algorithm) -> None:
    """Find the structure at the default steps, if the model takes those."""
    steps = default_steps(algorithm.model)
    forget(algorithm)
    with own_settings(algorithm.model):
        try:
            algorithm._find_structure(steps)
        except (TypeError, AttributeError, IndexError, RuntimeError):
            # The model may need controls, or a batch of one size. It is probed on its first
            # real step, where a true fault is raised again.
            algorithm.structure = None
        except ValueError:
            require_jacobians(algorithm.model, steps[0])
            raise


@contextmanager
def unless_known(owner: object, model: Model, inputs: Inputs) -> Iterator[tuple[bool, bool]]:
    """Whether a filter has to check the contract, and to probe the structure, for this call.

    The contract concerns the model's code, and only gives errors and warnings, so a watch will do.
    Results rest on the structure. It is known only if the methods that decide it list the same
    calls as before, on the same values and for the same times and controls.
    """
    if is_traced() or not model.initial_mean.is_cpu:
        forget(owner)  # The structure is about to be that of other tensors.
        yield True, True
        return
    timeline = [field.detach() for field in inputs.timeline if field is not None]
    shapes = [len(inputs.observations), *(field.shape[2:] for field in timeline)]
    last = _tried.get(owner)
    if last is None or last.shapes != shapes or not last.outline.fits(now := last.watch.read()):
        with tracing() as ran:
            yield True, True
        # A watch that led to the filter would keep it alive.
        frames = [x for x in ran.frames if id(owner) not in map(id, x.f_locals.values())]
        watch = Watch(model, ran._replace(frames=frames))
        _tried[owner] = _Tried(watch, Outline(watch.read()), shapes, None)
        return
    probed, watched = last.probed, last.outline.tensors(now)
    reached = probed and probed.reached(watched)
    if probed and reached and all(map(torch.equal, reached + timeline, probed.values)):
        yield False, False
        return
    yield False, True
    if not (probed and reached):
        linear = getattr(owner, "uses_linear_entries", True)
        probed, reached = _list_methods(model, inputs.step_at(0), linear, watched)
    if probed:
        probed = probed._replace(values=list(map(_copy, reached + timeline)))
    _tried[owner] = last._replace(probed=probed)


@torch.no_grad()
def _list_methods(
    model: Model, step: Step, linear: bool, watched: list[Tensor]
) -> tuple[_Probed | None, list[Tensor]]:
    step = with_covariates(Step(*map(_copy, step)), _copy(step.covariates))
    evaluate = partial(_evaluate, model, step, linear)
    with tracing() as ran:
        listing, reached, *_ = list_calls(evaluate, [])
    if ran.frames or not listing.is_whole:
        return _Probed(evaluate, listing, None, []) if listing.is_whole else None, reached
    slots = [slot for slot, tensor in enumerate(watched) if id(tensor) in map(id, reached)]
    return _Probed(evaluate, listing, slots, []), [watched[slot] for slot in slots]


def _evaluate(model: Model, step: Step, linear: bool, _: Sequence[Tensor]) -> list[Any]:
    """The model's noises at the prior mean and, if its linear entries matter, all its methods."""
    x = model.initial_mean.expand(count_runs(step), 1, -1)
    results = [process_root(model, x, step, True), observation_root(model, x, step, True)]
    if linear:
        results += [call(getattr(model, name), x, step) for name in _OWN if overrides(model, name)]
        for name, own in _OTHER_LAWS.items():
            results += [call(own(model), x, step)] if overrides(model, name) else []
        results.append(prior_root(model, True))
    return results


def _copy(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.detach().clone()


def forget(owner: object) -> None:
    """Have a filter's next call try its model again."""
    _tried.pop(owner, None)


def choose_steps(model: Model, inputs: Inputs) -> tuple[list[Step], Step, Tensor]:
    """The steps on which to probe the structure, and a step and prior means for the contract.

    Two runs will do, unless the model holds a parameter for each run and so takes only all.
    """
    mean, count = inputs.initial_mean.detach(), inputs.observations.shape[1]
    step = inputs.step_at(0)
    if fits_any_batch(model, _of_first_runs(step, 1)):
        steps, mean = inputs.sample_steps(), mean[:2]
        step = _of_first_runs(steps[0], len(mean))
    else:
        indices = sorted({0, count // 2, max(count - 2, 0)})
        steps = [_for_all_runs(inputs.step_at(index), len(mean)) for index in indices]
    return steps, step, mean


def default_steps(model: Model) -> list[Step]:
    """The first two steps of a call that gives neither times nor controls."""
    like, dt = model.initial_mean, model.dt
    return [
        Step(
            like.new_full((), index, dtype=torch.int64),
            like.new_full((1, 1, 1), index * dt),
            like.new_full((1, 1, 1), dt),
            None,
        )
        for index in range(2)
    ]


def require_jacobians(model: Model, step: Step) -> None:
    """Refuse a model without Jacobians in its linear entries, which looks like a false claim."""
    with suppress(CallError):
        check_contract(model, step, model.initial_mean.detach()[None], False, model.linear)


def unweighted(model: Model, step: Step, groups: Sequence[Entries]) -> str | None:
    """What to say if the measurement cannot weigh the particles of one of these groups."""
    for entries in groups if model.has_gaussian_noise else ():
        with suppress(Exception):  # It may need controls, or not be defined at a far point.
            if is_unmeasured(model, step, entries):
                names = ", ".join(model.state_names[entry] for entry in entries)
                return (
                    f"observe does not depend on {names}, so the particles for those entries are "
                    "never weighted by a measurement, and this method cannot learn them from how "
                    "they move the others; use AdaptiveDBF, RBPF or UKF"
                )
    return None


def _of_first_runs(step: Step, runs: int) -> Step:
    control = None if step.control is None else step.control[:runs]
    first = Step(step.index, step.time[:runs], step.dt[:runs], control)
    return with_covariates(first, None if step.covariates is None else step.covariates[:runs])


def _for_all_runs(step: Step, runs: int) -> Step:
    return step._replace(time=step.time.expand(runs, -1, -1))
