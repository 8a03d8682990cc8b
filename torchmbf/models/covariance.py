"""Checking the covariances that a user gives, and taking their roots."""

import torch
from torch import Tensor

from torchmbf import linalg as la


def checked_root(name: str, cov: Tensor, size: int | None) -> Tensor:
    """The triangular root of `cov`, after refusing what is not a covariance of this size."""
    if cov.dim() != 2 or cov.shape[0] != cov.shape[1] or len(cov) != (size or max(len(cov), 1)):
        expected = "square" if size is None else f"[{size}, {size}]"
        raise ValueError(f"{name} must be {expected}, but has shape {list(cov.shape)}")
    check_covariance(name, cov)
    return la.cholesky(((cov + cov.mT) / 2)[None, None], unroll=True)[0, 0].contiguous()


def check_covariance(name: str, cov: Tensor) -> None:
    """Refuse matrices `[..., D, D]` that are not symmetric and positive semidefinite."""
    if cov.is_meta:
        return
    if not cov.isfinite().all():
        raise ValueError(f"{name} has entries that are not finite")
    # Judged as correlations, so that a small variance is not hidden beside a large one.
    tolerance = 16 * cov.shape[-1] * torch.finfo(torch.float32).eps
    cov = cov.detach().double()
    scales = la.diagonal(cov).abs().sqrt().clamp(min=torch.finfo(torch.float32).tiny)
    correlation = cov / scales[..., None] / scales[..., None, :]
    if (correlation - correlation.mT).abs().max() > tolerance:
        raise ValueError(f"{name} is not symmetric")
    if torch.linalg.eigvalsh(correlation).min() < -tolerance:
        lowest = torch.linalg.eigvalsh(cov).min()
        raise ValueError(f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}")
