"""Noticing that a mixture has lost track, and starting it again from a belief that has not.

The fallback is a Gaussian that takes no measurements. It is moved by the transition, and takes a
small share of the filter's belief at each step once that has stood for a while. So it predicts as
if the filter had gone wrong at some earlier step. A filter that keeps predicting the readings worse
than that has lost track.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending, Linearization
from torchmbf.filters.rbpf import Bank
from torchmbf.messages import particles as rules
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Observation
from torchmbf.messages.particles import Particles
from torchmbf.models.function import Linearizable

_RENEWAL = 0.02  # the share of the filter's belief that the fallback takes at each step
_SETTLING = 50  # steps without a restart before it takes any
_WIDENING = 1.5  # the factor on the fallback's covariance after each restart
_MOST, _THRESHOLD = 3.0, 12.0  # log-likelihood ratios: of one reading or step, and for a restart
_ROUNDING = 1e-4  # a second difference below this share of the variance is no nonlinearity
_PROBES = 8  # pairs of points from which the fallback predicts the readings


class Monitor(NamedTuple):
    """A divergence monitor: what it carries from step to step.

    Attributes:
        fallback: The belief to start again from.
        cusum: The CUSUM statistic of the log-likelihood ratio in its favour, `[B, 1]`.
        age: The steps since the last restart, up to `_SETTLING`, `[B, 1]`.
    """

    fallback: Gaussian
    cusum: Tensor
    age: Tensor


def start_monitor(prior: Gaussian) -> Monitor:
    """The monitor of a filter that begins with this prior."""
    mean, root = prior.mean.detach(), la.triangularize(prior.root.detach())
    zero = mean.new_zeros(len(mean), 1)
    return Monitor(Gaussian(mean, root.expand(len(mean), -1, -1, -1)), zero, zero + 1)


class Comparison(NamedTuple):
    """How the filter and its fallback predicted each reading, `[B, 1, P]`.

    Attributes:
        ratios: The log-likelihood ratio in the fallback's favour.
        distance: The filter's normalised innovation squared.
        nonlinear: Whether the reading is nonlinear over the fallback.
    """

    ratios: Tensor
    distance: Tensor
    nonlinear: Tensor


@torch.no_grad()
def compare(
    monitor: Monitor,
    linearized: Linearization,
    measurement: Linearizable,
    observation: Observation,
    draws: Draws,
) -> Comparison:
    """Score both predictions of this measurement, as Gaussians and reading by reading."""
    noise = linearized.by_particles.noise.square().sum(-1)
    centre, spread, curvature = _expect(monitor.fallback, measurement, draws)
    wide, narrow = spread + noise, linearized.signal_variance() + noise
    by_fallback = observation.innovation(centre).square() / wide
    by_filter = observation.innovation(linearized.by_kalman.mean).square() / narrow
    ratios = (by_filter - by_fallback + (narrow / wide).log()) / 2
    return Comparison(ratios.nan_to_num(0), by_filter, curvature > noise + _ROUNDING * spread)


@torch.no_grad()
def judge(monitor: Monitor, found: Comparison, counted: Tensor | None) -> tuple[Monitor, Tensor]:
    """Add the `counted` readings to Page's cumulative sum. Also returns the runs `[B]` now lost."""
    ratios = found.ratios if counted is None else found.ratios * counted
    ratio = ratios.clamp(-_MOST, _MOST).sum(-1).clamp(max=_MOST)
    # Where the measurement is linear no approximation can lose the track, and a restart would only
    # spoil the Kalman filter's answer.
    ratio = torch.where(found.nonlinear.any(-1), ratio, ratio.clamp(max=0))
    cusum = (monitor.cusum + ratio).clamp(min=0)
    lost = kernels.decision(cusum > _THRESHOLD)
    age = (monitor.age + 1).clamp(max=_SETTLING).masked_fill(lost, 0)
    return Monitor(monitor.fallback, cusum.masked_fill(lost, 0), age), lost[:, 0]


@torch.no_grad()
def advance_monitor(monitor: Monitor, belief: Gaussian, transition: Linearizable) -> Monitor:
    """Mix the filter's `belief` into the fallback, and move that to the next step."""
    mean, root = monitor.fallback
    size, space = mean.shape[-1], transition.space
    offset = space.minus(belief.mean, mean)
    renewal = (
        _RENEWAL * ((monitor.age == _SETTLING) & (monitor.cusum == 0)).to(mean.dtype)[..., None]
    )
    kept = (1 - renewal).masked_fill(monitor.age[..., None] == 1, _WIDENING)[..., None].sqrt()
    taken = renewal[..., None].sqrt()
    root = la.triangularize(kept * root, taken * belief.root, kept * taken * offset[..., None])
    single = rules.equally_weighted(mean + renewal * offset)
    cloud, root = (
        Blending(size, tuple(range(size)), space.angles, 1).move(single, root, transition).mixture()
    )
    # Under unstable dynamics it overflows, and then begins again from the filter's belief.
    finite = (cloud.values.sum(-1) + cloud.log_weights + root.square().sum((-2, -1))).isfinite()
    mean = torch.where(finite[..., None], cloud.values, belief.mean)
    root = torch.where(finite[..., None, None], root, 0)
    return monitor._replace(fallback=Gaussian(mean, root))


def restart(mixture: Bank, fallback: Gaussian, lost: Tensor) -> Bank:
    """Put the fallback in place of the mixture, in the runs `[B]` that are lost."""
    (values, log_weights), root = mixture
    values = la.arrange(torch.where(lost[:, None, None], fallback.mean, values))
    equal = rules.equally_weighted(values).log_weights
    wide = la.pad_columns(fallback.root, root.shape[-1] - fallback.root.shape[-1])
    root = la.arrange(torch.where(lost[:, None, None, None], wide, root))
    return Bank(Particles(values, torch.where(lost[:, None], equal, log_weights)), root)


def _expect(
    belief: Gaussian, measurement: Linearizable, draws: Draws
) -> tuple[Tensor, Tensor, Tensor]:
    """Each reading's mean and variance without noise, and its mean squared second difference."""
    offsets = la.matvec(belief.root, draws.normal(_PROBES, belief.root.shape[-1]))
    centre = measurement.mean(belief.mean)
    ahead, behind = (
        measurement.space.minus(measurement.mean(la.arrange(belief.mean + side)), centre)
        for side in (offsets, -offsets)
    )
    shift = (ahead + behind).mean(1, keepdim=True) / 2
    variance = ((ahead - shift).square() + (behind - shift).square()).mean(1, keepdim=True) / 2
    return centre + shift, variance, (ahead + behind).square().mean(1, keepdim=True)
