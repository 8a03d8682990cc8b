"""The posterior Cramér-Rao bound.

This is the recursion of Tichavský, Muravchik and Nehorai (1998), rearranged so that it never
inverts the process covariance `Q`. With `F̄` the mean Jacobian of the transition, a step is

    P ← (P⁻¹ + E[Hᵀ R⁻¹ H])⁻¹                    the bound at this step
    P ← (P⁻¹ + E[(F − F̄)ᵀ Q⁻¹ (F − F̄)])⁻¹
    P ← F̄ P F̄ᵀ + Q

Where `Q` or `R` is singular, the limit of vanishing noise is taken: rows that have no noise tell
their directions exactly. `P` is held as a root, so it may be singular too.
"""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.factors import Factor, factors
from torchmbf.models.model import Model
from torchmbf.models.step import convert, make_timeline, refuse, require_shape
from torchmbf.models.structure import Structure


@torch.no_grad()
def cramer_rao_bound(
    model: Model, states: Tensor, *, times: Tensor | None = None, controls: Tensor | None = None
) -> Tensor:
    """A lower bound on any filter's mean squared error matrix at each step, `[T, D, D]` in float64.

    It assumes that every measurement is present. For a linear model it is the Kalman filter's
    covariance; for a multimodal one it can lie far below what any filter reaches.

    Args:
        model: A model with Gaussian noise that does not depend on the state.
        states: Runs from `model.simulate`, `[B, T, D]`, over which expectations are averaged.
        times: Their measurement times, `[T]`.
        controls: Their controls, `[B, T, U]`.
    """
    if not model.has_gaussian_noise:
        raise ValueError("the Cramér-Rao bound needs Gaussian measurement noise")
    like = model.initial_mean
    states = convert("states", states, like)
    require_shape("states", states, {"runs": None, "steps": None, "state": model.state_size})
    refuse(~states.isfinite(), "states", "is not finite; the bound needs whole simulated runs")
    runs, steps = states.shape[:2]

    root, bounds = model.covariance_root("initial_cov").double(), []
    for index, step in enumerate(
        make_timeline(like, model.dt, (runs, steps), times, controls).steps()
    ):
        transition, measurement = factors(model, step, Structure())
        x = states[:, index, None]
        slopes, noise = _linearized(measurement, x, index)
        root = _inform(root, slopes, noise, slopes.abs(), like.dtype)
        bounds.append(root @ root.T)
        if index + 1 < steps:
            slopes, noise = _linearized(transition, x, index)
            mean = slopes.mean(0)
            root = _inform(root, slopes - mean, noise, slopes.abs() + mean.abs(), like.dtype)
            root = torch.linalg.qr(torch.cat([mean @ root, noise], 1).T).R.T
    return torch.stack(bounds)


def _linearized(factor: Factor, x: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """Each run's Jacobian, and the triangular root of the noise that all runs share."""
    slopes, noise = factor.jacobian(x)[:, 0], factor.noise(x)
    if not slopes.isfinite().all():
        raise ValueError(f"the Cramér-Rao bound needs finite Jacobians; step {index} has none")
    if (noise != noise[:1]).any():
        raise ValueError("the Cramér-Rao bound needs noise that is the same in all runs and states")
    return slopes.double(), la.triangularize(noise[:1])[0, 0].double()


def _inform(
    root: Tensor, slopes: Tensor, noise: Tensor, size: Tensor, precision: torch.dtype
) -> Tensor:
    """Add the information `E[slopesᵀ noise⁻ᵀ noise⁻¹ slopes]`. `size` is what `slopes` round at."""
    null = noise.diagonal() == 0
    eye = torch.eye(len(noise), dtype=noise.dtype, device=noise.device)
    whiten = la.solve(noise[None, None], eye[None, None])[0, 0]
    whitened = whiten @ slopes
    if null.any():
        noiseless = (slopes - noise @ whitened)[:, null]
        scale = (size + noise.abs() @ whitened.abs())[:, null]
        rounding = noiseless.abs() <= 64 * torch.finfo(precision).eps * scale
        root = _know_exactly(root, noiseless.masked_fill(rounding, 0).flatten(0, 1))
    seen = whitened.flatten(0, 1) @ root / len(slopes) ** 0.5
    prior = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    upper = torch.linalg.qr(torch.cat([prior, seen]), mode="r").R
    return torch.linalg.solve_triangular(upper, root, upper=True, left=False)


def _know_exactly(root: Tensor, rows: Tensor) -> Tensor:
    """Remove from the root every direction that `rows` measure."""
    reach = (rows.abs() @ root.abs()).norm(dim=1, keepdim=True)
    seen = rows @ root / reach.masked_fill(reach == 0, 1)
    strengths, directions = torch.linalg.eigh(seen.T @ seen / len(seen))
    return root @ (directions * (strengths <= 1e-12))
