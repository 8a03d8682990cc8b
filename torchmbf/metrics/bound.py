"""The posterior Cramér-Rao bound.

This is the recursion of Tichavský, Muravchik and Nehorai (1998), rearranged so that it never
inverts the process covariance `Q`. With `F̄` the mean Jacobian of the transition, a step is

    P ← (P⁻¹ + E[Hᵀ R⁻¹ H])⁻¹                    the bound at this step
    P ← (P⁻¹ + E[(F − F̄)ᵀ Q⁻¹ (F − F̄)])⁻¹
    P ← F̄ P F̄ᵀ + Q

Where `Q` or `R` is singular, the limit of vanishing noise is taken: rows that have no noise tell
their directions exactly. `P` is held as a root, so it may be singular too.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.execution.failures import warn
from torchmbf.execution.inputs import check_prior_cov
from torchmbf.models.checks.contract import check_contract
from torchmbf.models.checks.laws import require_density
from torchmbf.models.covariates import add_covariates, convert_covariates
from torchmbf.models.function import NoisyFunction
from torchmbf.models.measurement import Measurement
from torchmbf.models.model import Model
from torchmbf.models.step import Step, convert, make_timeline, refuse, require_shape
from torchmbf.models.structure import Structure
from torchmbf.models.transition import Transition


@torch.no_grad()
def cramer_rao_bound(
    model: Model,
    states: Tensor,
    *,
    times: Tensor | None = None,
    controls: Tensor | None = None,
    covariates: Tensor | None = None,
    initial_cov: Tensor | None = None,
) -> Tensor:
    """A lower bound on any filter's mean squared error matrix at each step, `[T, D, D]` in float64.

    For a linear model it is the Kalman filter's covariance; for a multimodal one it can lie far
    below what any filter reaches. Every reading counts as present, unless its covariates are NaN.

    Args:
        model: A model with Gaussian noise that does not depend on the state.
        states: Runs from `model.simulate`, `[B, T, D]`, over which expectations are averaged.
        times: Their measurement times, `[T]`.
        controls: Their controls, `[B, T, U]`.
        covariates: Their covariates, `[B, T, P, K]`. The noise that they give and the readings
            that they leave out may differ from run to run.
        initial_cov: The prior covariance `[D, D]`, or each run's `[B, D, D]`, if not the model's.
    """
    if not model.has_gaussian_noise:
        raise ValueError("the Cramér-Rao bound needs Gaussian measurement noise")
    require_density("the Cramér-Rao bound", model, "write transition and process_cov")
    like = model.initial_mean
    states = convert("states", states, like)
    require_shape("states", states, {"runs": None, "steps": None, "state": model.state_size})
    refuse(~states.isfinite(), "states", "is not finite; the bound needs whole simulated runs")
    runs, steps = states.shape[:2]

    timeline = make_timeline(like, model.dt, (runs, steps), times, controls)
    present = None
    if covariates is not None:
        readings = states.new_zeros(runs, steps, model.observation_size)
        present = convert_covariates(covariates, readings).isfinite().all(-1)
        timeline = add_covariates(timeline, covariates, readings.masked_fill(~present, torch.nan))
    entries = tuple(range(model.state_size))
    for doubt in check_contract(model, next(timeline.steps()), states[:, 0], False, entries):
        warn(f"cramer_rao_bound: {doubt}.")
    root = _prior_root(model, initial_cov, runs)
    if present is None and kernels.repays(kernels.Size(runs, steps, 1, like.device)):
        # The runs are averaged, so to a kernel they are the points of a single run.
        fields = [states, *(None if x is None else x.reshape(*x.shape[:2], -1) for x in timeline)]
        inputs = [None if x is None else x.transpose(0, 1)[None] for x in fields]
        start, advance = la.triangularize(root), partial(_advance, model)
        report = kernels.scan_once(
            "cramer_rao_bound", advance, start, inputs, kernels.Span(1, steps)
        )
        if report is not None and not report["unusual"].any():
            return report["bound"][0]

    bounds = []
    for index, step in enumerate(timeline.steps()):
        transition, measurement = (
            kind(model, step, Structure()) for kind in (Transition, Measurement)
        )
        x = states[:, index, None]
        if present is None:
            root = _through(measurement, x, root, index)[0]
        else:
            root = _informed(root, _whitened_runs(measurement, x, present[:, index], index))
        bounds.append(la.gram(root)[0, 0])
        if index + 1 < steps:
            root = _through(transition, x, root, index)[0]
    return torch.stack(bounds)


def _prior_root(model: Model, initial_cov: Any, runs: int) -> Tensor:
    """The root of the prior's bound. Priors that differ are averaged as information."""
    if initial_cov is None:
        return model.covariance_root("initial_cov").double()[None, None]
    cov = convert("initial_cov", initial_cov, model.initial_mean)
    roots = check_prior_cov(model, cov.expand(runs, -1, -1) if cov.dim() == 2 else cov, runs)
    assert roots is not None
    roots = roots.double()
    if (roots == roots[:1]).all():
        return roots[:1]
    refuse(la.diagonal(roots)[:, 0] == 0, "initial_cov", "is singular, and differs between runs")
    information = torch.cholesky_inverse(roots).mean(0, keepdim=True)
    return torch.linalg.cholesky(torch.linalg.inv(information))


