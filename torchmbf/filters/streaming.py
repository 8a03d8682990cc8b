"""The short way through `Filter.step`, for a compiled filter whose last step was much the same."""

import dataclasses
import math
from array import array
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_structure

from torchmbf.execution.history import Report
from torchmbf.execution.inputs import JITTER
from torchmbf.filters.results import Estimate, State, fields
from torchmbf.kernels import Stepper

_FORM = attrgetter("shape", "dtype", "is_cpu", "requires_grad")
_NUMBERS = (float, int)


class Arguments(NamedTuple):
    """Those of `Filter.step` that decide which way it takes."""

    observation: Any
    time: Any
    dt: Any
    control: Any
    keep: Any
    covariates: Any = None


class QuickState(State):
    """A state that knows its stream, its tensors, and its count and time as numbers.

    Any copy of it is a plain state.
    """

    ticket: tuple["Stream", list[Tensor], int, float] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return State, tuple(self)


class Live(NamedTuple):
    """The belief of a state that comes from `predict` or `update`.

    Attributes:
        state: The state before the measurement at the present time.
        dt: The last move's interval, if `predict` made it.
        control: The last move's input.
        keep: What the last `update` kept.
        covariates: Those of the last `update`, which stand in where nothing is measured.
        pending: The arguments of the `update` at the present time, if there has been one.
        keys: Its random keys.
    """

    state: State
    dt: Any = None
    control: Any = None
    keep: tuple[str, ...] = ()
    covariates: Any = None
    pending: Arguments | None = None
    keys: Tensor | None = None

    def require_moved(self, call: str) -> None:
        """Refuse a second measurement with no move in between."""
        if self.pending is not None:
            raise ValueError(
                f"{call} was given a state that has already been updated; call predict first, "
                "with dt=0 if both measurements have the same time"
            )


def as_live(state: State) -> Live:
    """Any state as `predict` and `update` hold it."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from init or step, or from predict or update; "
            f"got {type(state).__name__}"
        )
    return state.belief if isinstance(state.belief, Live) else Live(state)


def is_checked(count: int) -> bool:
    """Whether the precision is checked at this streamed step: early on, and then seldom."""
    return count % 1024 == 0 or count in (2, 16)


class Stream:
    """Repeats a fused step of `owner`, whose arguments and results serve as the pattern."""

    def __init__(
        self, owner: object, stepper: Stepper, given: Arguments, state: State, estimate: Report
    ) -> None:
        self._owner, self._stepper = owner, stepper
        self._keep = tuple(given.keep) if type(given.keep) in (tuple, list) else None
        tensors = (given.observation, given.control, given.covariates)
        self._forms = [None if x is None else _FORM(x) for x in tensors]
        self._belief, self._names = _builder(state.belief), list(estimate)
        self._plain = not any("/" in name for name in estimate)
        self._defaults = dict.fromkeys(field.name for field in dataclasses.fields(Estimate))

    def admit(self, state: State) -> State:
        """The same state, ready for the short way."""
        quick, flat = QuickState(*state), tree_leaves(tuple(state))
        if state.time.numel() == 1 and all(map(Tensor.is_contiguous, flat)):
            quick.ticket = (self, flat, int(state.count), state.time.item())
        return quick

    def fits(self, owner: object, given: Arguments, count: int, due: float) -> bool:
        """Whether the long way would do nothing else with these arguments, nor say anything."""
        observation, time, dt, control, keep, covariates = given
        return (
            owner is self._owner
            and type(keep) in (tuple, list)
            and tuple(keep) == self._keep
            and type(dt) in _NUMBERS
            and 0 <= dt < math.inf
            and (time is None or (type(time) in _NUMBERS and abs(time - due) <= JITTER * dt))
            and _is_like(observation, self._forms[0])
            and (control is self._forms[1] or _is_like(control, self._forms[1]))
            and (covariates is self._forms[2] or _is_like(covariates, self._forms[2]))
            and not is_checked(count)
            and self._stepper.holds()
        )

    def step(
        self, flat: list[Tensor], count: int, now: Any, given: Arguments, keys: Tensor | None
    ) -> tuple[State, Estimate] | None:
        """What `Filter.step` returns, or `None` if it has to take the long way after all."""
        clock = array("d", (now, given.dt))
        start = clock.buffer_info()[0]
        addresses = [*map(Tensor.data_ptr, flat), given.observation.data_ptr()]
        addresses += (0 if keys is None else keys.data_ptr(), start, start + 8)
        if given.control is not None:
            addresses.append(given.control.data_ptr())
        if given.covariates is not None:
            addresses.append(given.covariates.data_ptr())
        if (results := self._stepper(addresses)) is None:
            return None
        size = len(flat)
        carry, report = results[:size], zip(self._names, results[size:], strict=True)
        state = tuple.__new__(QuickState, (self._belief(carry), *carry[-3:]))
        state.ticket = (self, carry, count + 1, now + given.dt)
        # A frozen dataclass sets its fields one by one, which would take a tenth of the step.
        estimate = object.__new__(Estimate)
        values = vars(estimate)
        values.update(self._defaults, nodes={}, failed=carry[-1])
        values.update(report if self._plain else fields(dict(report)))
        return state, estimate


def _is_like(value: Any, form: Any) -> bool:
    return type(value) is Tensor and _FORM(value) == form and value.is_contiguous()


def _builder(belief: Any) -> Callable[[list[Tensor]], Any]:
    """A function that makes a belief like this one from the first tensors of a list."""
    structure = tree_structure(belief)
    kind, size = type(belief), structure.num_leaves
    if isinstance(belief, tuple) and all(isinstance(part, Tensor) for part in belief):
        return lambda flat: tuple.__new__(kind, flat[:size])
    return lambda flat: structure.unflatten(flat[:size])
