"""Probing a model: is its `linear` claim true, and which matrices do all particles share?"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.models.calling import call
from torchmbf.models.checks.dependence import branches, depends_on, reads
from torchmbf.models.equations import is_sampled, observation_space, overrides, state_space
from torchmbf.models.methods import own_measurement
from torchmbf.models.model import Model
from torchmbf.models.noise import check_noise, prior_root
from torchmbf.models.sampling import sample_seeded
from torchmbf.models.step import Step, batched, require_output
from torchmbf.models.structure import Structure
from torchmbf.models.transition import transition_at
from torchmbf.models.values.learning import learned_form
from torchmbf.models.vmapped import all_slices

# How far the probe's points lie from the prior mean, in prior standard deviations.
_REACH = (1.0, 1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0, 100.0, 100.0, 1000.0)


@torch.no_grad()
def probe(model: Model, steps: list[Step], linear: bool) -> Structure:
    """Evaluate the model at points near and far, and refuse a `linear` claim that they disprove.

    The linear structure is probed only if `linear` is set.
    """
    for step in steps:
        check_noise(model, model.initial_mean.expand(count_runs(step), 1, -1), step)
    found = [_probe_step(model, step) for step in steps if linear and model.linear] or [Structure()]
    structure = Structure(*map(all, zip(*found, strict=True)))
    return structure._replace(
        diagonal_noise=model.has_gaussian_noise and _has_diagonal_noise(model)
    )


@torch.no_grad()
def is_unmeasured(model: Model, step: Step, entries: Entries) -> bool:
    """Whether a Gaussian measurement does not depend on these entries, at this or any step."""
    points, moved = (x.expand(count_runs(step), -1, -1) for x in probe_points(model, entries))
    observe = _at(model.observe, step)
    if all_slices(observe(points) != observe(moved)).any():
        return False
    if not reads(model.observe, points, step, (*Step._fields, "covariates")):
        return True
    return not (branches(observe, points) or depends_on(observe, points, entries))


def count_runs(step: Step) -> int:
    return max(len(field) for field in step[1:] if field is not None)


def _has_diagonal_noise(model: Model) -> bool:
    name = "_observation_cov_root"
    root = getattr(model, name)
    if parametrize.is_parametrized(model, name):
        may_change = learned_form(model, name) == "full"
    else:
        may_change = root.requires_grad and root.dim() > 1
    if may_change or overrides(model, "observation_noise"):
        return False
    if not overrides(model, "covariance_root"):
        return root.dim() == 1 or not all_slices(root != root.diagonal().diag()).any()
    with torch.enable_grad():
        root = model.covariance_root("observation_cov")
        if root.shape[0] != root.shape[1]:
            return False
        # A correlation that is being learned may be zero just now.
        rest = root - root.diagonal().diag()
        learned = [value for value in model.parameters() if value.requires_grad]
        if not (rest.requires_grad and learned):
            return not (rest.requires_grad or all_slices(rest).any())
        weights = torch.arange(1, rest.numel() + 1).to(rest).sqrt().view_as(rest)
        slopes = torch.autograd.grad(rest, learned, weights, retain_graph=True, allow_unused=True)
    return not any(all_slices(values).any() for values in (rest, *slopes) if values is not None)


def _probe_step(model: Model, step: Step) -> Structure:
    runs = count_runs(step)
    points, moved = (x.expand(runs, -1, -1) for x in probe_points(model, model.linear))
    shared_transition = _probe_function(model, "transition", points, moved, step)
    if overrides(model, "process_noise") and not is_sampled(model):
        here, there = (call(model.process_noise, x, step) for x in (points, moved))
        if _differ(here, there):
            raise _not_linear(model, "process_noise")
    if model.has_gaussian_noise:
        shared = _probe_function(model, "observe", points, moved, step)
        observe = _at(model.observe, step)
        unmeasured = not (branches(observe, points) or depends_on(observe, points, model.linear))
        return Structure(shared_transition, shared, unmeasured)
    if likelihood_reads_linear(model, step):
        scored = overrides(model, "observation_log_prob")
        raise _not_linear(model, "observation_log_prob" if scored else "likelihood")
    return Structure(shared_transition, True, True)


@torch.no_grad()
def likelihood_reads_linear(model: Model, step: Step) -> bool:
    """Whether a likelihood of the model's own depends on its linear entries."""
    runs, method = count_runs(step), own_measurement(model)
    both = [call(method, x.expand(runs, -1, -1), step) for x in probe_points(model, model.linear)]
    if isinstance(both[0], Tensor):
        return _differ(*both)
    # A distribution cannot be sampled at a point where the model is not defined.
    centre = model.initial_mean.expand(runs, 1, -1)
    example = sample_seeded(call(method, centre, step), centre.device, 0)
    return _differ(*(law.log_prob(example) for law in both))


