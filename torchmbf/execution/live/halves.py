"""The calls for live data, where the time of the next measurement is not yet known.

A step of a filter is one function of a measurement and the move after it. So `update` takes that
step for its estimate alone and holds on to the measurement, and `predict` takes it again, with the
same random numbers and the true move. The belief is then that of the whole-sequence call.
"""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchmbf.execution.algorithm import Algorithm, take_keys
from torchmbf.execution.inputs import check_keep, check_observation
from torchmbf.execution.live.quick import Arguments, Live, QuickState, as_live
from torchmbf.execution.live.stepping import checked_step
from torchmbf.execution.results import Estimate, State


def predict(
    algorithm: Algorithm, state: State, dt: Any, control: Any, generator: torch.Generator | None
) -> State:
    """See `Filter.predict`."""
    live, dt = as_live(state), algorithm.model.dt if dt is None else _copy(dt)
    given, keys = live.pending, live.keys
    if given is None:
        shape = (len(state.failed), algorithm.model.observation_size)
        nothing = algorithm.model.initial_mean.new_full(shape, torch.nan)
        given = Arguments(nothing, None, dt, None, live.keep, live.covariates)
        keys = _own_keys(algorithm, len(nothing), generator)
    control = given.control if control is None else _copy(control)
    # One kernel serves both calls if they keep the same.
    keep = live.keep if algorithm._engine.forced else ()
    moved, _ = _take(algorithm, live.state, given._replace(dt=dt, control=control, keep=keep), keys)
    return State(Live(moved, dt, control, live.keep, given.covariates), *moved[1:])


def update(
    algorithm: Algorithm,
    state: State,
    observation: Any,
    time: Any,
    control: Any,
    covariates: Any,
    generator: torch.Generator | None,
    keep: Iterable[str],
) -> tuple[State, Estimate]:
    """See `Filter.update`."""
    live = as_live(state)
    live.require_moved("update")
    measured = check_observation(algorithm.model, observation, len(state.failed))
    dt, keep = algorithm.model.dt if live.dt is None else live.dt, check_keep(keep)
    pending = Arguments(_copy(measured), _copy(time), dt, _copy(control), keep, _copy(covariates))
    given = pending._replace(control=live.control) if control is None else pending
    keys = _own_keys(algorithm, len(measured), generator)
    if not algorithm._has_halves or (algorithm._engine.forced and live.dt is not None):
        _, estimate = _take(algorithm, live.state, given, keys)
    else:
        _, estimate = checked_step(algorithm, live.state, given, None, keys, still=True)
    held = live._replace(keep=keep, pending=pending, keys=keys)
    return State(held, state.count, state.time, estimate.failed), estimate


def _own_keys(algorithm: Algorithm, runs: int, generator: torch.Generator | None) -> Tensor | None:
    return (
        take_keys(algorithm, (runs,), generator)
        if algorithm.is_random or generator is not None
        else None
    )


def _take(
    algorithm: Algorithm, state: State, given: Arguments, keys: Tensor | None
) -> tuple[State, Estimate]:
    """`step`, with keys that have been drawn already."""
    quick = type(state) is QuickState and (stream := state.ticket[0]).fits(algorithm, state, given)
    if quick and (taken := stream.step(state, given, keys)):  # type: ignore[arg-type]
        return taken
    return checked_step(algorithm, state, given, None, keys)


def _copy(value: Any) -> Any:
    """A value to hold on to, since the caller may write the next one into the same buffer."""
    if isinstance(value, Tensor):
        return value.clone(memory_format=torch.contiguous_format)
    return value if value is None or isinstance(value, float) else copy.deepcopy(value)
