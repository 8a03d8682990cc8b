"""One object's filter, applied to all slots at once.

To the filter each slot is a run, so beliefs are `[B·K, 1, ...]` here. An `EKF` or a `UKF` counts as
an `IMM` of one mode.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context, make_context
from torchmbf.filters.base import Filter
from torchmbf.filters.imm import IMM, Modes
from torchmbf.filters.kalman import EKF, UKF
from torchmbf.filters.modes import Mode
from torchmbf.messages.covariance import Moments
from torchmbf.messages.gaussian import Gaussian, Observation, score
from torchmbf.messages.mixtures import collapse, log_probabilities
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.noise import prior_root

# A detection has been located once the state explains it to this share of its noise.
_LOCATED = 0.1


class Expected(NamedTuple):
    """A slot's predicted detection `[B·K, 1, P]`, and its covariance's triangular root."""

    mean: Tensor
    lower: Tensor

    def fit(self, detections: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """The whitened innovations of detections `[B·K, G, P]`, and their log-densities."""
        observation = Observation(detections, space=context.measurement.space)
        whitened = la.solve_vector(self.lower, observation.innovation(self.mean))
        return whitened, score(self.lower, whitened, observation).log_density


def modes_of(filter: Filter) -> list[Mode]:
    """Those of an IMM, or the filter as its own only mode."""
    return filter._modes if isinstance(filter, IMM) else [Mode(filter, 1.0)]


def require_trackable(filter: Any) -> None:
    """Refuse a filter whose update is not a Kalman update."""
    members = [mode.filter for mode in modes_of(filter)]
    if not all(isinstance(member, EKF | UKF) for member in members):
        raise TypeError(
            "a tracker takes one object's EKF, UKF, or IMM of those, as in Tracker(EKF(model), "
            f"...); got {type(filter).__name__}"
        )
    if not all(member.model.has_gaussian_noise for member in members):
        raise ValueError("a tracker needs a model with additive Gaussian measurement noise")
    if filter.outliers is not None:
        raise ValueError("a tracker takes outliers for clutter; drop its filter's outlier rule")


def context_of(filter: Filter, like: Tensor, step: tuple[Any, ...], size: Tensor | None) -> Context:
    """The context of the slots `like` `[B, K]`, whose noises are in units of their `size`, if any.

    `step` holds the index `[B]`, and the time, the interval and the control, each `[B, 1, ·]`.
    """
    index, *fields = step
    fields = [None if x is None else as_runs(x.expand(*like.shape, -1)) for x in fields]
    readings = like.new_zeros(1, filter.model.observation_size)
    context = make_context(
        filter.model, filter.structure, (readings, index, index, *fields, None), (), True
    )
    return context._replace(
        transition=replace(context.transition, scale=size),
        measurement=replace(context.measurement, scale=size),
    )


def as_runs(tensor: Tensor) -> Tensor:
    """`[B, K, ...]` as `[B·K, 1, ...]`."""
    return tensor.flatten(0, 1)[:, None]


def as_slots(tensor: Tensor, like: Tensor) -> Tensor:
    """The inverse, for the slots `like` `[B, K]`. What all slots share is repeated."""
    return tensor[:, 0].expand(like.numel(), *tensor.shape[2:]).unflatten(0, like.shape)


def symmetric(matrix: Tensor) -> Tensor:
    """Exactly symmetric matrices, of which a kernel computes only one half."""
    return la.symmetric_sum(matrix, matrix.new_zeros(()))


def own_context(filter: Filter, mode: Mode, context: Context) -> Context:
    """The step with this mode's model."""
    return mode._own(context) if isinstance(filter, IMM) else context


def advance(
    filter: Filter, beliefs: list[Gaussian], shares: Tensor, context: Context
) -> tuple[list[Gaussian], Tensor]:
    """The filter's time update of each mode's belief, and of the modes' `shares` `[B·K, modes]`."""
    if isinstance(filter, IMM):
        moved = filter.advance(Modes(tuple(beliefs), log_probabilities(shares)), context)
        return list(moved.beliefs), moved.log_probabilities.softmax(-1)
    predicted = filter.advance(filter.start(beliefs[0], context.draws), context)
    return [filter.state_moments(predicted, context)], shares


