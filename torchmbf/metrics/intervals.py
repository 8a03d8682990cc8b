"""Sampling intervals for a proportion of runs and for a chi-squared statistic."""

import torch
from torch import Tensor

from torchmbf.metrics.precision import in_float64


def binomial_interval(count: int, total: int, level: float = 0.95) -> tuple[float, float]:
    """The exact (Clopper-Pearson) confidence interval of the proportion `count / total`."""
    from scipy.special import betaincinv

    count, total, tail = int(count), int(total), (1 - require_level(level)) / 2
    if not 0 <= count <= total or total < 1:
        raise ValueError(f"count must lie from 0 to a positive total; got {count} of {total}")
    low = 0.0 if count == 0 else betaincinv(count, total - count + 1, tail)
    high = 1.0 if count == total else betaincinv(count + 1, total - count, 1 - tail)
    return float(low), float(high)


def chi_squared_band(dof: Tensor | int, level: float = 0.95) -> tuple[Tensor, Tensor]:
    """The interval that holds a consistent filter's NEES or NIS with probability `level`.

    Both ends are per degree of freedom. For the mean over independent runs at each step, pass
    `statistic.dof.sum(0)`. The band is NaN where `dof` is 0, like that mean.
    """
    from scipy.special import chdtri

    tail = (1 - require_level(level)) / 2
    counts = in_float64(dof if isinstance(dof, Tensor) else torch.tensor(dof, device="cpu"))
    if (counts < 0).any():
        raise ValueError("dof must not be negative")
    low, high = (counts.new_tensor(chdtri(counts.cpu().numpy(), p)) for p in (1 - tail, tail))
    return low / counts, high / counts


def require_level(level: float) -> float:
    """Refuse a confidence level that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return level
