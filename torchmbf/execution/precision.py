"""Telling the user when the working type is too coarse for a call's numbers.

Each check looks at a few steps only, so its cost does not grow with the length of the call.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution import failures
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.settings import is_traced
from torchmbf.models.calling import call
from torchmbf.models.checks.dependence import reads
from torchmbf.models.equations import overrides
from torchmbf.models.measurement import measurement_at
from torchmbf.models.methods import own_measurement, own_move
from torchmbf.models.model import Model
from torchmbf.models.noise import observation_root, prior_root, process_root
from torchmbf.models.step import Step
from torchmbf.models.structure import Structure

_SAMPLED_STEPS = 8
# Rounding is too coarse from these fractions of a standard deviation and of an interval.
_OF_STD, _OF_INTERVAL = 0.25, 0.05
# A prior is worse than a mean of its size: the first updates subtract nearly equal variances.
_PRIOR_WEIGHT = 4.0


@torch.no_grad()
def check(algorithm: Algorithm, inputs: Inputs, history: Report) -> None:
    """Warn once for each filter of times, and once of values, that are too coarse."""
    model = algorithm.model
    if model.initial_mean.is_meta or is_traced():
        return
    if not failures.has_warned(algorithm, "times"):
        failures.warn_once(algorithm, "times", _coarse_times(model, inputs))
    if not failures.has_warned(algorithm, "values"):
        message = _coarse_values(model, inputs, history, algorithm._rounding_gain)
        failures.warn_once(algorithm, "values", message)


def _coarse_times(model: Model, inputs: Inputs) -> str | None:
    """What to say if the times as given, or `step.time`, cannot tell the steps apart."""
    time = inputs.timeline.time
    steps, single = time.shape[1], torch.finfo(torch.float32).eps
    rounded = inputs.rounded_times and steps > 1  # a single time gives no interval
    if not (inputs.rounded_times or time.dtype == torch.float32):
        return None
    largest = float(time[:, :: max(steps - 1, 1)].abs().max())
    interval = float(inputs.timeline.dt.mean()) or model.dt
    if single * largest <= _OF_INTERVAL * interval:
        return None
    problem = (
        f"float32 holds times near {largest:.4g} only to about {single * largest:.2g}, but the "
        f"steps are {interval:.2g} apart"
    )
    given = (
        f"the times are given in float32, and {problem}; keep them in float64 from their source on"
    )
    if rounded:
        return given
    methods: list[Any] = [own_move(model), own_measurement(model)]
    if overrides(model, "process_noise"):
        methods.append(model.process_noise)
    if overrides(model, "process_noise_scale"):
        methods.append(lambda x, step: model.process_noise_scale(step))
    if overrides(model, "observation_noise"):
        methods.append(lambda x, step: model.observation_noise(step))
    if overrides(model, "observation_noise_scale"):
        methods.append(lambda x, step: model.observation_noise_scale(step))
    x, step = inputs.initial_mean[:, None], inputs.step_at(-1)
    if not any(reads(method, x, step, ["time"]) for method in methods):
        return None
    if inputs.rounded_times:
        return given
    return (
        f"the model reads step.time, and {problem}; subtract the first time from all, or convert "
        "the model with .double()"
    )


def _coarse_values(model: Model, inputs: Inputs, history: Report, gain: float) -> str | None:
    """What to say if rounding is not small beside a measurement's or the state's uncertainty.

    `gain` is the factor by which the filter magnifies the rounding of the state.
    """
    steps = inputs.observations.shape[1]
    stride = -(-steps // _SAMPLED_STEPS)
    sampled = slice((steps - 1) % stride, None, stride)
    measured, mean = inputs.observations[:, sampled], history["mean"][:, sampled]
    if "observation_weights" in history:
        measured = measured.masked_fill(history["observation_weights"][:, sampled] == 0, torch.nan)
    threshold = _OF_STD / torch.finfo(mean.dtype).eps
    step, x = inputs.step_at(-1), history["mean"][:, -1:]
    noise = _measurement_std(model, x, step)
    if (place := _persistent(measured.nan_to_num(0, 0, 0).abs() > threshold * noise)) is not None:
        name = (model.observation_names or range(model.observation_size))[place[2]]
        std = noise.expand_as(measured)[place]
        return _too_large(f"measurement entry {name}", measured[place], std)

    root = inputs.initial_root
    prior = la.root_std(prior_root(model, compact=True) if root is None else root)
    reported = _state_std(history, sampled, noise, prior)
    if reported is None:
        resolved = _resolved(model, x, step, noise, measured)
        std = _at_least(history, sampled, resolved, model, x, step)
    else:
        std = reported
    if (place := _persistent(mean.nan_to_num(0, 0, 0).abs() * gain > threshold * std)) is not None:
        entry = f"state entry {model.state_names[place[2]]}"
        message = _too_large(entry, mean[place], std.expand_as(mean)[place])
        if gain > 1:
            message += f". Sigma points this close magnify rounding {gain:.2g} times: raise alpha"
        return message

    if not (_PRIOR_WEIGHT * prior > threshold * std).any():
        return None
    # An uncertainty that shrinks slowly does no harm, so it is the first steps that count.
    early = _state_std(history, slice(model.state_size + 1), noise, prior)
    early = std if early is None else early
    vague = (_PRIOR_WEIGHT * prior > threshold * early).nonzero().tolist()
    if not vague:
        return None
    run, _, index = vague[0]
    widest = prior.expand(len(mean), 1, -1)[run, 0, index]
    left = early.expand(len(mean), -1, -1)[tuple(vague[0])]
    return (
        f"{_name(mean)} cannot narrow state entry {model.state_names[index]} from a prior standard "
        f"deviation of {widest:.2g} to {left:.2g}, so covariances may be "
        f"wrong; {_widen(mean)}give it a smaller initial_cov"
    )


def _measurement_std(model: Model, x: Tensor, step: Step) -> Tensor:
    """The noise's standard deviation `[B or 1, 1, P]`; infinite where there is none to go by."""
    if model.has_gaussian_noise:
        return _positive(la.root_std(observation_root(model, x, step, compact=True)))
    with suppress(Exception):  # A distribution need not have one.
        shape = (len(x), 1, model.observation_size)
        return _positive(call(model.likelihood, x, step).stddev.expand(shape))
    return x.new_full((1, 1, model.observation_size), torch.inf)


