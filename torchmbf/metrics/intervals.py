"""Sampling intervals for a share of runs and for a chi-squared statistic."""

import torch
from torch import Tensor


def binomial_interval(count: int, total: int, level: float = 0.95) -> tuple[float, float]:
    """The exact (Clopper-Pearson) confidence interval for a share seen as `count` of `total`."""
    from scipy.special import betaincinv

    count, total, tail = int(count), int(total), (1 - require_level(level)) / 2
    if not 0 <= count <= total or total < 1:
        raise ValueError(f"count must lie from 0 to a positive total; got {count} of {total}")
    low = 0.0 if count == 0 else betaincinv(count, total - count + 1, tail)
    high = 1.0 if count == total else betaincinv(count + 1, total - count, 1 - tail)
    return float(low), float(high)


def chi_squared_band(dof: Tensor | int, level: float = 0.95) -> tuple[Tensor, Tensor]:
    """Where an honest filter's NEES or NIS for each degree of freedom lies, with odds `level`.

    For the mean over independent runs at each step, pass `statistic.dof.sum(0)`. The band is NaN
    where `dof` is 0, like that mean.
    """
    from scipy.special import chdtri

    tail, counts = (1 - require_level(level)) / 2, torch.as_tensor(dof).double()
    if (counts < 0).any():
        raise ValueError("dof must not be negative")
    low, high = (torch.as_tensor(chdtri(counts.cpu().numpy(), p)) for p in (1 - tail, tail))
    return low.to(counts) / counts, high.to(counts) / counts


def require_level(level: float) -> float:
    """Refuse a confidence level that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return level
