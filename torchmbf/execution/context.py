"""What a filter is given at each step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Observation
from torchmbf.models.measurement import Measurement, measurement_at
from torchmbf.models.model import Model
from torchmbf.models.packing import pack
from torchmbf.models.step import as_step
from torchmbf.models.structure import Structure
from torchmbf.models.transition import Transition, transition_at


class Context(NamedTuple):
    """The model and the data at one step.

    Both functions take points `[B, N, D]`. They have `mean(x)`, the square-root factor `noise(x)`
    of their noise's covariance, and `linearize(x)`, which gives `value`, `jacobian` and `noise`.
    For other noise than additive Gaussian, these are the conditional moments.

    Attributes:
        transition: The move to the next step. `sample(x, draws)` gives a draw of each point's
            next state, and what to add to its log-weight.
        measurement: The function that is measured.
        observation: The measurement, for `messages.condition`. It knows what is missing.
        draws: This step's random numbers: `normal(count, size)` and `uniform(count)` for each run.
        keep: The optional results that the caller wants.
    """

    transition: Transition
    measurement: Measurement
    observation: Observation
    draws: Draws
    keep: tuple[str, ...]

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log-density of the measured entries at each point, `[B, N]`, under any likelihood."""
        return self.measurement.fit(x, self.observation).log_likelihood


# A filter's `measure` or `recurse`.
Rule = Callable[[Any, Context], tuple[Any, Report]]


def make_context(
    model: Model,
    structure: Structure | None,
    inputs: tuple[Any, ...],
    keep: tuple[str, ...],
    complete: bool = False,
    width: int | None = None,
) -> Context:
    """The context of one step.

    Args:
        model: The state-space model.
        structure: What is known of it.
        inputs: The readings `[B, P]`, the keys `[B]`, and one step of each field of a `Timeline`.
        keep: The optional results that the caller wants.
        complete: Promises that no reading is missing.
        width: Promises that the readings fit into so many slots, into which they are then packed.
    """
    readings, keys, *moment = inputs
    step, structure = as_step(*moment), structure or Structure()
    value = la.arrange(readings[:, None])
    seen = None if complete else (value == value).to(value.dtype)
    measurement = measurement_at(model, step, structure, seen)
    if seen is not None and width is not None:
        measurement = pack(measurement, width)
        value, seen = la.arrange(measurement.from_entries(value)), measurement.seen
    if seen is not None:
        value = torch.where(seen != 0, value, 0)
    observation = Observation(value, seen, measurement.space)
    transition = transition_at(model, step, structure)
    return Context(transition, measurement, observation, Draws(keys, value.dtype), keep)


def with_fresh_draws(context: Context) -> Context:
    """The same step with its random numbers from the start, which leaves those of `context`."""
    return context._replace(draws=Draws(context.draws.keys, context.draws.dtype))