def _state_std(history: Report, steps: slice, noise: Tensor, prior: Tensor) -> Tensor | None:
    """The reported standard deviations, unless they may rightly be nothing but rounding.

    That is so where particles can collapse onto one, or a measurement has no noise. Where rounding
    has merged an ensemble's members, the `prior` standard deviation stands in.
    """
    if "std" in history:
        return history["std"][:, steps].where(history["std"][:, steps] > 0, _positive(prior))
    if "cov" not in history or "ess" in history or noise.isinf().any():
        return None
    return _positive(_reported(history, steps))


def _resolved(model: Model, x: Tensor, step: Step, noise: Tensor, measured: Tensor) -> Tensor:
    """The change in each state entry `[B, 1, D]` that moves a measurement by its noise."""
    lengths = 4 * torch.finfo(x.dtype).eps * x.abs().clamp(min=1)
    points = torch.cat([x, x + lengths[:, 0].diag_embed()], 1)
    try:
        values = measurement_at(model, step, Structure()).unarranged(points)
        changes = (values[:, 1:] - values[:, :1]).abs() / noise
    except Exception:  # There may be no mean, and a model for the EKF may take one point only.
        return torch.full_like(x, torch.inf)
    changes = changes.nan_to_num(0) * ~measured.isnan().all(1, keepdim=True)
    return lengths / changes.amax(-1)[:, None]


def _at_least(
    history: Report, steps: slice, resolved: Tensor, model: Model, x: Tensor, step: Step
) -> Tensor:
    """The reported standard deviations, but no less than the model's own noises account for."""
    if "cov" not in history:
        return resolved
    process = _positive(la.root_std(process_root(model, x, step, compact=True)))
    return _reported(history, steps).maximum(resolved.minimum(process))


def _reported(history: Report, steps: slice) -> Tensor:
    return history["cov"][:, steps].diagonal(dim1=-2, dim2=-1).contiguous().sqrt()


def _positive(std: Tensor) -> Tensor:
    return std.masked_fill(std == 0, torch.inf)


def _persistent(coarse: Tensor) -> tuple[int, ...] | None:
    """A place in `[B, steps, entries]` whose run and entry are marked at a quarter of the steps."""
    if not coarse.any():
        return None
    places = (coarse & (4 * coarse.sum(1, keepdim=True) >= coarse.shape[1])).nonzero()
    return tuple(places[-1].tolist()) if len(places) else None


def _too_large(entry: str, value: Tensor, std: Tensor) -> str:
    spacing = torch.finfo(value.dtype).eps * value.abs()
    return (
        f"{_name(value)} holds {entry}, near {value:.4g}, only to about {spacing:.2g}, but its "
        f"standard deviation is {std:.2g}, so the estimates may be further off than they "
        f"claim; {_widen(value)}subtract a nearby origin from the prior and the data"
    )


def _name(like: Tensor) -> str:
    return str(like.dtype).removeprefix("torch.")


def _widen(like: Tensor) -> str:
    single = like.dtype == torch.float32
    return "convert the model with .double() and give float64 data, or " if single else ""
