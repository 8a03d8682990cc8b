"""Probing a model: is its `linear` claim true, and which matrices do all particles share?"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.models.model import Model, batched
from torchmbf.models.step import Step, require_output

# How far the probe's points lie from the prior mean, in prior deviations.
_REACH = (1.0, 1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0, 100.0, 100.0, 1000.0)


class Structure(NamedTuple):
    """Whether the Jacobians in the linear entries are the same for all particles."""

    shared_transition: bool = False
    shared_measurement: bool = False


@torch.no_grad()
def probe(model: Model, steps: list[Step]) -> Structure:
    """Evaluate the model at points near and far, and refuse a `linear` claim that they disprove."""
    if not model.linear:
        return Structure(True, True)
    found = [_probe_step(model, step) for step in steps]
    return Structure(*map(all, zip(*found, strict=True)))


def _probe_step(model: Model, step: Step) -> Structure:
    runs = max(len(field) for field in step[1:] if field is not None)
    points, moved = (x.expand(runs, -1, -1) for x in _points(model))
    transition = (model.transition, model.transition_jacobian, model.state_size)
    measurement = (model.observe, model.observation_jacobian, model.observation_size)
    shared_transition = _check_affine(model, "transition", *transition, points, moved, step)
    if model._overrides("process_noise"):
        here, there = model.process_noise(points, step), model.process_noise(moved, step)
        _check_unchanged(model, "process_noise", here, there)
    if model._gaussian:
        shared = _check_affine(model, "observe", *measurement, points, moved, step)
        return Structure(shared_transition, shared)
    with torch.random.fork_rng([points.device] if points.is_cuda else []):
        # A distribution cannot be sampled at a point where the model is not defined.
        centre = model.initial_mean.expand(runs, 1, -1)
        example = model.likelihood(centre, step).sample()
    here, there = (model.likelihood(x, step).log_prob(example) for x in (points, moved))
    _check_unchanged(model, "likelihood", here, there)
    return Structure(shared_transition, True)


def _points(model: Model) -> tuple[Tensor, Tensor]:
    """Points `[1, K, D]`, and the same points with other values in the linear entries."""
    mean = model.initial_mean
    deviation = model.initial_cov.diagonal().sqrt()
    deviation = torch.where(deviation > 0, deviation, mean.abs() + (mean == 0))
    shape = (2, 2 * len(_REACH), len(mean))
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(mean)
    around_mean = mean + noise[:, ::2] * deviation * mean.new_tensor(_REACH)[:, None]
    around_zero = noise[:, 1::2] * (mean.abs() + deviation)
    points, others = torch.cat([around_mean, around_zero], 1)[:, None]
    moved = points.clone()
    moved[..., model.linear] = others[..., model.linear]
    return points, moved


def _check_affine(
    model: Model,
    name: str,
    function: Callable[[Tensor, Step], Tensor],
    derivative: Callable[[Tensor, Step], Tensor],
    size: int,
    points: Tensor,
    moved: Tensor,
    step: Step,
) -> bool:
    """Refuse a function that is not affine in the linear entries; say if its matrix is shared."""
    both = torch.cat([points, moved], 1)
    here, there = require_output(name, function(both, step), both, size).chunk(2, 1)
    slopes = batched(f"the Jacobian of {name}", derivative(both, step), both, size, both.shape[-1])
    slope, other = slopes.expand(*both.shape[:2], -1, -1)[..., model.linear].chunk(2, 1)
    start, end = points[..., None, model.linear], moved[..., None, model.linear]

    error = there - here - (slope * (end - start)).sum(-1)
    angles = list(model.state_angles if name == "transition" else model.observation_angles)
    error[..., angles] = error[..., angles].div(2).sin() * 2
    magnitude = (slope.abs() * (start.abs() + end.abs())).sum(-1)
    eps = torch.finfo(points.dtype).eps
    bent = ((other - slope) * (end - start)).abs().sum(-1) > eps**0.5 * magnitude
    wrong = bent | (error.abs() > eps**0.5 * (magnitude + here.abs() + there.abs()))
    if wrong.any():
        raise ValueError(
            f"linear={list(model.linear)} is not true of {type(model).__name__}: output "
            f"{int(wrong.nonzero()[0, -1])} of {name} is not affine in those entries, or its "
            "Jacobian is wrong"
        )
    typical = slope.nanmedian(1, keepdim=True).values
    differs = (slope - typical).abs() > 16 * eps * typical.abs()
    return bool(typical.isfinite().all() and not differs.any())


def _check_unchanged(model: Model, name: str, here: Tensor, there: Tensor) -> None:
    if ((here - there).abs() > 1e-4 * (here.abs() + there.abs())).any():
        raise ValueError(
            f"linear={list(model.linear)} is not true of {type(model).__name__}: {name} depends "
            "on those entries; take them out of linear, or use BootstrapPF"
        )
