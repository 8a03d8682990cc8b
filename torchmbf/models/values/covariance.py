"""Checking the covariances that a user gives, and factorising them."""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.vmapped import all_slices


def checked_root(name: str, cov: Tensor, size: int | None) -> Tensor:
    """A square-root factor of `cov`, after refusing what is not a covariance of this size.

    A vector stands for a diagonal matrix, and so does its result.
    """
    if cov.dim() == 1 and len(cov) == (size or max(len(cov), 1)):
        if not (cov.is_meta or ((cov >= 0) & cov.isfinite()).all()):
            raise ValueError(f"{name} must hold variances that are finite and not negative")
        return square_root(cov)
    if cov.dim() != 2 or cov.shape[0] != cov.shape[1] or len(cov) != (size or max(len(cov), 1)):
        expected = "square" if size is None else f"[{size}, {size}]"
        raise ValueError(
            f"{name} must be {expected}, but has shape {list(cov.shape)}; a diagonal "
            "one may be given as a vector"
        )
    check_covariance(name, cov)
    return square_root(cov)


def square_root(cov: Tensor) -> Tensor:
    """A square-root factor of a covariance `[D, D]` that is valid up to rounding."""
    if cov.dim() == 1:
        return cov.masked_fill(cov == 0, 1).sqrt() * (cov != 0)
    cov = (cov + cov.mT) / 2
    root = la.cholesky(cov[None, None])[0, 0]
    scales = cov.diagonal().sqrt()
    tolerance = 4 * len(cov) * torch.finfo(cov.dtype).eps * scales[:, None] * scales
    if cov.is_meta or cov.requires_grad or ((root @ root.T - cov).abs() <= tolerance).all():
        return root.contiguous()
    # Cholesky has divided by a pivot that is only rounding. Eigenvectors do not.
    wide, scales = cov.cpu().double(), scales.cpu().double()
    if not _is_semidefinite(wide):
        # A small variance carries the rounding of a large one, so it is the one to be corrected.
        values, vectors = torch.linalg.eigh(wide)
        wide = wide - (vectors * values.clamp(max=0)) @ vectors.T
        scales = wide.diagonal().clamp(min=0).sqrt()
    divisors = scales.masked_fill(scales == 0, 1)
    values, vectors = torch.linalg.eigh(wide / divisors[:, None] / divisors)
    values = values.masked_fill(values < 4 * values[0].abs(), 0)
    return (scales[:, None] * vectors * values.sqrt()).to(cov.dtype).to(cov.device)


def check_covariance(name: str, cov: Tensor) -> None:
    """Refuse matrices `[..., D, D]` that are not symmetric and positive semidefinite."""
    if not isinstance(cov, Tensor):
        raise TypeError(f"{name} must return a tensor, but returned {type(cov).__name__}")
    if cov.is_meta or cov.dim() < 2 or cov.shape[-1] != cov.shape[-2]:
        return  # A wrong shape is refused where the matrix is used.
    if not (cov := all_slices(cov)).isfinite().all():
        raise ValueError(f"{name} has entries that are not finite")
    variances = la.diagonal(cov)
    if cov.count_nonzero() == (variances > 0).sum():
        return  # It is diagonal, and needs no eigenvalues.
    eps = torch.finfo(cov.dtype if cov.is_floating_point() else torch.float64).eps
    cov = cov.detach().cpu().double()
    correlation = _correlation(cov)
    if (correlation - correlation.mT).abs().max() > _tolerance(cov):
        raise ValueError(f"{name} is not symmetric")
    if not (_is_semidefinite(cov) or _is_semidefinite(cov + _cancellation(cov, eps))):
        lowest = torch.linalg.eigvalsh(cov).min()
        raise ValueError(f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}")


def _correlation(cov: Tensor) -> Tensor:
    scales = la.diagonal(cov).abs().sqrt().clamp(min=torch.finfo(torch.float32).tiny)
    return cov / scales[..., None] / scales[..., None, :]


def _tolerance(cov: Tensor) -> float:
    return 16 * cov.shape[-1] * torch.finfo(torch.float32).eps


def _is_semidefinite(cov: Tensor) -> bool:
    # Judged as correlations, so that a small variance is not hidden beside a large one.
    return bool(torch.linalg.eigvalsh(_correlation(cov)).min() >= -_tolerance(cov))


def _cancellation(cov: Tensor, eps: float) -> Tensor:
    """What each variance may have lost if it is a difference, as in `I − qqᵀ`.

    That is the rounding of the largest variance that it is correlated with, and no more than
    itself if any of it is left.
    """
    variances = la.diagonal(cov)
    lost = 4 * eps * (variances[..., None, :] * (cov != 0)).amax(-1).clamp(min=0)
    return torch.where(variances > 0, lost.minimum(variances), lost).diag_embed()
