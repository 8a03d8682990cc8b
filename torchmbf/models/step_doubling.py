"""Finding out whether a model integrates its equation finely enough for a call's intervals.

A step cannot branch on its values, so `integrate` cannot choose its own step size. Instead each
run's longest interval is tried beforehand, and compared with the same in twice as many pieces.
"""

from weakref import WeakSet

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.calling import call
from torchmbf.models.dynamics import refined
from torchmbf.models.equations import Equations, overrides
from torchmbf.models.methods import own_move
from torchmbf.models.noise import prior_root
from torchmbf.models.noise_source import GivenNoise
from torchmbf.models.step import Step, Timeline, with_covariates

_TOLERANCE = 0.04
_FACTORS = (1, 2, 4, 8, 16, 32)

# The models that were seen to integrate nothing, which later calls need not try again.
_discrete: WeakSet[Equations] = WeakSet()


def longest_step(timeline: Timeline, runs: int) -> Step:
    """Each run's step with the longest interval, under the index of the longest of all."""
    lengths, places = timeline.dt.expand(runs, -1, -1, -1).flatten(1).max(1)
    rows = torch.arange(runs, device=places.device)
    time, dt, control, covariates = (
        None if field is None else field.expand(runs, *field.shape[1:])[rows, places]
        for field in timeline[1:]
    )
    assert time is not None
    assert dt is not None
    return with_covariates(Step(places[lengths.argmax()], time, dt, control), covariates)


def may_integrate(model: Equations) -> bool:
    """Whether `coarse_integration` could have anything to say."""
    return model not in _discrete and not model.initial_mean.is_meta


@torch.no_grad()
def coarse_integration(model: Equations, step: Step, mean: Tensor) -> str | None:
    """What to say if `integrate` or `integrate_noise` is inaccurate from the states `[B, D]`."""
    std = la.root_std(prior_root(model, compact=True))[0, 0]
    # A state at rest hides an unstable method, so a second one starts beside it. Uneven nudges
    # reach the differences between entries too.
    uneven = 1 + torch.arange(mean.shape[1], device=mean.device).to(mean).square().cos() / 2
    scale = torch.where(std > 0, std.clamp(max=1), 1).maximum(mean.abs())
    points = torch.stack([mean, mean + 1e-2 * scale * uneven], 1)
    try:
        with refined(1) as refinement:
            coarse = _outcome(model, points, step)
        if not refinement.used:
            _discrete.add(model)
            return None
        for factor in _FACTORS:
            with refined(2 * factor):
                fine = _outcome(model, points, step)
            wrong = _disagree(points, coarse, fine)
            if factor == 1:
                # What is not finite either way fails its run, which is then reported.
                suspects = wrong & (coarse[0].isfinite() | fine[0].isfinite()).flatten(1).all(1)
            if not (wrong & suspects).any():
                break
            coarse = fine
        else:
            factor = 0
    except Exception:  # The first step raises it again, unless it is only at these points.
        return None
    if factor == 1:
        return None
    interval = step.dt.expand(len(mean), 1, 1)[suspects].max()
    fix = f"multiply substeps by {factor}" if factor else "raise substeps more than 32-fold"
    return (
        f"integrate or integrate_noise is off by more than {_TOLERANCE:.0%} over an interval of "
        f"{interval:.4g}; {fix}, pass stiff=True, or fill long gaps with rows of NaN"
    )


def _outcome(model: Equations, points: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    """Where the points `[B, 2, D]` move to, and the variances that are added to the first."""
    moved = call(own_move(model, GivenNoise), points, step)
    if not overrides(model, "process_noise"):
        return moved, torch.zeros_like(moved[:, :1])
    variances = call(model.process_noise, points[:, :1], step).diagonal(dim1=-2, dim2=-1)
    return moved, variances.expand_as(moved[:, :1])


def _disagree(points: Tensor, coarse: tuple[Tensor, Tensor], fine: tuple[Tensor, Tensor]) -> Tensor:
    """The runs `[B]` whose move, response to the nudge or noise differs beyond the tolerance."""
    (moved, variances), (right, right_variances) = coarse, fine
    nudge, response = points.diff(dim=1), right.diff(dim=1)
    size = points[:, :1].abs().maximum(right[:, :1].abs())
    rounding = 64 * torch.finfo(points.dtype).eps * size
    errors = (moved[:, :1] - right[:, :1], moved.diff(dim=1) - response)
    scales = ((right - points)[:, :1].abs() + 100 * nudge, response.abs() + nudge)
    close = (variances - right_variances).abs() <= _TOLERANCE * right_variances
    for error, scale in zip(errors, scales, strict=True):
        close = close & (error.abs() <= _TOLERANCE * scale + rounding)
    return ~close.flatten(1).all(1)
