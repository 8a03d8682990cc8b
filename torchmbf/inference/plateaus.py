"""Looking beyond a point at which the gradient vanishes.

A variance that is far too small has no effect, so the loss is flat in its logarithm, and neither
the gradient nor the Hessian tells that from a minimum. The same holds for a value whose unit is far
from 1. So each direction is followed, however far, until the loss rises or falls.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.inference.free_numbers import LONGEST_LOGARITHM, Position, Ray
from torchmbf.inference.objective import Objective, Point

# In nats. A smaller fall is not worth going on for.
_LEAST_GAIN = 0.01
# A walk ends where the loss has risen by at least the first, and by at most so many times that.
_LEAST_RISE, _BAND = 0.1, 50
_TRIALS = 40
# A number lies on a plateau if the loss rises this many times sooner on one side than on the other.
_ASYMMETRY = 4
# An inflation of this length would be noticed, unless the covariance is nearly singular.
_INFLATION = 2.0


class Walk(NamedTuple):
    """The end of a walk along a ray.

    Attributes:
        distance: How far it went; infinite if the loss never changed.
        rise: The change in the loss there.
        lower: The point there, if it is clearly lower than the start.
    """

    distance: float = math.inf
    rise: float = 0.5
    lower: Point | None = None

    @property
    def width(self) -> float:
        """The standard error that a parabola with this rise would have."""
        return self.distance / math.sqrt(2 * self.rise)


class Survey(NamedTuple):
    """What walks along every axis have found.

    Attributes:
        lower: A point that is clearly lower than the start, if there is one.
        scale: A large change in each free number.
        edge: The start, with every number that lies on a plateau moved to where it begins to
            matter; `None` if none does.
    """

    lower: Point | None
    scale: Tensor
    edge: Position | None


def is_lower(point: Point, other: Point) -> bool:
    """Whether `point` is better by more than rounding, and by enough to matter."""
    return point.above(other) < -(_LEAST_GAIN + 2 * other.rounding)


def survey(objective: Objective, start: Point, widths: Tensor) -> Survey:
    """Walk both ways along each axis from a recentred point, and move on wherever the loss falls.

    `widths` are guesses of each number's standard error if the others were known.
    """
    free, point = objective.free, start
    scale, exits = 1 + start.position.x.abs(), []
    for index, axis in enumerate(torch.eye(len(free), dtype=torch.float64, device="cpu")):
        downhill = -axis if point.gradient[index] > 0 else axis
        walks = walk_both_ways(objective, point, downhill, widths[index].item())
        if (lower := walks[-1].lower) is not None:
            point, scale[index] = lower, walks[-1].distance
            continue
        near, far = sorted(walks, key=lambda walk: walk.width)
        if far.width > _ASYMMETRY * near.width:
            scale[index] = near.width
            if not free.is_in_matrix[index]:  # That leaves its plateau by the inflations.
                outward = downhill if near is walks[0] else -downhill
                exits.append((free.along(outward), near.distance))
        elif near.width < math.inf:
            scale[index] = scale[index].clamp(3 * near.width, 100 * near.width)
    scale = scale.masked_fill(free.is_unitless, 1)

    for ray in free.inflations(point.position):
        found = _walk(objective, point, ray, 1.0, LONGEST_LOGARITHM)
        point = found.lower or point
        if _INFLATION < found.distance < math.inf:
            exits.append((ray, found.distance))
    if point is not start:
        return Survey(point, scale, None)
    edge = start.position
    for ray, distance in exits:
        edge = ray(edge, distance)
    return Survey(None, scale, edge if exits else None)


def walk_both_ways(
    objective: Objective, start: Point, direction: Tensor, first: float
) -> list[Walk]:
    """A walk in this direction and, unless that finds a lower point, one in the opposite."""
    free, walks = objective.free, []
    for side in (direction, -direction):
        walks.append(_walk(objective, start, free.along(side), first, free.farthest(side)))
        if walks[-1].lower is not None:
            break
    return walks


def _walk(objective: Objective, start: Point, ray: Ray, first: float, farthest: float) -> Walk:
    """Bracket the distance at which the loss begins to change, and bisect its logarithm."""
    least = max(_LEAST_RISE, 4 * start.rounding)
    flat, steep, steep_rise = 0.0, math.inf, math.inf
    distance, growth = min(first, farthest), 2.0
    for _ in range(_TRIALS):
        trial = objective(ray(start.position, distance))
        if is_lower(trial, start):
            return _downhill(objective, start, ray, Walk(distance, lower=trial), farthest)
        rise = trial.above(start)
        if least <= rise <= _BAND * least:
            return Walk(distance, rise)
        if rise < least:
            flat = distance
        else:
            steep, steep_rise = distance, rise
        if flat >= farthest or steep < 1.02 * flat:
            break
        if steep == math.inf:
            distance = min(distance * growth, farthest)
            # Steps that grow faster could cross a logarithm's whole range of interest.
            growth = 2.0 if farthest < 1e6 else 2 * growth
        elif flat == 0:
            distance *= max(math.sqrt(5 * least / rise), 1e-3)
        else:
            distance = math.sqrt(flat * steep)
    # The loss jumps, or stays flat for as long as it exists.
    return Walk(steep, least) if steep_rise < math.inf else Walk()


def _downhill(objective: Objective, start: Point, ray: Ray, best: Walk, farthest: float) -> Walk:
    """Double the distance for as long as that pays."""
    for _ in range(_TRIALS):
        assert best.lower is not None
        distance = min(2 * best.distance, farthest)
        trial = objective(ray(start.position, distance))
        if not is_lower(trial, best.lower):
            break
        best = Walk(distance, lower=trial)
    return best
