"""The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno, one iteration at a time.

The line search of `torch.optim.LBFGS` does not recover from a trial without a finite loss, and
SciPy's minimisers cannot be resumed from a checkpoint.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.inference.curvature import Curvature, distance_to_minimum, measure_curvature
from torchmbf.inference.objective import Objective, Point
from torchmbf.inference.plateaus import is_lower, survey, walk_both_ways

# The distance from the minimum, in standard errors, at which the search ends.
_TOLERANCE = 0.003
_TRIALS = 12
# The most iterations of a descent from the edge of a plateau.
_RESTART = 40
# Surveys are repeated up to so many times, while each gains so many nats.
_SWEEPS, _LARGE_GAIN = 5, 10.0
# The constants of Wolfe's two conditions.
_DECREASE, _FLATTENING = 1e-4, 0.9


class Search(NamedTuple):
    """The state between two iterations.

    Attributes:
        point: The best so far.
        scale: A large change in each free number: 1, until a survey has measured it.
        inverse: The estimate of the inverse Hessian; `None` before the first step.
        finished: Whether the minimum is reached, or no step lowers the loss any more.
        curvature: The Hessian, if it was measured at this point.
    """

    point: Point
    scale: Tensor
    inverse: Tensor | None = None
    finished: bool = False
    curvature: Curvature | None = None


def iterate(objective: Objective, search: Search, smooth: bool) -> Search:
    """Take one step downhill. A loss that is not `smooth` has jumps, and no Hessian to measure."""
    return _advance(objective, search) or _examine(objective, search, smooth)


def _advance(objective: Objective, search: Search) -> Search | None:
    """An ordinary iteration, or `None` if BFGS has stalled or takes the minimum to be reached."""
    if objective.free.is_far_out(search.point.position):
        point = _recentred(objective, search.point)
        return None if point is None else _start_again(objective, search, point)
    point, inverse = search.point, search.inverse
    far = inverse is None or distance_to_minimum(point.gradient, inverse) > _TOLERANCE
    moved = _descend(objective, search) if far else None
    # A step that gains little and shows no curvature is a crawl across a plateau.
    if moved is not None and moved.inverse is inverse and not is_lower(moved.point, point):
        return None
    return moved


def _examine(objective: Objective, search: Search, smooth: bool) -> Search:
    """End the search, unless a closer look finds a way down.

    The estimate of the Hessian knows only the directions that have been travelled, and no Hessian
    knows what lies beyond a plateau. So this walks along every axis, measures the Hessian, walks
    along its flat directions, and descends once more from the edge of any plateau.
    """
    if (point := _recentred(objective, search.point)) is None:
        return search._replace(finished=True)
    lower, scale, edge = survey(objective, point, _widths(search))
    if lower is not None:
        return Search(lower, scale)
    curvature = measure_curvature(objective, point, scale, search.inverse) if smooth else None
    if curvature is None:
        return Search(point, scale, search.inverse, finished=True)
    far = distance_to_minimum(point.gradient, curvature.inverse) > 10 * _TOLERANCE
    if far and (moved := _descend(objective, Search(point, scale, curvature.inverse))):
        return moved
    for direction in curvature.flat:
        if lower := walk_both_ways(objective, point, direction, 1.0)[-1].lower:
            return Search(lower, scale)
    if edge is not None and (moved := _restart(objective, Search(objective(edge), scale), point)):
        return moved
    return Search(point, scale, curvature.inverse, True, curvature)


def _recentred(objective: Objective, point: Point) -> Point | None:
    """`None` where the values are at the end of their type's range."""
    found = objective(objective.free.recentred(point.position))
    return None if found.above(point) > _LARGE_GAIN + point.rounding else found


def _start_again(objective: Objective, search: Search, reached: Point) -> Search:
    """Find each value's order of magnitude, after the start has proved to be far from it.

    On its way BFGS leaves some values behind, and so enters a narrow, curved valley. Walks along
    one axis at a time do not. They begin from the start again, and from what BFGS has `reached`.
    """
    ends = []
    for point in (objective(objective.free.at_origins(search.point.position)), reached):
        scale = search.scale
        for _ in range(_SWEEPS if point.loss < math.inf else 0):
            lower, scale, _ = survey(objective, point, scale)
            before, point = point, lower or point
            if point.above(before) > -_LARGE_GAIN:
                break
        ends.append(Search(point, scale))
    return ends[0] if is_lower(ends[0].point, ends[1].point) else ends[1]


def _widths(search: Search) -> Tensor:
    """A guess of each number's standard error if the others were known."""
    if search.inverse is None:
        return search.scale
    widths = torch.linalg.inv_ex(search.inverse).inverse.diagonal().rsqrt()
    return torch.where(widths > 0, widths, search.scale).minimum(search.scale)


def _restart(objective: Objective, search: Search, rival: Point) -> Search | None:
    """The first state of a descent that is lower than `rival`, if it gets there."""
    for _ in range(_RESTART):
        if (moved := _advance(objective, search)) is None or is_lower(moved.point, rival):
            return moved
        search = moved
    return None


def _descend(objective: Objective, search: Search) -> Search | None:
    point, scale, inverse = search[:3]
    if not point.gradient.any():
        return None
    if inverse is None:
        direction = -0.5 * scale * (scale * point.gradient) / (scale * point.gradient).abs().max()
    else:
        direction = -inverse @ point.gradient
    found = _line_search(objective, point, direction, scale)
    if found is None:
        return None
    step, change = found.position.x - point.position.x, found.gradient - point.gradient
    product = step @ change
    if found.failed != point.failed or not product > 0:
        return Search(found, scale, inverse)
    eye = torch.eye(len(step), dtype=step.dtype, device=step.device)
    if inverse is None:
        inverse = scale.square().diag() * (step / scale).square().sum() / product
    # BFGS is slow to correct an estimate that is too small, so that is scaled up (Al-Baali).
    inverse = inverse * (product / (change @ inverse @ change)).clamp(min=1)
    left = eye - step.outer(change) / product
    return Search(found, scale, left @ inverse @ left.T + step.outer(step) / product)


def _line_search(
    objective: Objective, start: Point, direction: Tensor, scale: Tensor
) -> Point | None:
    """A point that meets Wolfe's conditions, or failing that the lowest one seen, if any is lower.

    A trial at which another run fails counts as too long. One at which fewer fail is taken.
    """
    slope = (start.gradient @ direction).item()
    if not slope < 0:
        return None
    longest = ((scale + start.position.x.abs()) / direction.abs()).min().item()
    short, long, length, best = 0.0, math.inf, min(1.0, longest), None
    for _ in range(_TRIALS):
        trial = objective(start.shifted(length * direction))
        if (rise := trial.above(start)) == -math.inf:
            return trial
        ratio = (trial.gradient @ direction).item() / slope
        # Where rounding hides the change in the loss, the slope still shows the progress.
        hidden = abs(rise) <= start.rounding and abs(ratio) <= _FLATTENING
        if hidden or rise < min(_DECREASE * length * slope, -start.rounding):
            if ratio <= _FLATTENING or length == longest:
                return trial
            best = trial if best is None or trial.loss < best.loss else best
            short = length
        elif abs(rise) <= start.rounding and ratio > _FLATTENING and length < longest:
            short = length
        else:
            long = length
        if long == math.inf:
            length = min(4 * length, longest)
        elif short == 0 and slope * length < rise < math.inf:
            parabola = slope * length / (2 * (slope * length - rise))
            length *= min(max(parabola, 0.1), 0.5)
        else:
            length = short + (long - short) * (0.5 if short else 0.2)
    return best
