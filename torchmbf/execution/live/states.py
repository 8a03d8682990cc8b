"""The kinds of `State` that `init`, `step`, `update` and `predict` hand out."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from torchmbf.execution.live.runner import Packed, unpacked
from torchmbf.execution.results import State


class StepArguments(NamedTuple):
    """Those of `Filter.step`, as the user gave them."""

    observation: Any
    time: Any
    dt: Any
    control: Any
    keep: Any
    covariates: Any = None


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
        filtered: The state after it, unless it looked ahead and has to be replayed.
    """

    state: State
    dt: Any = None
    control: Any = None
    keep: tuple[str, ...] = ()
    covariates: Any = None
    pending: StepArguments | None = None
    keys: Tensor | None = None
    filtered: State | None = None


class FirstState(State):
    """A state that has not been stepped, whose tensors may not have their lasting shapes yet."""

    __slots__ = ()


class _LazyState(State):
    """A state whose tensors, but for `failed`, are made when something reads them.

    Any copy of it is a plain state.
    """

    plain: State

    def __new__(cls, *parts: Any, **named: Any) -> Any:
        return State(*parts, **named)

    @classmethod
    def _make(cls, parts: Iterable[Any]) -> Any:  # type: ignore[override]
        return State._make(parts)

    belief, count, time = (property(attrgetter(f"plain.{name}")) for name in State._fields[:3])

    def __iter__(self) -> Iterator[Any]:
        return iter(self.plain)

    def __getitem__(self, place: Any) -> Any:
        return self.plain[place]

    def __repr__(self) -> str:
        return repr(self.plain)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, tuple(self.plain)


# A state's belief, the bytes of its `failed`, its count and its time.
PackedState = tuple[Packed, bytes, int, float]


class QuickState(_LazyState):
    """A state that is `packed`, ready for a bound step."""

    packed: PackedState

    @cached_property
    def plain(self) -> State:  # type: ignore[override]
        """The same as a plain state."""
        belief, _, count, time = self.packed
        clock = torch.full((1, 1, 1), time, dtype=torch.float64, device="cpu")
        return State(unpacked(belief), torch.tensor(count, device="cpu"), clock, self.failed)

    def detach(self) -> State:
        return self.plain.detach() if "plain" in vars(self) else self

    def repacked(self) -> PackedState | None:
        """Its values now: whoever has been handed the tensors may have written to them."""
        form, (belief, count, time, failed) = self.packed[0].form, self.plain
        leaves, structure = tree_flatten(belief)
        same = [(x.shape, x.dtype) for x in leaves] == form.packing.forms
        if not same or structure != form.structure or any(x.requires_grad for x in leaves):
            return None
        packed = Packed((form, form.packing.pack(leaves)))
        return packed, failed.numpy().tobytes(), int(count), time.item()


class LiveState(_LazyState):
    """A state whose belief is `live`, and whose count and time are those of the state in it."""

    live: Live

    @cached_property
    def plain(self) -> State:  # type: ignore[override]
        """The same as a plain state."""
        return State(self.live, self.live.state.count, self.live.state.time, self.failed)

    def detach(self) -> State:
        state, filtered = self.live.state, self.live.filtered
        # A bound step is taken only where nothing needs a gradient.
        if type(filtered if self.live.pending else state) is QuickState is type(state):
            return self
        return self.plain.detach()


def quick_state(packed: PackedState, failed: Tensor) -> State:
    """A state for a bound step to go on from."""
    state = tuple.__new__(QuickState, (None, None, None, failed))
    state.packed = packed
    return state


def live_state(live: Live, failed: Tensor) -> State:
    """What `predict` and `update` return."""
    if type(live.state) is not QuickState:
        return State(live, live.state.count, live.state.time, failed)
    state = tuple.__new__(LiveState, (None, None, None, failed))
    state.live = live
    return state


def as_live(state: State, call: str | None = None) -> Live:
    """Any state as `predict` and `update` hold it. The named `call` needs one that has moved."""
    if type(state) is LiveState:
        live = state.live
    elif not isinstance(state, State):
        raise TypeError(
            f"state must come from init or step, or from predict or update; "
            f"got {type(state).__name__}"
        )
    elif type(state) is QuickState or not isinstance(live := state.belief, Live):
        return Live(state)
    if call is not None and live.pending is not None:
        raise ValueError(
            f"{call} was given a state that has already been updated; call predict first, "
            "with dt=0 if both measurements have the same time"
        )
    return live
