"""An outlier rule in front of any filter's update."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.messages.gaussian import Gaussian
from torchmbf.messages.outliers import (
    Gate,
    OutlierRule,
    inliers,
    overruled,
    robust_log_density,
    weigh_readings,
)
from torchmbf.models.model import Model

# A reading this many standard deviations away, such as a logger's fill value, is left out by every
# rule, since its square may overflow.
_FARTHEST = 1e12


class Gated(NamedTuple):
    """A filter's own belief, and each measurement entry's count of rejections, `[B, 1, P]`."""

    belief: Any
    rejections: Tensor


class Screening(NamedTuple):
    """What a rule made of one measurement.

    Attributes:
        context: The step with each reading's noise divided by its weight.
        weights: `[B, P]`, NaN where missing.
        log_likelihood: `[B]`, under the rule's density.
        rejections: The new counts, unless the rule's patience has no end.
    """

    context: Context
    weights: Tensor
    log_likelihood: Tensor
    rejections: Tensor | None

    def conclude(self, following: Any, report: Report) -> tuple[Any, Report]:
        """The filter's step with these results. A breakdown still shows in its likelihood."""
        own = report["log_likelihood"]
        score = torch.where(own.abs() < torch.inf, self.log_likelihood, own.detach())
        belief = following if self.rejections is None else Gated(following, self.rejections)
        return belief, report | {"log_likelihood": score, "observation_weights": self.weights}


def check_outliers(rule: OutlierRule | None, model: Model) -> OutlierRule | None:
    """Refuse what is no rule, and a model to which none applies."""
    if rule is not None and not isinstance(rule, OutlierRule):
        raise TypeError(
            f"outliers must be a Gate, Huber or StudentT, as in Gate(3.0); got {rule!r}"
        )
    if rule is not None and not model.has_gaussian_noise:
        raise ValueError(
            f"outliers needs additive Gaussian measurement noise, but {type(model).__name__} has a "
            "likelihood of its own; give that likelihood heavy tails instead"
        )
    return rule


def with_counts(rule: OutlierRule | None, belief: Any, mean: Tensor, readings: int) -> Any:
    """A filter's first belief as it is carried under this rule, for the runs of `mean`."""
    if rule is None or rule.patience == math.inf:
        return belief
    return Gated(belief, mean.new_zeros(len(mean), 1, readings))


def ungated(belief: Any) -> Any:
    """The filter's own belief."""
    return belief.belief if isinstance(belief, Gated) else belief


def screen(rule: OutlierRule, carried: Any, expected: Gaussian, context: Context) -> Screening:
    """Weigh each reading by its innovation under the `expected` measurement."""
    observation, measurement = context.observation, context.measurement
    seen = torch.ones_like(observation.value) if observation.seen is None else observation.seen
    variance = expected.root.square().sum(-1)
    std = variance.masked_fill(variance == 0, 1).sqrt()
    innovation = torch.where(seen != 0, observation.innovation(expected.mean), 0)
    limit = _FARTHEST * std.detach()
    usable = seen * (innovation.abs() < limit)
    innovation = innovation.minimum(limit).maximum(-limit)

    distance = innovation.abs() / std
    weights, rejections = weigh_readings(rule, distance), None
    noise_root = measurement.noise(measurement.model.initial_mean.expand(len(seen), 1, -1))
    if rule.patience < math.inf:
        counts = carried.rejections if isinstance(carried, Gated) else None
        if counts is None:
            counts = seen.new_zeros(len(seen), 1, measurement.model.observation_size)
        before = measurement.from_entries(counts)
        signal = expected.root[..., : -noise_root.shape[-1]]
        after = _count(rule, inliers(rule, distance), seen, before, signal, std)
        weights, rejections = (
            overruled(rule, weights, before),
            measurement.to_entries(after, counts),
        )
    weights = weights * usable

    noise = noise_root.square().sum(-1)
    scored = [innovation, expected.root, noise, weights, seen]
    score = robust_log_density(rule, *map(measurement.in_order, scored))
    used = weights > 0
    if not isinstance(rule, Gate):
        measurement = replace(measurement, scale=weights.masked_fill(~used, 1).rsqrt())
    value = torch.where(used, observation.value, 0)
    observation = observation._replace(value=value, seen=used.to(seen.dtype))
    weighted = context._replace(measurement=measurement, observation=observation)
    reported = torch.where(seen != 0, weights, torch.nan)
    return Screening(weighted, reported[:, 0], score[:, 0], rejections)


def _count(
    rule: OutlierRule, inside: Tensor, seen: Tensor, before: Tensor, signal: Tensor, std: Tensor
) -> Tensor:
    """The new counts. `signal` is the root of the expected measurement without its noise.

    The accepted readings correct any drift that they can see. So a rejection counts only by the
    fraction of the reading's `signal` variance that they leave open, unless most are rejected.
    """
    accepted, outside = inside * seen, (1 - inside) * seen
    if isinstance(rule, Gate):
        signal = signal.detach()
        known = [signal * accepted[..., None]]
    else:
        # A reading that is accepted in part is a noisy one, which keeps the fraction continuous.
        known = [signal * accepted[..., None], ((1 - accepted) * std).diag_embed()]
    rest = la.eliminate(known, signal)[2]
    variance = signal.square().sum(-1)
    unseen = rest.square().sum(-1) / variance.masked_fill(variance == 0, 1)
    outvoted = (outside - accepted).sum(-1, keepdim=True).clamp(0, 1)
    return (before + outside * (outvoted + (1 - outvoted) * unseen)) * (1 - accepted)
