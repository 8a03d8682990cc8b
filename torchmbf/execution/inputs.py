"""Checking a call's inputs."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution import failures
from torchmbf.execution.settings import is_traced, own_settings
from torchmbf.models.arrays import as_array
from torchmbf.models.covariates import add_covariates
from torchmbf.models.devices import clock_device, require_working_type
from torchmbf.models.measurement import measurement_at
from torchmbf.models.model import Model
from torchmbf.models.step import (
    Step,
    Timeline,
    as_step,
    convert,
    convert_clock,
    make_timeline,
    refuse,
    require_shape,
    with_covariates,
)
from torchmbf.models.step_doubling import coarse_integration, longest_step, may_integrate
from torchmbf.models.structure import Structure
from torchmbf.models.values.covariance import check_covariance
from torchmbf.models.vmapped import all_slices

HISTORIES = ("cov", "nodes", "particles", "nis", "predicted", "innovation")
# The fraction of an interval by which a streamed time may miss the predicted one.
JITTER = 0.1


class Inputs(NamedTuple):
    """A checked call. `observations` are `[B, T, P]` and `initial_mean` is `[B, D]`.

    `rounded_times` says that the times were given in float32. `initial_root` is a square-root
    factor `[B, 1, D, D]` of each run's prior covariance, if the call gave one.
    """

    observations: Tensor
    complete: bool
    timeline: Timeline
    lengths: Tensor | None
    initial_mean: Tensor
    rounded_times: bool = False
    initial_root: Tensor | None = None

    def of_runs(self, runs: Tensor) -> "Inputs":
        """The same call on the chosen runs."""
        return self._replace(
            observations=self.observations.index_select(0, runs),
            timeline=self.timeline.of_runs(runs),
            lengths=None if self.lengths is None else self.lengths[runs],
            initial_mean=self.initial_mean[runs],
            initial_root=None if self.initial_root is None else self.initial_root[runs],
        )

    def step_at(self, index: int) -> Step:
        """One step of all the runs."""
        return as_step(*(None if field is None else field[:, index] for field in self.timeline))

    def sample_steps(self) -> list[Step]:
        """A few steps that between them hold a wide choice of the call's times and controls."""
        count = self.observations.shape[1]
        runs = max(len(field) for field in self.timeline if field is not None)
        device = self.observations.device
        steps = torch.linspace(0, count - 1, min(count, 32), device=device).long()
        rows = torch.linspace(0, runs - 1, len(steps), device=device).long()
        time, dt = (x.expand(runs, -1, -1, -1)[rows, steps] for x in self.timeline[1:3])
        control = self.timeline.control
        if control is not None:
            # The largest control is among them, so that a rare impulse is not overlooked.
            largest = control.flatten(0, 1)[control.abs().sum(-1).argmax()]
            control = torch.cat([largest[None], control[rows[1:], steps[1:]]])
        indices = {0, count // 2, max(count - 2, 0)}
        covariates = self.timeline.covariates
        covariates = None if covariates is None else covariates[rows, steps]
        sampled = [Step(rows.new_full((), index), time, dt, control) for index in indices]
        return [with_covariates(step, covariates) for step in sampled]


def require_model(model: Model) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of torchmbf.Model; got {model!r}")


def require_supported(model: Model) -> None:
    """Refuse a model whose type the filters cannot work with."""
    require_working_type(model.initial_mean)


def require_count(name: str, value: int, least: int = 1) -> int:
    """Refuse a count that is not a whole number of at least `least`."""
    if not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def check_measurements(model: Model, observations: Any, lengths: Any) -> tuple[Tensor, Any]:
    """The observations with NaN past each run's length, and the lengths on the clock's device."""
    require_supported(model)
    like = model.initial_mean
    observations = convert("observations", observations, like)
    axes = {"runs": None, "steps": None, "measurements": model.observation_size}
    require_shape("observations", observations, axes)
    runs, steps = observations.shape[:2]
    if lengths is not None:
        if isinstance(lengths, Tensor):
            lengths = lengths.to(clock_device(like))
        lengths = convert_clock("lengths", lengths, like)
        require_shape("lengths", lengths, {"runs": runs})
        wrong = (lengths < 1) | (lengths > steps) | (lengths != lengths.round())
        refuse(wrong, "lengths", f"is not a whole number from 1 to {steps}")
        lengths = lengths.long()
        padding = torch.arange(steps, device=lengths.device) >= lengths[:, None]
        observations = observations.masked_fill(padding[..., None].to(like.device), torch.nan)
    return observations, lengths


def check_sequence(
    model: Model,
    observations: Any,
    times: Any = None,
    controls: Any = None,
    lengths: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    covariates: Any = None,
) -> Inputs:
    """Check the arguments of a whole-sequence call."""
    observations, lengths = check_measurements(model, observations, lengths)
    like, (runs, steps) = model.initial_mean, observations.shape[:2]
    complete = not like.is_meta and bool(all_slices(observations).sum().isfinite())
    if not complete:
        problem = f"is infinite in {like.dtype}; NaN marks a missing measurement"
        refuse(observations.isinf(), "observations", problem)
    timeline = make_timeline(like, model.dt, (runs, steps), times, controls, lengths)
    timeline = add_covariates(timeline, covariates, observations)
    mean = check_prior(model, initial_mean, runs)
    lengths = None if lengths is None else lengths.to(like.device)
    root = check_prior_cov(model, initial_cov, runs)
    inputs = Inputs(observations, complete, timeline, lengths, mean, is_single(times), root)
    if not complete:
        _refuse_partial(model, inputs)
    if not is_traced() and may_integrate(model):
        check_integration(model, longest_step(timeline, runs), mean)
    return inputs


def check_integration(model: Model, step: Step, mean: Tensor) -> None:
    """Warn, once for a model, if it integrates too coarsely over this step from `mean` `[B, D]`."""
    if not failures.has_warned(model, "integration"):
        with own_settings(model):
            failures.warn_once(model, "integration", coarse_integration(model, step, mean))


def check_prior(model: Model, initial_mean: Any, runs: int) -> Tensor:
    """Each run's prior mean, `[B, D]`."""
    if initial_mean is None:
        return model.initial_mean.expand(runs, -1)
    initial_mean = convert("initial_mean", initial_mean, model.initial_mean)
    require_shape("initial_mean", initial_mean, {"runs": runs, "states": model.state_size})
    refuse(~initial_mean.isfinite(), "initial_mean", "is not finite")
    return initial_mean


def check_prior_cov(model: Model, initial_cov: Any, runs: int) -> Tensor | None:
    """A square-root factor `[B, 1, D, D]` of each run's prior covariance, if one is given."""
    if initial_cov is None:
        return None
    cov, size = convert("initial_cov", initial_cov, model.initial_mean), model.state_size
    require_shape("initial_cov", cov, {"runs": runs, "rows": size, "columns": size})
    if not is_traced():
        check_covariance("initial_cov", cov)
    return la.cholesky(((cov + cov.mT) / 2)[:, None])


def check_observation(model: Model, observation: Any, runs: int) -> Tensor:
    """Check one streamed measurement, without reading its values."""
    observation = convert("observation", observation, model.initial_mean)
    require_shape(
        "observation", observation, {"runs": runs, "measurements": model.observation_size}
    )
    return observation


def check_control(control: Any, like: Tensor, runs: int) -> Tensor:
    """A streamed control as `[B, 1, U]`. Its values are checked only on the CPU."""
    control = convert("control", control, like)
    require_shape("control", control, {"runs": runs, "inputs": None})
    if control.is_cpu and not is_traced():
        refuse(~control.isfinite(), "control", "is not finite; only a measurement may be missing")
    return control[:, None]


def check_moment(name: str, value: Any, like: Tensor, runs: int) -> Tensor:
    """A streamed time or interval, given as a number or as `[B]`, in float64 `[B or 1, 1, 1]`.

    Its values are checked unless they are on a GPU, for which that would mean waiting.
    """
    if isinstance(value, int | float):
        _require_moment(name, value)
        return torch.full((1, 1, 1), value, dtype=torch.float64, device=clock_device(like))
    moment = convert_clock(name, value, like)
    if moment.dim():
        require_shape(name, moment, {"runs": runs})
    known = value if isinstance(value, Tensor) else torch.tensor(as_array(value), device="cpu")
    if known.is_cpu and not is_traced():
        for extreme in known.detach().aminmax() if known.numel() > 1 else [known.detach()]:
            _require_moment(name, extreme.item())
    return moment.reshape(-1, 1, 1)


def contradiction(time: Any, now: Tensor, expected: Tensor, interval: Tensor) -> str | None:
    """What to say if a streamed `time` is not the one to which the step before has predicted."""
    rounding = 2.0**-22 if is_single(time) else 2.0**-50
    if now.numel() == expected.numel() == interval.numel() == 1:
        given, due, gap = now.item(), expected.item(), interval.item()
    else:
        excess = (now - expected).abs() - JITTER * interval - rounding * now.abs()
        worst = excess.argmax()
        given, due, gap = (x.expand_as(excess)[worst].item() for x in (now, expected, interval))
    # Where the next interval is zero, the last one may still have been rounded.
    if abs(given - due) <= (JITTER * gap or 1e-6 * abs(given)) + rounding * abs(given):
        return None
    return (
        f"time is {given:.15g}, but the step before predicted to {due:.15g}. `time` does not move "
        "the state: pass each step dt, the interval until the next measurement"
    )


def is_single(value: Any) -> bool:
    """Whether this is a tensor or an array of float32."""
    kind = getattr(value, "dtype", None)
    return kind is torch.float32 or (isinstance(kind, np.dtype) and kind == np.float32)


def check_keep(keep: Iterable[str]) -> tuple[str, ...]:
    """The histories to keep, in a fixed order."""
    if not isinstance(keep, Iterable):
        raise TypeError(f"keep must be a list of names, or () for only the means; got {keep!r}")
    wanted = {keep} if isinstance(keep, str) else set(keep)
    if unknown := wanted - {"mean", *HISTORIES}:
        raise ValueError(f"keep takes {', '.join(HISTORIES)}; got {', '.join(sorted(unknown))}")
    return tuple(name for name in HISTORIES if name in wanted)


def _require_moment(name: str, value: float) -> None:
    if name == "dt" and not 0 <= value < math.inf:
        raise ValueError(f"dt must be finite and not negative; got {value}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value}")


def _refuse_partial(model: Model, inputs: Inputs) -> None:
    measurement = measurement_at(model, inputs.step_at(0), Structure())
    with own_settings(model):
        name = measurement.joint_law(inputs.initial_mean[:, None])
    if name:
        missing = inputs.observations.isnan()
        problem = f"is missing in part, but {name} is a joint distribution of all the entries"
        refuse(missing.any(-1) & ~missing.all(-1), "observations", problem)
