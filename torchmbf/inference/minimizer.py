"""A whole search for the minimum, which can be stepped, stored and resumed."""

import math
from typing import Any

import torch

from torchmbf.inference.bfgs import Search, iterate
from torchmbf.inference.curvature import is_near_minimum
from torchmbf.inference.objective import Objective, Point
from torchmbf.inference.warm_up import warm_up

# In nats: the height of a parabola one standard error from its minimum.
ONE_STANDARD_ERROR = 0.5
_MOST_ITERATIONS = 100


class Minimizer:
    """Each step is one iteration of BFGS, and leaves the module at its result.

    Args:
        objective: What to minimise. A step calls it as often as it needs.
        smooth: Whether the loss is free of jumps.
        warms_up: Whether the first step begins with `warm_up`. One at which the search stalls
            short of a minimum always tries it.

    Attributes:
        search: The state after the latest step.
    """

    def __init__(self, objective: Objective, smooth: bool, warms_up: bool) -> None:
        self.objective, self.smooth, self._warms_up = objective, smooth, warms_up
        self.search: Search | None = None
        self._stored: dict[str, Any] = {}

    def step(self) -> Search:
        """Take one iteration."""
        before = self.search or self._first()
        search = iterate(self.objective, before, self.smooth)
        if search.finished and not is_near_minimum(search.point, search.curvature):
            again = warm_up(self.objective, before.point)
            if again.above(search.point) < -ONE_STANDARD_ERROR:
                search = Search(again, before.scale)
        self.search, self._stored = search, {"scale": search.scale, "inverse": search.inverse}
        self.objective.free.write(search.point.position)
        return search

    def state_dict(self) -> dict[str, Any]:
        """What a later search needs beside the module's own state, as plain data."""
        return dict(self._stored)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a stored state."""
        self.search, self._stored = None, dict(state)

    def _first(self) -> Search:
        point = self.objective.here()
        if self._warms_up and not self._stored:
            point = warm_up(self.objective, point)
        if point.loss == math.inf:
            raise ValueError(
                "no step was taken: at the starting values, either no run has a finite loss or the "
                "gradient is not finite"
            )
        scale = self._stored.get("scale", torch.ones_like(point.gradient))
        return Search(point, scale, self._stored.get("inverse"))


def search_nearby(objective: Objective, start: Point) -> Search:
    """Search on from `start`, until that ends or has gone more than a standard error.

    It shows whether values that were found in another way are at a minimum. The module keeps them.
    """
    search = Search(start, torch.ones_like(start.gradient))
    for _ in range(_MOST_ITERATIONS):
        search = iterate(objective, search, smooth=True)
        if search.finished or search.point.above(start) < -ONE_STANDARD_ERROR:
            break
    return search
