"""Whether a filter's errors are as large as it says they are."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.results import Result
from torchmbf.metrics.accuracy import counted_steps, errors
from torchmbf.metrics.intervals import require_level
from torchmbf.metrics.precision import in_float64, summing_device
from torchmbf.models.model import Model
from torchmbf.models.step import convert, require_shape


class ChiSquared(NamedTuple):
    """A statistic that is chi-squared if the filter is consistent. Both fields are `[B, T]`.

    Attributes:
        value: The statistic; 0 at a step that does not count.
        dof: Its degrees of freedom; 0 at a step that does not count.
    """

    value: Tensor
    dof: Tensor

    def mean(self, per_step: bool = False) -> Tensor:
        """The value for each degree of freedom: 1 is consistent, and more is overconfident.

        With `per_step` it is `[T]`, and NaN at a step that counts in no run.
        """
        if not (self.dof.any() or self.value.any()):
            raise ValueError("nothing to average: every run failed, or no step has an error")
        axes = 0 if per_step else (0, 1)
        return in_float64(self.value).sum(axes) / in_float64(self.dof).sum(axes)


@torch.no_grad()
def nees(
    model: Model, result: Result, states: Tensor, *, lengths: Tensor | None = None
) -> ChiSquared:
    """The normalised estimation error squared, `eᵀ C⁻¹ e`, over the entries with a known truth.

    A singular covariance has as many degrees of freedom as its rank. If the error leaves the
    subspace that it allows, as when particles have collapsed, the value is infinite.
    """
    cov = _covariance(result)
    error = errors(model, result, states, lengths=lengths)
    unknown = error.isnan()
    error = error.masked_fill(unknown, 0)
    cov = cov.masked_fill(unknown[..., None] | unknown[..., None, :], 0)
    lower = la.cholesky(cov)
    whitened = la.solve(lower, error[..., None])[..., 0]
    pivots = la.diagonal(lower)

    # A zero pivot may be a tiny variance that was rounded away, so an error that small is allowed.
    eps = torch.finfo(cov.dtype).eps
    hidden = (cov.shape[-1] * eps * la.diagonal(cov).abs()).sqrt()
    allowed = 32 * (hidden + eps * result.mean.abs())
    unexplained = (error - la.matvec(lower, whitened)).abs()
    outside = ((pivots == 0) & (unexplained > allowed)).any(-1)
    value = whitened.square().sum(-1)
    return ChiSquared(value.masked_fill(outside | value.isnan(), torch.inf), (pivots != 0).sum(-1))


@torch.no_grad()
def nis(result: Result, observations: Tensor, *, lengths: Tensor | None = None) -> ChiSquared:
    """The normalised innovation squared, which needs no truth.

    Args:
        result: From a filter called with `"nis"` in `keep`.
        observations: What it filtered, `[B, T, P]`.
        lengths: Each run's number of steps, `[B]`.
    """
    if result.nis is None:
        raise ValueError('the result has no nis; it needs "nis" in keep, and Gaussian noise')
    runs, steps = result.nis.shape
    like = result.nis.to(summing_device(result.nis.device))
    if isinstance(observations, Tensor) and observations.device == result.nis.device:
        observations = observations.to(like.device)
    observations = convert("observations", observations, like)
    require_shape("observations", observations, {"runs": runs, "steps": steps, "measured": None})
    dof = (~observations.isnan()).sum(-1).to(result.nis.device) * counted_steps(result, lengths)
    return ChiSquared(result.nis.masked_fill(dof == 0, 0), dof)


@torch.no_grad()
def coverage(
    model: Model,
    result: Result,
    states: Tensor,
    *,
    lengths: Tensor | None = None,
    level: float = 0.95,
) -> Tensor:
    """The fraction of true state entries in the central Gaussian interval at `level`."""
    inside = covered(result, errors(model, result, states, lengths=lengths), level)
    if inside.isnan().all():
        raise ValueError("nothing to cover: every run failed, or no truth is known")
    return in_float64(inside).nanmean()


def covered(result: Result, error: Tensor, level: float) -> Tensor:
    """For each entry of `error`: 1 inside the interval, 0 outside, NaN where it does not count."""
    quantile = NormalDist().inv_cdf((1 + require_level(level)) / 2)
    std = la.diagonal(_covariance(result)).clamp(min=0).sqrt()
    rounding = 32 * torch.finfo(error.dtype).eps * result.mean.abs()
    inside = error.abs() <= torch.maximum(quantile * std, rounding * (std == 0))
    return inside.to(error.dtype).masked_fill(error.isnan(), torch.nan)


def _covariance(result: Result) -> Tensor:
    if result.cov is None:
        raise ValueError('the result has no covariances; call the filter with "cov" in keep')
    return result.cov
