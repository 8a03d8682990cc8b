"""The random keys of a call: one for each run and step."""

from collections.abc import Callable

import torch
from torch import Tensor


class Keys:
    """Keys that are drawn as the time loop reaches them, and kept only for a second pass.

    Args:
        draw: Gives the keys `[count, B]` of the next `count` steps.
        remember: Whether any will be asked for again.
    """

    def __init__(self, draw: Callable[[int], Tensor], remember: bool) -> None:
        self._draw, self._remember = draw, remember
        self._prior = draw(1)[0]
        self._stretches: dict[int, Tensor] = {}

    def of_prior(self) -> Tensor:
        """The keys `[B]` for the first belief."""
        return self._prior

    def of_steps(self, start: int, stop: int) -> Tensor:
        """The keys `[stop − start, B]` of a stretch. Ask for the stretches in order."""
        keys = self._stretches[start] if start in self._stretches else self._draw(stop - start)
        if self._remember:
            self._stretches[start] = keys
        return keys

    def remembered(self) -> Tensor:
        """The prior's keys and then each step's, `[1 + T, B]`."""
        return torch.cat([self._prior[None], *self._stretches.values()])

    def of_runs(self, runs: Tensor) -> "Keys":
        """The remembered keys of the chosen runs, to be asked for in the same stretches."""
        parts = iter([self._prior[None], *self._stretches.values()])
        return Keys(lambda _: next(parts)[:, runs], remember=True)
