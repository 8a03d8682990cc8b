"""The calls that take a state and give a new one: `init`, `step`, `update` and `predict`.

Each first tries to repeat a bound step, and else checks its arguments and asks the engine.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_structure

from torchmbf.execution import failures
from torchmbf.execution.algorithm import Algorithm, first_belief, take_keys
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import (
    JITTER,
    check_control,
    check_keep,
    check_moment,
    check_observation,
    check_prior,
    check_prior_cov,
    contradiction,
    is_single,
)
from torchmbf.execution.live import checks
from torchmbf.execution.live.runner import Packed, Runner, is_empty, on_host
from torchmbf.execution.live.states import (
    FirstState,
    Live,
    QuickState,
    StepArguments,
    as_live,
    live_state,
    quick_state,
)
from torchmbf.execution.live.steps import Row, Task, advance, measure, recurse, task_of
from torchmbf.execution.results import Estimate, State, as_fields
from torchmbf.execution.settings import is_traced, own_settings
from torchmbf.models.covariates import convert_covariates, filled, require_finite
from torchmbf.models.devices import clock_device

_FIELDS = frozenset(field.name for field in fields(Estimate))
_FLOAT64 = np.dtype(float)


def init(
    algorithm: Algorithm,
    batch_size: int,
    initial_mean: Any,
    initial_cov: Any,
    generator: torch.Generator | None,
) -> State:
    """See `Filter.init`."""
    if batch_size < 1:
        raise ValueError(f"batch_size must be at least 1; got {batch_size}")
    algorithm._probe(None)
    mean = check_prior(algorithm.model, initial_mean, batch_size)
    with own_settings(algorithm.model):
        root = check_prior_cov(algorithm.model, initial_cov, batch_size)
        belief = first_belief(algorithm, mean, root, take_keys(algorithm, (batch_size,), generator))
    return FirstState(
        belief,
        mean.new_zeros((), dtype=torch.int64),
        torch.zeros(1, 1, 1, dtype=torch.float64, device=clock_device(mean)),
        mean.new_zeros(batch_size, dtype=torch.bool),
    )


def step(
    algorithm: Algorithm, state: State, given: tuple[Any, ...], generator: torch.Generator | None
) -> tuple[State, Estimate]:
    """See `Filter.step`. `given` are its `StepArguments`."""
    if type(state) is not QuickState:
        state = as_live(state, "step").state
    keys = _draw(algorithm, state, generator)
    state, report = _take(algorithm, _task(recurse, given[4]), state, given, keys)
    return state, _as_estimate(report)


def update(
    algorithm: Algorithm, state: State, given: tuple[Any, ...], generator: torch.Generator | None
) -> tuple[State, Estimate]:
    """See `Filter.update`. It assumes that the last interval and control go on."""
    (observation, time, _, control, keep, covariates), live = given, as_live(state, "update")
    state, dt = live.state, algorithm.model.dt if live.dt is None else live.dt
    task = _task(measure if algorithm._has_halves else recurse, keep)
    observation, time, control, covariates = map(_copy, (observation, time, control, covariates))
    pending = StepArguments(observation, time, dt, control, task.keep, covariates)
    assumed = (observation, time, dt, live.control if control is None else control, *pending[4:])
    keys = _draw(algorithm, state, generator)
    taken, report = _take(algorithm, task, state, assumed, keys, moves=False)
    belief = taken.packed[0] if type(taken) is QuickState else taken.belief
    is_final = task.part is measure and not is_empty(belief) and algorithm.structure is not None
    filtered = taken if is_final else None
    live = Live(state, live.dt, live.control, task.keep, live.covariates, pending, keys, filtered)
    return live_state(live, report["failed"]), _as_estimate(report)


def predict(
    algorithm: Algorithm, state: State, dt: Any, control: Any, generator: torch.Generator | None
) -> State:
    """See `Filter.predict`."""
    live, dt = as_live(state), algorithm.model.dt if dt is None else _copy(dt)
    state, pending, keys, filtered = live.state, live.pending, live.keys, live.filtered
    if pending is None:
        shape = (len(state.failed), algorithm.model.observation_size)
        nothing = algorithm.model.initial_mean.new_full(shape, torch.nan)
        pending = StepArguments(nothing, None, dt, None, live.keep, live.covariates)
        keys = _draw(algorithm, state, generator)
    control = pending.control if control is None else _copy(control)
    given = (pending.observation, pending.time, dt, control, live.keep, pending.covariates)
    # The first update could not check the model, which may need the control that has now come.
    is_first = filtered is not None and type(state) is FirstState and not is_traced()
    if is_first and checks.probe(algorithm, _checked_row(algorithm, state, given, keys)):
        filtered = None
    if filtered is None:
        # If the update was a whole step too, one kernel serves both.
        task = _task(recurse, live.keep if algorithm._engine.forced else ())
        moved = _take(algorithm, task, state, given, keys)[0]
    else:
        task, given = _task(advance, live.keep), (given[0], None, *given[2:])
        moved = _take(algorithm, task, filtered, given, keys, first=is_first)[0]
    return live_state(Live(moved, dt, control, live.keep, pending.covariates), moved.failed)


def _take(
    algorithm: Algorithm,
    task: Task,
    state: State,
    given: tuple[Any, ...],
    keys: Tensor | None,
    moves: bool = True,
    first: bool = False,
) -> tuple[State, Report]:
    """Do a task on `StepArguments`. Unless it `moves`, their interval is only assumed."""
    if (runner := algorithm._engine.live) is None or runner.algorithm() is not algorithm:
        runner = algorithm._engine.live = Runner(algorithm)
    if type(state) is QuickState and (done := _repeat(runner, task, state, given, keys)):
        return done
    row, time = _checked_row(algorithm, state, given, keys), given[1]
    first, plain = first or type(state) is FirstState, not is_traced()
    if time is not None and plain and row.time.is_cpu and not first:
        message = contradiction(time, row.time, state.time, row.dt)
        failures.warn_once(algorithm, "intervals", message)
    if task.part is recurse and ((first and plain) or algorithm.structure is None):
        checks.probe(algorithm, row)
    try:
        belief, report = runner.run(task, state.belief, row, first)
    except (AttributeError, TypeError, ValueError, RuntimeError):
        if task.part is not advance:
            _require_own(algorithm, state)
        raise
    if plain and row.readings.is_cpu:
        if moves:
            checks.check_interval(algorithm, runner, row)
        if task.part is not advance and checks.is_checked(int(state.count)):
            checks.check_precision(algorithm, row, report, is_single(time))
    count, now, failed = state.count, row.time, report["failed"]
    if task.part is not measure:
        count, now = count + 1, now + row.dt
    if type(belief) is not Packed:
        return State(belief, count, now, failed), report
    return quick_state((belief, failed.numpy().tobytes(), int(count), now.item()), failed), report


def _repeat(
    runner: Runner,
    task: Task,
    state: QuickState,
    given: tuple[Any, ...],
    keys: Tensor | None,
) -> tuple[State, Report] | None:
    """The same by a bound step, if there is one and the checks would have nothing to say."""
    if (packed := state.repacked() if "plain" in vars(state) else state.packed) is None:
        return None
    (belief, failed, count, due), (observation, time, dt, control, _, covariates) = packed, given
    dtype, runs = runner.dtype, len(failed)
    dt = runner.dt if dt is None else dt if type(dt) is float else _number(dt, runs)
    now = due if time is None else time if type(time) is float else _number(time, runs)
    if not (0 <= dt < math.inf and abs(now - due) <= JITTER * dt) or checks.is_checked(count):
        return None
    readings = on_host(observation, dtype)
    if readings is None or readings.shape != (runs, runner.size):
        return None
    control = b"" if control is None else _as_bytes(control, dtype, (runs,))
    covariates = b"" if covariates is None else _as_bytes(covariates, dtype, readings.shape)
    if control is None or covariates is None or dt > runner.longest:
        return None
    drawn = bytes(8 * runs) if keys is None else keys.numpy().tobytes()
    taken = runner.repeat(
        task, belief, failed, readings.tobytes(), drawn, count, now, dt, control, covariates
    )
    if taken is None:
        return None
    belief, (form, data) = taken
    report, failed = form.unpack(data), data[:runs]
    # The checks refuse a control or a covariate that is not finite, where a kernel fails its run.
    if failed != packed[1] and not (_is_tensor_or_none(given[3]) and _is_tensor_or_none(given[5])):
        return None
    if task.part is not measure:
        count, now = count + 1, now + dt
    return quick_state((belief, failed, count, now), report["failed"]), report


def _checked_row(
    algorithm: Algorithm, state: State, given: tuple[Any, ...], keys: Tensor | None
) -> Row:
    (observation, time, dt, control, _, covariates), model = given, algorithm.model
    like, runs = model.initial_mean, len(state.failed)
    readings = check_observation(model, observation, runs)
    now = state.time if time is None else check_moment("time", time, like, runs)
    dt = check_moment("dt", model.dt if dt is None else dt, like, runs)
    if control is not None:
        control = check_control(control, like, runs)
    if covariates is not None:
        covariates = convert_covariates(covariates, readings)
        if like.is_cpu and not is_traced():
            require_finite(filled(covariates, readings))
    keys = take_keys(algorithm, (runs,), None) if keys is None else keys
    return Row(state.failed, readings, keys, state.count[None], now, dt, control, covariates)


def _task(part: Any, keep: Iterable[str]) -> Task:
    """The task for a `keep` as the user gave it."""
    if type(keep) is tuple or type(keep) is list:
        return _known_task(part, *keep)
    return task_of(part, check_keep(keep))


@lru_cache(maxsize=256)
def _known_task(part: Any, *keep: str) -> Task:
    return task_of(part, check_keep(keep))


def _draw(algorithm: Algorithm, state: State, generator: torch.Generator | None) -> Tensor | None:
    if algorithm.is_random or generator is not None:
        return take_keys(algorithm, (len(state.failed),), generator)
    return None


def _number(value: Any, runs: int) -> float:
    """A time or an interval that all runs share, and else NaN."""
    if isinstance(value, int | float):
        return float(value)
    array = on_host(value, _FLOAT64)
    is_shared = array is not None and (array.shape == () or array.shape == (runs,) == (1,))
    return array.item() if is_shared else math.nan  # type: ignore[union-attr]


def _as_bytes(value: Any, dtype: np.dtype, leading: tuple[int, ...]) -> bytes | None:
    """Those of an array with these axes and one more."""
    array = on_host(value, dtype)
    fits = array is not None and array.shape[:-1] == leading and array.size
    return array.tobytes() if fits else None  # type: ignore[union-attr]


def _is_tensor_or_none(value: Any) -> bool:
    return value is None or isinstance(value, Tensor)


def _as_estimate(report: Report) -> Estimate:
    # A frozen dataclass sets its fields one by one, which would take a tenth of a bound step.
    # Those that are left out have their defaults in the class.
    estimate = object.__new__(Estimate)
    is_flat = _FIELDS.issuperset(report)
    own = {"nodes": {}, "extras": {}, **report} if is_flat else as_fields(report)
    object.__setattr__(estimate, "__dict__", own)
    return estimate


def _copy(value: Any) -> Any:
    """A value to hold on to, since the caller may write the next one into the same buffer."""
    if value is None or isinstance(value, float | int | np.generic):
        return value
    if isinstance(value, Tensor):
        return value.clone(memory_format=torch.contiguous_format)
    if type(value) is np.ndarray:
        return value.copy()
    array = on_host(value, _FLOAT64) if isinstance(value, list | tuple) else None
    return copy.deepcopy(value) if array is None else array


def _require_own(algorithm: Algorithm, state: State) -> None:
    """Refuse the state of another kind of filter."""
    mean = algorithm.model.initial_mean[None]
    own = first_belief(algorithm, mean, None, mean.new_zeros(1, dtype=torch.int64))
    if tree_structure(own) != tree_structure(state.belief):
        raise ValueError(
            f"state comes from another kind of filter; use this {type(algorithm).__name__}'s init"
        )
