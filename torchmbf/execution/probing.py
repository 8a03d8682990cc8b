"""Choosing the runs and steps on which a model is tried before it is filtered."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchmbf.execution.inputs import Inputs
from torchmbf.execution.settings import is_traced
from torchmbf.kernels import Snapshot
from torchmbf.linalg import Entries
from torchmbf.models.checks.contract import check_contract, fits_any_batch
from torchmbf.models.checks.linearity import is_unmeasured
from torchmbf.models.model import Model
from torchmbf.models.step import CallError, Step, with_covariates


class _Tried(NamedTuple):
    """A model as it was when it was last tried, and the call."""

    code: Snapshot
    values: Snapshot
    shapes: list[Any]
    timeline: list[Tensor]


# Kept apart from the filters, so that a call never changes one.
_tried: WeakKeyDictionary[object, _Tried] = WeakKeyDictionary()


@contextmanager
def unless_known(owner: object, model: Model, inputs: Inputs) -> Iterator[tuple[bool, bool]]:
    """Whether a filter has to check the contract, and to probe the structure, for this call.

    The contract concerns the model's code. The structure also depends on the values of its
    parameters, and on the times and controls.
    """
    if is_traced() or not model.initial_mean.is_cpu:
        yield True, True
        return
    timeline = [field.detach() for field in inputs.timeline if field is not None]
    shapes = [len(inputs.observations), *(field.shape[2:] for field in timeline)]
    last = _tried.get(owner)
    same = last is not None and last.shapes == shapes and last.code.holds()
    if same and last and last.values.holds() and all(map(torch.equal, timeline, last.timeline)):
        yield False, False
        return
    yield not same, True
    code = last.code if same and last else Snapshot(model)
    _tried[owner] = _Tried(code, code.with_values(), shapes, [field.clone() for field in timeline])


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
