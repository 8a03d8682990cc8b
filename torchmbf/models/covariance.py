"""Checking the covariances that a user gives, and taking their roots."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.step import Step

if TYPE_CHECKING:
    from torchmbf.models.model import Model


def checked_root(name: str, cov: Tensor, size: int | None) -> Tensor:
    """A square root of `cov`, after refusing what is not a covariance of this size."""
    if cov.dim() != 2 or cov.shape[0] != cov.shape[1] or len(cov) != (size or max(len(cov), 1)):
        expected = "square" if size is None else f"[{size}, {size}]"
        raise ValueError(f"{name} must be {expected}, but has shape {list(cov.shape)}")
    check_covariance(name, cov)
    cov = (cov + cov.mT) / 2
    root = la.cholesky(cov[None, None], unroll=True)[0, 0]
    scales = cov.diagonal().sqrt()
    tolerance = 4 * len(cov) * torch.finfo(cov.dtype).eps * scales[:, None] * scales
    if cov.is_meta or cov.requires_grad or ((root @ root.T - cov).abs() <= tolerance).all():
        return root.contiguous()
    # Cholesky has divided by a pivot that is only rounding. Eigenvectors do not.
    divisors = scales.double().masked_fill(scales == 0, 1)
    values, vectors = torch.linalg.eigh(cov.double() / divisors[:, None] / divisors)
    values = values.masked_fill(values < 4 * values[0].abs(), 0)
    return (scales[:, None] * vectors * values.sqrt()).to(cov.dtype)


def check_covariance(name: str, cov: Tensor) -> None:
    """Refuse matrices `[..., D, D]` that are not symmetric and positive semidefinite."""
    if cov.is_meta or cov.dim() < 2 or cov.shape[-1] != cov.shape[-2]:
        return  # A wrong shape is refused where the matrix is used.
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


def check_noise(model: "Model", x: Tensor, step: Step) -> None:
    """Refuse what a model's own noise methods return here, if it is no covariance."""
    if model._overrides("process_noise"):
        check_covariance("process_noise", model.process_noise(x, step))
    if model._overrides("observation_noise"):
        check_covariance("observation_noise", model.observation_noise(step))