def _whitened_runs(factor: NoisyFunction, x: Tensor, present: Tensor, index: int) -> Tensor:
    """Each run's Jacobian `[B, P, D]` of its present readings, whitened by its own noise."""
    absent = ~present[:, None, :, None]
    jacobians = factor.jacobian(x).masked_fill(absent, 0).double()
    if not jacobians.isfinite().all():
        raise ValueError(f"the Cramér-Rao bound needs finite Jacobians; step {index} has none")
    lower = la.triangularize(factor.noise(x).masked_fill(absent, 0).double())
    if ((la.diagonal(lower)[:, 0] == 0) & present).any():
        raise ValueError("with covariates, the Cramér-Rao bound needs noise in every reading")
    return la.solve(lower, jacobians)[:, 0]


def _advance(
    model: Model, root: Tensor, inputs: tuple[Any, ...]
) -> tuple[Tensor, dict[str, Tensor]]:
    x, index, *fields, _ = inputs
    step = Step(index[0, 0, 0], *fields)
    transition, measurement = (kind(model, step, Structure()) for kind in (Transition, Measurement))
    root, first = _through(measurement, x, root)
    following, second = _through(transition, x, root)
    return following, {"bound": la.gram(root)[:, 0], "unusual": (first | second)[None]}


def _through(
    factor: NoisyFunction, x: Tensor, root: Tensor, index: int | None = None
) -> tuple[Tensor, Tensor]:
    """The root past a factor at the states `x`, and whether this step is unusual.

    An unusual step is an error, or tells a direction exactly. Either takes a look at the values,
    which is taken only if the step's `index` is given.
    """
    jacobians, noise = factor.jacobian(x).flatten(0, 1).double(), factor.noise(x).flatten(0, 1)
    infinite, unequal = ~jacobians.isfinite().all(), (noise != noise[:1]).any()
    if index is not None and infinite:
        raise ValueError(f"the Cramér-Rao bound needs finite Jacobians; step {index} has none")
    if index is not None and unequal:
        raise ValueError("the Cramér-Rao bound needs noise that is the same in all runs and states")
    lower = la.triangularize(noise[None, :1]).double()
    mean = jacobians.mean(0) if isinstance(factor, Transition) else torch.zeros_like(jacobians[0])
    slopes = jacobians - mean
    whitened = la.solve(lower, la.identity(lower.shape[-1], lower))[0, 0] @ slopes

    noiseless = (slopes - lower[0, 0] @ whitened) * (la.diagonal(lower)[0, 0, :, None] == 0)
    scale = jacobians.abs() + mean.abs() + lower[0, 0].abs() @ whitened.abs()
    noiseless = noiseless.masked_fill(noiseless.abs() <= 64 * torch.finfo(x.dtype).eps * scale, 0)
    exact = noiseless.any()
    if index is not None and exact:
        root = _know_exactly(root[0, 0], noiseless[:, la.diagonal(lower)[0, 0] == 0].flatten(0, 1))[
            None, None
        ]

    root = _informed(root, whitened)
    if isinstance(factor, Transition):
        root = _triangular(mean @ root, lower)
    return root, infinite | unequal | exact


def _informed(root: Tensor, whitened: Tensor) -> Tensor:
    """With `W` the whitened slopes, `P ← root (I + rootᵀ E[WᵀW] root)⁻¹ rootᵀ`."""
    seen = (whitened @ root[0, 0]).flatten(0, 1).T / len(whitened) ** 0.5
    information = _triangular(la.identity(len(seen), seen), _triangular(seen[None, None]))
    return la.solve(information, root.mT).mT


def _triangular(*roots: Tensor) -> Tensor:
    """As `la.triangularize`, but without the squaring by which that handles many rows."""
    if kernels.is_recording():
        return la.triangularize(*roots)
    upper = torch.linalg.qr(torch.cat(roots, -1).mT, mode="r").R
    return (
        upper.mT * la.diagonal(upper).sign().masked_fill(la.diagonal(upper) == 0, 1)[..., None, :]
    )


def _know_exactly(root: Tensor, rows: Tensor) -> Tensor:
    """Remove from the root every direction that `rows` measure."""
    reach = (rows.abs() @ root.abs()).norm(dim=1, keepdim=True)
    seen = rows @ root / reach.masked_fill(reach == 0, 1)
    strengths, directions = torch.linalg.eigh(seen.T @ seen / len(seen))
    return root @ (directions * (strengths <= 1e-12))
