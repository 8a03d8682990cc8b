"""The short way through `Filter.step`, for a compiled filter whose last step was much the same."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_structure

from torchmbf.execution.history import Report
from torchmbf.execution.inputs import JITTER
from torchmbf.execution.results import Estimate, State, as_fields
from torchmbf.kernels.stepping import Stepper, form, is_like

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
    """A state whose tensors, but for `failed`, are packed as bytes until something reads them.

    Any copy of it is a plain state.

    Attributes:
        ticket: Its stream and those bytes, and its count and time as numbers.
    """

    ticket: tuple["Stream", bytes, int, float]

    def __new__(cls, *parts: Any, **named: Any) -> Any:
        return State(*parts, **named)

    @classmethod
    def _make(cls, parts: Iterable[Any]) -> Any:  # type: ignore[override]
        return State._make(parts)

    @cached_property
    def plain(self) -> State:
        """The same as a plain state."""
        return self.ticket[0].unpack(self.ticket[1], self.failed)

    belief, count, time = (property(attrgetter(f"plain.{name}")) for name in State._fields[:3])

    def detach(self) -> State:
        return self.plain.detach() if "plain" in vars(self) else self

    def __iter__(self) -> Iterator[Any]:
        return iter(self.plain)

    def __getitem__(self, place: Any) -> Any:
        return self.plain[place]

    def __repr__(self) -> str:
        return repr(self.plain)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, tuple(self.plain)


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
    return count % 4096 == 0 or count in (2, 16)


class Stream:
    """Repeats a fused step of `owner`, whose arguments and results serve as the pattern.

    Args:
        default_dt: The model's interval. If that changes, the stepper no longer holds.
        has_room: Whether an observation fits into the step's slots, if it packs its readings.
    """

    def __init__(
        self,
        owner: object,
        stepper: Stepper,
        given: Arguments,
        default_dt: float,
        results: tuple[State, Report],
        has_room: Callable[[Tensor], bool] | None,
    ) -> None:
        self._has_room = has_room
        self._owner, self._stepper, self._dt = owner, stepper, default_dt
        self._keep = tuple(given.keep) if type(given.keep) in (tuple, list) else None
        tensors = (given.observation, given.control, given.covariates)
        self._forms = [None if x is None else form(x) for x in tensors]
        self._structure, self._names = tree_structure(results[0][:3]), ["failed", *results[1]]
        self._is_nested = not {*self._names} <= {field.name for field in fields(Estimate)}

    def admit(self, state: State) -> State:
        """The same state, ready for the short way if it can take that."""
        packed = self._stepper.pack(tree_leaves(state[:3]))
        if packed is None or state.time.numel() > 1:
            return state
        quick = tuple.__new__(QuickState, (None, None, None, state.failed))
        quick.ticket = (self, packed, int(state.count), state.time.item())
        return quick

    def unpack(self, packed: bytes, failed: Tensor) -> State:
        """A state from its bytes."""
        return State._make([*self._structure.unflatten(self._stepper.unpack(packed)), failed])

    def fits(self, owner: object, state: QuickState, given: tuple[Any, ...]) -> bool:
        """Whether the long way would do nothing else with these `Arguments`, nor say anything."""
        observation, time, dt, control, keep, covariates = given
        (_, _, count, due), forms, dt = state.ticket, self._forms, self._dt if dt is None else dt
        return (
            owner is self._owner
            and type(keep) in (tuple, list)
            and tuple(keep) == self._keep
            and type(dt) in _NUMBERS
            and 0 <= dt < math.inf
            and (time is None or (type(time) in _NUMBERS and abs(time - due) <= JITTER * dt))
            and is_like(observation, forms[0])
            and (control is forms[1] or is_like(control, forms[1]))
            and (covariates is forms[2] or is_like(covariates, forms[2]))
            and (self._has_room is None or self._has_room(observation))
            and not is_checked(count)
            and self._stepper.holds()
        )

    def step(
        self, state: QuickState, given: tuple[Any, ...], keys: Tensor | None
    ) -> tuple[State, Estimate] | None:
        """What `Filter.step` returns, or `None` if it has to take the long way after all."""
        observation, time, dt, control, _, covariates = given
        packed: bytes | None
        _, packed, count, due = state.ticket
        # Whoever has been handed the tensors may have written to them.
        if "plain" in vars(state) and not (packed := self._stepper.pack(tree_leaves(state[:3]))):
            return None
        clock = array("d", (due if time is None else time, self._dt if dt is None else dt))
        start, drawn = clock.buffer_info()[0], 0 if keys is None else keys.data_ptr()
        addresses = [state.failed.data_ptr(), observation.data_ptr(), drawn, start, start + 8]
        if control is not None:
            addresses.append(control.data_ptr())
        if covariates is not None:
            addresses.append(covariates.data_ptr())
        if (taken := self._stepper(packed, addresses)) is None:
            return None
        state = tuple.__new__(QuickState, (None, None, None, taken[1][0]))
        state.ticket = (self, taken[0], count + 1, clock[0] + clock[1])
        # A frozen dataclass sets its fields one by one, which would take a tenth of the step.
        # Those that are left out have their defaults in the class.
        estimate, report = object.__new__(Estimate), zip(self._names, taken[1])  # noqa: B905
        if self._is_nested:
            vars(estimate).update(as_fields(dict(report)))
        else:
            vars(estimate).update(report, nodes={}, extras={})
        return state, estimate