def expect(filter: Filter, predicted: Gaussian, context: Context) -> Expected:
    """What one mode's filter expects to measure."""
    mean, root = filter.measurement_moments(filter.start(predicted, context.draws), context)
    return Expected(mean, la.triangularize(root))


def update(
    filter: Filter,
    predicted: Gaussian,
    expected: Expected,
    whitened: Tensor,
    weights: Tensor,
    context: Context,
) -> Moments:
    """The moments of a mixture of the updates by each detection, and of no update.

    A Kalman update is affine in the detection. So the filter measures only the expected one, and
    those a standard deviation from it, which gives the gain on a `whitened` innovation
    `[B·K, G, P]`. The `weights` `[B·K, G]` leave the rest of 1 to a miss.
    """
    steps = torch.cat([torch.zeros_like(expected.mean), expected.lower[:, 0].mT], 1)
    trials = context.observation._replace(value=expected.mean + steps)
    belief = filter.start(predicted, context.draws)
    filtered = filter.measure(belief, context._replace(observation=trials))[0]
    means, root = filter.state_moments(filtered, context)
    gain = (means[:, 1:] - means[:, :1]).mT[:, None]

    detected = weights.sum(1)[:, None, None, None]
    weighted = weights[..., None] * whitened
    centre = weighted.sum(1, keepdim=True)
    second = (weighted[..., None] * whitened[..., None, :]).sum(1, keepdim=True)
    spread = symmetric(second - centre[..., None] * centre[..., None, :])
    cov = detected * la.gram(root[:, :1]) + (1 - detected).clamp(min=0) * predicted.cov
    cov = cov + la.matmul(la.matmul(gain, spread), gain.mT)
    return Moments(state_space(filter.model).wrap(la.affine(gain, centre, predicted.mean)), cov)


def merged(model: Model, beliefs: list[Moments], shares: Tensor) -> Moments:
    """The moments of all modes together."""
    if len(beliefs) == 1:
        return beliefs[0]
    parts, space = [belief.factorised() for belief in beliefs], state_space(model)
    whole = collapse(parts, log_probabilities(shares), space)
    return Moments(space.wrap(whole.mean), whole.cov)


def typical_state(model: Model) -> Tensor:
    """A point `[1, 1, D]` of the prior other than its mean, which may lie on the sensor."""
    mean, root = model.initial_mean[None, None], prior_root(model)
    counts = torch.arange(root.shape[-1], dtype=mean.dtype, device=mean.device)
    return la.affine(root, (counts[None, None] + 2).reciprocal(), mean).detach()


def locate(
    model: Model, detections: Tensor, iterations: int, context: Context
) -> tuple[Moments, Tensor]:
    """A new object at each detection `[B·K, 1, P]`, and whether it was found, `[B·K, 1]`.

    New objects are spread evenly over the measurements. So the prior is conditioned on giving the
    detection exactly, by Gauss-Newton steps, and the detection's noise is then carried back.
    """
    measurement, mean, root = context.measurement, model.initial_mean[None, None], prior_root(model)
    root = root if measurement.scale is None else root * measurement.scale[..., None]
    typical = typical_state(model)
    point = (typical if iterations > 1 else mean).expand(len(detections), -1, -1)
    for _ in range(iterations):
        value, jacobian, noise = measurement.linearize(point)
        lower, gain, rest = la.eliminate(la.matmul(jacobian, root), root)
        error = measurement.space.minus(detections, value) - la.matvec(jacobian, mean - point)
        point = la.affine(gain, la.solve_vector(lower, error), mean)
    cov = la.gram(rest) + la.gram(la.matmul(gain, la.solve(lower, noise)))

    with torch.no_grad():
        rounding = 16 * torch.finfo(point.dtype).eps * (detections.abs() + value.abs())
        left = measurement.space.minus(detections, measurement.mean(point)).abs()
        found = (left <= _LOCATED * la.root_std(noise) + rounding).all(-1)
    point = torch.where(found[..., None], point, typical)
    return Moments(point, torch.where(found[..., None, None], cov, la.gram(root))), found
