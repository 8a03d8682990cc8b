"""The iterated extended Kalman smoother, which is Gauss-Newton on the whole path (Bell, 1994)."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmbf.execution import sequences
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import make_context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.execution.reports import describe, describe_evidence
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.equations import state_space
from torchmbf.models.noise import prior_root
from torchmbf.models.propagation import linearized_at
from torchmbf.smoothers import kalman, passes
from torchmbf.smoothers.base import Record, Smoother


def require_iterable(own: Smoother) -> None:
    """Refuse a filter whose posterior is not that of one model with Gaussian noise."""
    name, model = type(own.algorithm).__name__, own.algorithm.model
    if not model.has_gaussian_noise:
        raise ValueError(
            f"iterations linearise the measurement, which needs additive Gaussian noise, but "
            f"{type(model).__name__} has a likelihood of its own; leave out iterations"
        )
    if not own.iterates:
        raise ValueError(
            f"iterations are passes of an extended Kalman smoother on one model, which {name} "
            "is not meant for; leave them out, or use EKF"
        )


def smoother(algorithm: Algorithm) -> Smoother:
    """The backward pass for the records of `forward_pass`."""
    return kalman.WhitenedSmoother(algorithm)


def forward_pass(
    algorithm: Algorithm, inputs: Inputs, keys: Keys, points: Tensor, weights: Tensor | None
) -> Record:
    """The records of a Kalman filter on the model linearised at `points`, `[B, T, D]`.

    Each reading's noise variance is divided by its `weights`, if an outlier rule gave any.
    """
    scales = None
    if weights is not None:
        used = weights > 0
        observations = torch.where(used, inputs.observations, torch.nan)
        inputs = inputs._replace(observations=observations, complete=False)
        scales = torch.where(used, weights, 1).rsqrt()
    root = prior_root(algorithm.model) if inputs.initial_root is None else inputs.initial_root
    first = kalman.unlinked(Gaussian(inputs.initial_mean[:, None], root))
    step, extra = partial(_step, algorithm), (points, scales)
    return passes.split(sequences.scan(algorithm, step, inputs, keys, first=first, extra=extra))[1]


def _step(
    algorithm: Algorithm,
    predicted: Gaussian,
    inputs: tuple[Any, ...],
    complete: bool = False,
    width: int | None = None,
) -> tuple[Gaussian, Report]:
    model, (point, scales) = algorithm.model, inputs[:2]
    context = make_context(model, algorithm.structure, inputs[2:], (), complete, width)
    measurement = context.measurement
    if scales is not None:
        measurement = replace(measurement, scale=measurement.from_entries(scales[:, None]))
    point = state_space(model).nearest(point[:, None], predicted.mean)
    prior, joint = kalman.with_previous(predicted, square=False)
    expected = linearized_at(point, measurement, prior)
    filtered, kernel, fit = kalman.update(joint, expected, context.observation)
    moved = kalman.linked(linearized_at(point, context.transition, filtered))
    report = describe(filtered, ()) | describe_evidence(fit, ())
    return moved, passes.joined(report, kalman.as_record(filtered, kernel))
