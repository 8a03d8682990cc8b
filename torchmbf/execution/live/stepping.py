"""The calls that take one measurement at a time."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_structure

from torchmbf.execution import failures, precision, widths
from torchmbf.execution.algorithm import Algorithm, first_belief, take_keys
from torchmbf.execution.context import make_context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import (
    Inputs,
    check_control,
    check_keep,
    check_moment,
    check_observation,
    check_prior,
    check_prior_cov,
    contradiction,
    is_single,
)
from torchmbf.execution.live.quick import Arguments, Live, QuickState, Stream, as_live, is_checked
from torchmbf.execution.results import Estimate, State, as_fields
from torchmbf.execution.settings import is_traced, own_settings
from torchmbf.models.covariates import convert_covariates, filled, require_finite
from torchmbf.models.devices import clock_device
from torchmbf.models.step import Timeline
from torchmbf.models.transition import IdentityTransition


class FirstState(State):
    """A state that has not been stepped, whose tensors may not have their lasting shapes yet."""

    __slots__ = ()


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
    """See `Filter.step`. `given` are its `Arguments`."""
    keys = None
    if type(state) is QuickState and (stream := state.ticket[0]).fits(algorithm, state, given):
        if algorithm.is_random or generator is not None:
            keys = take_keys(algorithm, (len(given[0]),), generator)
        if taken := stream.step(state, given, keys):
            return taken
    arguments = Arguments(*given)
    if arguments.dt is None:
        arguments = arguments._replace(dt=algorithm.model.dt)
    return checked_step(algorithm, state, arguments, generator, keys)


def checked_step(
    algorithm: Algorithm,
    state: State,
    given: Arguments,
    generator: torch.Generator | None,
    keys: Tensor | None,
    still: bool = False,
) -> tuple[State, Estimate]:
    """The long way. With `still` only the estimate counts, and the transition is not used."""
    if not isinstance(state, State) or isinstance(state.belief, Live):
        live = as_live(state)
        live.require_moved("step")
        state = live.state
    like, runs, time = algorithm.model.initial_mean, len(state.failed), given.time
    measured, control = check_observation(algorithm.model, given.observation, runs), None
    now = state.time if time is None else check_moment("time", time, like, runs)
    interval = check_moment("dt", given.dt, like, runs)
    if given.control is not None:
        control = check_control(given.control, like, runs)
    covariates = given.covariates
    if covariates is not None:
        covariates = convert_covariates(covariates, measured)
        if like.is_cpu and not is_traced():
            require_finite(filled(covariates, measured))
    first, plain = isinstance(state, FirstState), not is_traced()
    if time is not None and plain and now.is_cpu and not first:
        failures.warn_once(algorithm, "intervals", contradiction(time, now, state.time, interval))
    # In torch, a step is shorter if it knows that nothing is missing.
    on_host, moment = (
        plain and like.is_cpu,
        (state.count[None], now, interval, control, covariates),
    )
    complete = on_host and not algorithm._engine.forced and not measured.isnan().any()
    with own_settings(algorithm.model):
        if not still and ((first and plain) or algorithm.structure is None):
            algorithm._probe(_one_step(algorithm, measured, moment, None))
        packs = algorithm.packs_readings and not complete
        width = widths.for_stream(algorithm.model, measured) if packs else None
        keep = check_keep(given.keep)
        advance = partial(
            counted_step, algorithm, keep=keep, complete=complete, still=still, width=width
        )
        keys = take_keys(algorithm, (runs,), generator) if keys is None else keys
        carry, inputs = (
            (state.belief, moment[0], state.time, state.failed),
            (measured, keys, *moment[1:]),
        )
        try:
            taken = algorithm._engine.step(advance, carry, inputs, first or still)
        except (AttributeError, TypeError, ValueError, RuntimeError):
            _require_own(algorithm, state)
            raise
        (belief, count, due, failed), report, fused = taken
        if on_host and not still and is_checked(int(state.count)):
            history = {name: x[:, None] for name, x in report.items()}
            precision.check(algorithm, _one_step(algorithm, measured, moment, time), history)
    state = State(belief, count[0], due[: max(len(now), len(interval))], failed)
    if fused and (stepper := algorithm._engine.stepper(tuple(state), inputs, report)):
        pattern = given._replace(
            observation=measured,
            control=None if control is None else control[:, 0],
            covariates=covariates,
        )
        room = None if width is None else partial(widths.has_room, algorithm.model, width)
        state = Stream(
            algorithm, stepper, pattern, algorithm.model.dt, (state, report), room
        ).admit(state)
    return state, Estimate(failed=failed, **as_fields(report))


def _require_own(algorithm: Algorithm, state: State) -> None:
    """Refuse the state of another kind of filter."""
    mean = algorithm.model.initial_mean[None]
    own = first_belief(algorithm, mean, None, mean.new_zeros(1, dtype=torch.int64))
    if tree_structure(own) != tree_structure(state.belief):
        raise ValueError(
            f"state comes from another kind of filter; use this {type(algorithm).__name__}'s init"
        )


def counted_step(
    algorithm: Algorithm,
    state: tuple[Any, ...],
    inputs: tuple[Any, ...],
    keep: tuple[str, ...],
    complete: bool,
    still: bool,
    width: int | None,
) -> tuple[Any, Report]:
    """A streamed step, which also counts, keeps the time in float64 and marks failed runs."""
    (belief, count, _, failed), (values, keys, now, interval, control, _) = state, inputs
    moment = _for_model(values, count, *inputs[2:])
    context = make_context(
        algorithm.model, algorithm.structure, (values, keys, *moment), keep, complete, width
    )
    if still:
        context = context._replace(transition=IdentityTransition(**vars(context.transition)))
    belief, report = algorithm._update_by(algorithm.recurse, belief, context)
    failed = failed | failures.broken(report)
    if control is not None:
        failed = failed | ~control[:, 0].isfinite().all(-1)
    if moment[4] is not None:
        failed = failed | ~moment[4].flatten(1).isfinite().all(-1)
    return (belief, count + 1, now + interval, failed), failures.blank(report, failed)


def _one_step(algorithm: Algorithm, measured: Tensor, moment: tuple[Any, ...], time: Any) -> Inputs:
    """A streamed step as a call of length 1."""
    moment = _for_model(measured, *moment)
    timeline = Timeline._make(None if field is None else field[:, None] for field in moment)
    mean = algorithm.model.initial_mean.expand(len(measured), -1)
    return Inputs(measured[:, None], False, timeline, None, mean, is_single(time))


def _for_model(measured: Tensor, *moment: Any) -> tuple[Any, ...]:
    """A streamed step's count, time, interval, control and covariates, as the model gets them."""
    count, now, interval, control, covariates = moment
    if covariates is not None:
        covariates = filled(covariates, measured)[:, None]
    return count, _as(now, measured), _as(interval, measured), control, covariates


def _as(moment: Tensor, like: Tensor) -> Tensor:
    """A float64 time in the model's type, on a device that may have no float64."""
    return moment.to(like.dtype) if like.is_cpu else moment.to(like.dtype).to(like.device)