def probe_points(model: Model, entries: Entries) -> tuple[Tensor, Tensor]:
    """Points `[1, K, D]`, and the same points with other values in these entries."""
    mean = model.initial_mean
    std = la.root_std(prior_root(model, compact=True))[0, 0]
    std = torch.where(std > 0, std, mean.abs() + (mean == 0))
    shape = (2, 2 * len(_REACH), len(mean))
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(mean)
    around_mean = mean + noise[:, ::2] * std * mean.new_tensor(_REACH)[:, None]
    around_zero = noise[:, 1::2] * (mean.abs() + std)
    points, others = torch.cat([around_mean, around_zero], 1)[:, None]
    moved = points.clone()
    moved[..., entries] = others[..., entries]
    return points, moved


def _at(method: Callable[[Tensor, Step], Tensor], step: Step) -> Callable[[Tensor], Tensor]:
    return lambda x: call(method, x, step)


def _probe_function(model: Model, name: str, points: Tensor, moved: Tensor, step: Step) -> bool:
    """Refuse a function that is not affine in the linear entries; say if its matrix is shared."""
    form = "transition_jacobian" if name == "transition" else "observation_jacobian"
    size = model.state_size if name == "transition" else model.observation_size
    function, derivative = _at(getattr(model, name), step), _at(getattr(model, form), step)
    if name == "transition" and is_sampled(model):
        move = transition_at(model, step, Structure())
        function, derivative = move.unarranged, move.jacobian
    both = torch.cat([points, moved], 1)
    here, there = require_output(name, function(both), both, size).chunk(2, 1)
    jacobians = batched(form, derivative(both), both, size, both.shape[-1])
    jacobian, other = jacobians.expand(*both.shape[:2], -1, -1)[..., model.linear].chunk(2, 1)
    start, end = points[..., None, model.linear], moved[..., None, model.linear]

    space = (state_space if name == "transition" else observation_space)(model)
    error = space.minus(there, here + (jacobian * (end - start)).sum(-1))
    magnitude = (jacobian.abs() * (start.abs() + end.abs())).sum(-1)
    eps = torch.finfo(points.dtype).eps
    varies = ((other - jacobian) * (end - start)).abs().sum(-1) > eps**0.5 * magnitude
    wrong = varies | (error.abs() > eps**0.5 * (magnitude + here.abs() + there.abs()))
    if (wrong := all_slices(wrong)).any():
        raise ValueError(
            f"linear={list(model.linear)} is not true of {type(model).__name__}: output "
            f"{int(wrong.nonzero()[0, -1])} of {name} is not affine in those entries, or its "
            "Jacobian is wrong"
        )
    if branches(derivative if overrides(model, form) else function, points):
        return False
    return not depends_on(lambda x: derivative(x)[..., model.linear], points, model.nonlinear)


def _differ(here: Tensor, there: Tensor) -> bool:
    return bool(all_slices((here - there).abs() > 1e-4 * (here.abs() + there.abs())).any())


def _not_linear(model: Model, name: str) -> ValueError:
    return ValueError(
        f"linear={list(model.linear)} is not true of {type(model).__name__}: {name} depends "
        "on those entries; take them out of linear, or use BootstrapPF"
    )
