"""Refusing the noise laws that a filter cannot follow, and naming a filter that can."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchmbf.kernels.hints import listing
from torchmbf.models.calling import call
from torchmbf.models.checks.dependence import branches, depends_on, reads
from torchmbf.models.checks.linearity import count_runs, probe_points
from torchmbf.models.equations import is_sampled
from torchmbf.models.measurement import NoMomentsError, measurement_at
from torchmbf.models.methods import fixed_draws
from torchmbf.models.model import Model
from torchmbf.models.noise_source import ALL_DRAWS, ParticleNoise
from torchmbf.models.step import Step
from torchmbf.models.structure import Structure
from torchmbf.models.vmapped import all_slices

_ROUNDINGS = {"floor", "ceil", "round", "trunc", "sign", "heaviside"}


def require_density(what: str, model: Model, instead: str) -> None:
    """Refuse a model that can only draw its next state."""
    if is_sampled(model):
        raise ValueError(
            f"{what} needs a transition density, but {type(model).__name__} has only "
            f"sample_transition; {instead}"
        )


@torch.no_grad()
def require_draws(name: str, model: Model, step: Step, taken: tuple[str, ...]) -> None:
    """Refuse a `sample_transition` that makes other kinds of draws than these."""
    if not is_sampled(model) or set(ALL_DRAWS) <= set(taken):
        return
    x = model.initial_mean.expand(count_runs(step), 1, -1)
    call(model.sample_transition, x, step, noise := ParticleNoise(x, fixed_draws(x)))
    if others := [kind for kind, _ in noise.drawn if kind not in taken]:
        raise ValueError(
            f"{name} takes a sample_transition that draws only noise.{' and noise.'.join(taken)}, "
            f"but that of {type(model).__name__} draws noise.{others[0]}; use BootstrapPF or EnKF"
        )


@torch.no_grad()
def require_moments(name: str, model: Model, steps: list[Step], *, informative: bool) -> None:
    """Refuse a likelihood without a mean and a variance; if so asked, one with a constant mean."""
    if model.has_gaussian_noise:
        return
    points = torch.cat(probe_points(model, tuple(range(model.state_size))), 1)
    measurement, title = measurement_at(model, steps[0], Structure()), type(model).__name__
    x = points.expand(count_runs(steps[0]), -1, -1)
    try:
        total = measurement.mean(x).sum(-1) + measurement.noise(x).sum((-2, -1))
        problem = None if all_slices(total).isfinite().any() else "they are not finite"
    except NoMomentsError as error:
        problem = error.cause
    if problem:
        raise ValueError(
            f"{name} needs the mean and the variance of the likelihood of {title}, but {problem}; "
            "use BootstrapPF"
        )
    if informative and all(_ignores_state(model, step, points) for step in steps):
        raise ValueError(
            f"{name} learns of the state only through the mean of the likelihood, and that of "
            f"{title} does not depend on the state; use AdaptiveDBF or BootstrapPF"
        )


def _ignores_state(model: Model, step: Step, points: Tensor) -> bool:
    mean, x = measurement_at(model, step, Structure()).mean, points.expand(count_runs(step), -1, -1)
    if all_slices(mean(x).diff(dim=1).abs() > 0).any():
        return False
    with torch.enable_grad():
        learned = mean(x).requires_grad
    # A factor that is zero now may be a parameter or an input, and so be otherwise later.
    if not (learned or reads(model.likelihood, x, step, (*Step._fields, "covariates"))):
        return True
    return not (branches(mean, x) or depends_on(mean, x, tuple(range(model.state_size))))


def lost_gradient(model: Model, step: Step, x: Tensor) -> str | None:
    """What to say if `sample_transition` jumps where a continuous draw meets a learned value."""
    if not is_sampled(model) or not any(value.requires_grad for value in model.parameters()):
        return None
    watch = _JumpWatch()

    class Watched(ParticleNoise):
        def _take(self, kind: str, draw: Any) -> Tensor:
            values = super()._take(kind, draw)
            if kind not in ("binomial", "poisson"):
                watch.random[id(values)] = values
            return values

    with torch.inference_mode(False), torch.enable_grad(), suppress(Exception), listing(), watch:
        call(model.sample_transition, x.clone().requires_grad_(), step, Watched(x, fixed_draws(x)))
    return watch.found and (
        f"gradients miss a jump in sample_transition: `{watch.found}` makes a discrete value from "
        "a draw and from what may be learned; draw a choice as noise.binomial(1, probability)"
    )


class _JumpWatch(TorchFunctionMode):
    """Follows what is computed from the tensors in `random`."""

    def __init__(self) -> None:
        super().__init__()
        self.random: dict[int, Tensor] = {}
        self.found: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if any(id(x) in self.random for x in given):
            for value in (x for x in tree_leaves(result) if isinstance(x, Tensor)):
                if name in _ROUNDINGS or not value.is_floating_point():
                    if any(x.requires_grad for x in given):
                        self.found = self.found or name.strip("_")
                else:
                    self.random[id(value)] = value
        return result
