"""Whichever methods a model has for its move and its measurement, as functions of `(x, step)`.

They serve the checks that only need the user's code to run.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torchmbf.messages.draws import Draws
from torchmbf.models.equations import Equations, is_sampled, overrides
from torchmbf.models.noise_source import Noise
from torchmbf.models.step import Step

Method = Callable[[Tensor, Step], Any]


def fixed_draws(x: Tensor) -> Draws:
    """The same random numbers at every call, for the runs of `x`."""
    return Draws(x.new_zeros(len(x), dtype=torch.int64), x.dtype)


def own_move(model: Equations, noise: Callable[[Tensor], Noise] | None = None) -> Method:
    """`transition`, or `sample_transition` with this noise, by default from `fixed_draws`."""
    if not is_sampled(model):
        return model.transition

    @wraps(model.sample_transition)
    def move(x: Tensor, step: Step) -> Tensor:
        return model.sample_transition(x, step, noise(x) if noise else Noise(x, fixed_draws(x)))

    return move


def own_measurement(model: Equations) -> Method:
    """`observe`, `likelihood`, or `observation_log_prob` of a measurement of ones."""
    if not overrides(model, "observation_log_prob"):
        return model.observe if model.has_gaussian_noise else model.likelihood

    @wraps(model.observation_log_prob)
    def score(x: Tensor, step: Step) -> Tensor:
        ones = x.new_ones(*x.shape[:-1], model.observation_size)
        return model.observation_log_prob(x, ones, step)

    return score
