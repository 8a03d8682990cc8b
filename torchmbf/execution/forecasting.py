"""A forecast as a longer call, in whose last steps nothing is measured."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmbf.execution import sequences
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import make_context, with_fresh_draws
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs, check_measurements, check_sequence, require_count
from torchmbf.execution.keys import Keys
from torchmbf.execution.reports import blank_entries, describe_moments, in_entries
from torchmbf.execution.results import Forecast
from torchmbf.execution.screening import ungated
from torchmbf.models.model import Model
from torchmbf.models.step import convert


def forecast(
    algorithm: Algorithm,
    observations: Any,
    steps: int,
    lengths: Any,
    generator: torch.Generator | None,
    given: dict[str, Any],
) -> Forecast:
    """See `Filter.forecast`. `given` holds the other arguments of `check_sequence`."""
    steps = require_count("steps", steps)
    inputs, places = _extend(algorithm.model, observations, steps, lengths, **given)

    def scan(inputs: Inputs, keys: Keys) -> Report:
        wanted = _wanted_entries(inputs, steps)
        return sequences.scan(algorithm, partial(_step, algorithm), inputs, keys, wanted=wanted)

    keys = sequences.keys_of(algorithm, inputs, generator)
    return _gather(*sequences.run(algorithm, scan, inputs, keys), places, given["covariates"])


def _step(
    algorithm: Algorithm, carried: Any, inputs: tuple[Any, ...], width: int | None = None
) -> tuple[Any, Report]:
    """A step that also predicts the measurement entries which its first input marks."""
    model, structure = algorithm.model, algorithm.structure
    context = make_context(model, structure, inputs[1:], ("predicted",), width=width)
    wanted = replace(context.measurement, seen=context.measurement.from_entries(inputs[0][:, None]))
    ahead = with_fresh_draws(context._replace(measurement=wanted))
    expected = algorithm.measurement_moments(ungated(carried), ahead)
    following, report = algorithm._update_by(algorithm.recurse, carried, context)
    moments = describe_moments("expected", expected, wanted.space)
    return following, report | in_entries(moments, wanted)


def _extend(
    model: Model, observations: Any, steps: int, lengths: Any, **given: Any
) -> tuple[Inputs, Tensor]:
    """The longer call, and the places `[B, steps]` of each run's forecast in it."""
    past, lengths = check_measurements(model, observations, lengths)
    runs, count, size = past.shape
    for name, axis in (("times", -1), ("controls", 1), ("covariates", 1)):
        shape = () if given[name] is None else np.shape(given[name])
        if len(shape) > max(axis, 0) and shape[axis] != count + steps:
            raise ValueError(
                f"{name} must cover the {count} measurements and the {steps} steps after them, "
                f"but has {shape[axis]} steps"
            )
    unmeasured = past.new_full((runs, steps, size), torch.nan)
    longer = None if lengths is None else lengths + steps
    padded = torch.cat([past, unmeasured], 1)
    ahead = torch.arange(steps, device=padded.device).expand(runs, -1)
    places = ahead + (count if lengths is None else lengths.to(past.device)[:, None])
    return check_sequence(model, padded, lengths=longer, **given), places


def _wanted_entries(inputs: Inputs, steps: int) -> Tensor:
    """1 for the measurement entries `[B, T, P]` to forecast, and 0 for the others."""
    observations = inputs.observations
    count = observations.shape[1]
    end = count if inputs.lengths is None else inputs.lengths[:, None]
    index = torch.arange(count, device=observations.device)
    ahead = (index >= end - steps) & (index < end)
    return ahead[..., None].expand_as(observations).to(observations.dtype)


def _gather(history: Report, failed: Tensor, places: Tensor, covariates: Any) -> Forecast:
    """The forecast within the results of the longer call."""
    runs = torch.arange(len(places), device=places.device)[:, None]
    names = ("predicted_mean", "predicted_cov", "expected_mean", "expected_cov")
    mean, cov, expected, spread = (history[name][runs, places] for name in names)
    if covariates is not None:
        known = convert("covariates", covariates, mean)[runs, places].isfinite().all(-1)
        expected, spread = blank_entries(expected, spread, known.to(mean.dtype))
    return Forecast(
        mean=mean, cov=cov, observation_mean=expected, observation_cov=spread, failed=failed
    )
