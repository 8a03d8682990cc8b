"""Checking that a model's methods are what the filters assume them to be.

What no filter can work with is refused. What is usually a slip but may be meant, such as an
approximate Jacobian or noise drawn inside `transition`, is only reported.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.kernels.hints import listing
from torchmbf.linalg import Entries
from torchmbf.models.calling import call
from torchmbf.models.checks.dependence import CallWatch
from torchmbf.models.checks.laws import lost_gradient
from torchmbf.models.equations import overrides
from torchmbf.models.function import NoisyFunction
from torchmbf.models.measurement import measurement_at
from torchmbf.models.methods import own_measurement, own_move
from torchmbf.models.model import Model
from torchmbf.models.noise import prior_root
from torchmbf.models.step import SHAPES, CallError, Step, require_output
from torchmbf.models.structure import Structure
from torchmbf.models.transition import transition_at

Function = Callable[[Tensor], Tensor]

# Secants are taken over these multiples of a small step. Near a kink they disagree.
_SECANTS = (1.0, -1.0, 0.27, -0.27)
_WORDS_OF_SHAPE = ("size", "shape", "dimension")
_JACOBIANS = {"transition": "transition_jacobian", "observe": "observation_jacobian"}
_NOISES = {"transition": "process_noise", "observe": "observation_noise"}


@torch.no_grad()
def check_contract(
    model: Model, step: Step, mean: Tensor, many: bool, differentiated: Entries
) -> list[str]:
    """Try the model's methods near the prior means `[B, D]`, and return what is doubtful.

    Args:
        model: The state-space model.
        step: A step of the call, for the same runs as `mean`.
        mean: The prior mean of each of those runs.
        many: Whether the filter evaluates the model at several points of a run at once.
        differentiated: The state entries in which the filter needs Jacobians.
    """
    runs, size = mean.shape
    # With as many points as runs or entries, one axis could pass for another.
    count = next(n for n in (3, 4, 5) if n not in (runs, size)) if many else 1
    std = la.root_std(prior_root(model, compact=True))[0, 0]
    scale = torch.where(std > 0, std, 1e-2 * mean.abs() + 1e-3)
    source = torch.Generator().manual_seed(0)
    noise = torch.randn(2, runs, count, size, generator=source, device="cpu").to(mean)
    points, others = mean[:, None] + 0.3 * scale[..., None, :] * noise
    centre = mean[:, None].expand_as(points)

    doubts = []
    for name, function in _methods(model, step):
        found = _batch_statistics(model, name, function, centre)
        if found and differentiated and _is_derived(model, name):
            raise ValueError(found)
        _require_shapes(name, function, centre)
        found = found or _impurity(model, name, function, points, others)
        doubts += [found] if found else []
    if differentiated and not doubts:
        for name, equation in _equations(model, step).items():
            doubts += _check_jacobian(name, equation, points[:, :1], scale, differentiated)
    return doubts + list(filter(None, [lost_gradient(model, step, centre)]))


@torch.no_grad()
def fits_any_batch(model: Model, step: Step) -> bool:
    """Whether the model takes this step of one run, as it cannot with a parameter for each run."""
    try:
        for _, function in _methods(model, step):
            if len(function(model.initial_mean[None, None])) != 1:
                return False
    except Exception:  # A true fault is raised again when the whole batch is tried.
        return False
    return True


def _equations(model: Model, step: Step) -> dict[str, NoisyFunction]:
    """The transition and the measurement, by the names of the methods that define them."""
    move = transition_at(model, step, Structure())
    measurement = measurement_at(model, step, Structure())
    return {
        "transition" if move.is_gaussian else "sample_transition": move,
        "observe" if measurement.is_gaussian else "likelihood": measurement,
    }


def _methods(model: Model, step: Step) -> Iterator[tuple[str, Function]]:
    for name, equation in _equations(model, step).items():
        if name == "sample_transition":
            yield name, partial(_sampled, model, step)
        elif name != "likelihood":
            yield name, equation.mean
            if overrides(model, _NOISES[name]):
                yield _NOISES[name], equation.noise
        elif overrides(model, "observation_log_prob"):
            yield "observation_log_prob", lambda x: call(own_measurement(model), x, step)
        else:
            yield name, partial(_log_density, model, step)


def _sampled(model: Model, step: Step, x: Tensor) -> Tensor:
    with listing():  # Counts are then cheap stand-ins, which will do for shapes and purity.
        return require_output("sample_transition", call(own_move(model), x, step), x, x.shape[-1])


def _log_density(model: Model, step: Step, x: Tensor) -> Tensor:
    distribution = call(model.likelihood, x, step)
    if not hasattr(distribution, "log_prob"):
        raise CallError(
            f"likelihood must return a torch.distributions object; "
            f"got {type(distribution).__name__}"
        )
    try:
        return distribution.log_prob(x.new_ones(1, 1, model.observation_size))
    except (ValueError, RuntimeError):  # 1 may lie outside the support.
        return torch.zeros_like(x)


def _require_shapes(name: str, function: Function, x: Tensor) -> None:
    try:
        function(x)
    except CallError:
        raise
    except Exception as error:
        text = str(error).lower()
        if "out of bounds" in text or not any(word in text for word in _WORDS_OF_SHAPE):
            return  # The first step raises it again, unless it is only at this point.
        raise CallError(
            f"{name} failed for states of shape {list(x.shape)}: {error}. {SHAPES}"
        ) from error


def _batch_statistics(model: Model, name: str, function: Function, x: Tensor) -> str | None:
    """What to say if the function normalises by the statistics of whatever points it is given."""
    cause = _in_training(model, "BatchNorm")
    if cause is None:
        return None
    with CallWatch("batch_norm") as watch, suppress(Exception):
        function(x)
    return f"{name} does not treat each point on its own: {cause}" if watch.found else None


def _is_derived(model: Model, name: str) -> bool:
    return name in _JACOBIANS and not overrides(model, _JACOBIANS[name])


def _impurity(
    model: Model, name: str, function: Function, points: Tensor, others: Tensor
) -> str | None:
    """What to say if the value at a point depends on chance or on the other points."""
    # Indexing along the wrong axis may leave one run alone, so the first and the last are tried.
    runs, place = sorted({0, len(points) - 1}), points.shape[1] // 2
    try:
        first, again = function(points), function(points)
        mixed = [function(_keeping(points, others, (run, place))) for run in runs]
    except Exception:  # The model need not be defined where the filter may never go.
        return None
    tolerance = 64 * torch.finfo(points.dtype).eps * first.abs()
    if ((again - first).abs() > tolerance).any():
        fix = "put noise in process_cov or observation_cov"
        fix = "draw from its argument `noise`" if name == "sample_transition" else fix
        return (
            f"{name} gives different results for the same input, so `generator` does not reproduce "
            "a run and the filter does not know of that noise; "
            + (_in_training(model, "Dropout") or fix)
        )
    if first.shape[:2] != points.shape[:2]:
        return None
    # An iterative solver that stops when all points have converged couples them slightly.
    for run, values in zip(runs, mixed, strict=True):
        change = (values - first).abs()
        if (change > tolerance + 1e-3 * change.amax((0, 1)))[run, place].any():
            return (
                f"{name} does not treat each point on its own: changing one run or particle moves "
                "another; index and reduce along dim=-1 only"
            )
    return None


def _keeping(points: Tensor, others: Tensor, place: tuple[int, int]) -> Tensor:
    """The `others`, with one of the `points` put back in its place."""
    mixed = others.clone()
    mixed[place] = points[place]
    return mixed


def _in_training(model: nn.Module, kind: str) -> str | None:
    for path, module in model.named_modules():
        if module.training and kind in type(module).__name__:
            return f"{path} is a {type(module).__name__} in training mode, so call .eval() on it"
    return None


def _check_jacobian(
    name: str, equation: NoisyFunction, x: Tensor, scale: Tensor, entries: Entries
) -> list[str]:
    """Compare the Jacobian at `x` `[B, 1, D]` with differences, where those can be trusted."""
    model = equation.model
    method = _JACOBIANS.get(name)
    closed = method is not None and overrides(model, method)
    own = f", override {method}," if method else ""
    advice = f"write {name} in differentiable torch operations{own} or use UKF"
    try:
        estimate, margin = _differences(equation, x, scale)
        jacobian, used_numpy = equation.jacobian(x) if closed else None, False
    except Exception:  # The first step raises it again, unless it is only at these points.
        return []
    try:
        if not closed:
            jacobian, used_numpy = _by_autograd(equation.unarranged, x, estimate.shape[-2])
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        if "nference" in str(error):  # Tensors made in inference mode take no gradients.
            return []
        raise ValueError(f"{name} cannot be differentiated ({error}); {advice}") from error

    found = torch.zeros_like(estimate) if jacobian is None else jacobian.expand_as(estimate)
    wrong = (margin < estimate.abs() / 2) & ((found - estimate).abs() > margin)
    if not wrong.any() or not (places := wrong[:, 0][..., entries].nonzero()).numel():
        return []
    if jacobian is None or used_numpy:
        raise ValueError(
            f"{name} has no Jacobian, because torch.no_grad, detach or NumPy hides x from "
            f"automatic differentiation; {advice}"
        )
    run, row, column = places[0].tolist()
    place = (run, 0, row, entries[column])
    fix = (
        f"correct {method}, or remove it to have it derived"
        if closed
        else "look for detach or torch.no_grad on a value that depends on x"
    )
    return [
        f"the Jacobian of {name} disagrees with finite differences: for output {row} by "
        f"{model.state_names[entries[column]]} it is {found[place]:.4g}, where they give "
        f"{estimate[place]:.4g}; {fix}"
    ]


def _by_autograd(function: Function, x: Tensor, outputs: int) -> tuple[Tensor | None, bool]:
    """The derived Jacobian, if `x` reaches the result at all; and whether NumPy was used."""
    with torch.inference_mode(False), torch.enable_grad():
        copies = x.expand(outputs, *x.shape).clone().requires_grad_()
        with CallWatch("numpy", "__array__") as watch:
            value = function(copies)
        if not value.requires_grad:
            return None, watch.found
        total = value.expand(*copies.shape[:-1], outputs).diagonal(dim1=0, dim2=-1).sum()
        # Parts of the graph may be older than this call, and belong to the user's own loss.
        (rows,) = torch.autograd.grad(total, copies, allow_unused=True, retain_graph=True)
    return None if rows is None else rows.movedim(0, -2), watch.found


def _differences(equation: NoisyFunction, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences `[B, 1, outputs, D]`, and how far from them the true Jacobian may lie."""
    eps = torch.finfo(x.dtype).eps
    scale = scale.expand(len(x), -1)[:, None]
    lengths = (eps ** (1 / 3) * scale.clamp(max=1)).maximum(256 * eps * x.abs())
    moves = torch.cat([lengths[:, 0].diag_embed() * multiple for multiple in _SECANTS], 1)
    values = equation.mean(torch.cat([x, x + moves], 1))
    taken = ((x + moves) - x).sum(-1, keepdim=True)
    secants = ((values[:, 1:] - values[:, :1]) / taken).unflatten(1, (len(_SECANTS), -1)).mT
    estimate = secants[:, :2].mean(1, keepdim=True)
    scatter = secants.amax(1, keepdim=True) - secants.amin(1, keepdim=True)
    terms = values[:, :1].abs() + (estimate * x[:, :, None]).abs().sum(-1)
    rounding = 8 * eps * terms[..., None] / lengths[:, :, None]
    return estimate, 4 * scatter + rounding + 0.02 * estimate.abs()
