"""The loss of all training runs, as a function of the free numbers."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.execution.failures import FilterWarning
from torchmbf.inference.free_numbers import FreeNumbers, Position
from torchmbf.inference.losses import Terms
from torchmbf.metrics.precision import in_float64


class Point(NamedTuple):
    """The loss at a position.

    Attributes:
        position: That of the learned values.
        loss: Summed over all steps of the runs that did not fail; infinite if there is none.
        gradient: That of `loss` in the free numbers, as a float64 vector on the CPU.
        failed: The number of runs left out.
        rounding: By how much rounding may have changed `loss`.
        mean: The loss for each step, as it is logged.
    """

    position: Position
    loss: float
    gradient: Tensor
    failed: int = 0
    rounding: float = 0.0
    mean: float = math.nan

    def shifted(self, step: Tensor) -> Position:
        """The position that lies `step` from here."""
        return self.position._replace(x=self.position.x + step)

    def above(self, other: "Point") -> float:
        """How much worse this is. A run that fails outweighs any change in the others' loss."""
        if self.loss == math.inf or self.failed > other.failed:
            return math.inf
        return -math.inf if self.failed < other.failed else self.loss - other.loss


class Objective:
    """The summed loss with its exact gradient, in nats whichever the loss is.

    Args:
        free: What it is a function of.
        score: Gives the terms of each of this process's batches in turn, at the present values,
            with the gradient truncated to so many steps.
        add_up: Sums a tensor over the processes.
        is_squared_error: Such a loss has units. It is turned into the negative log-likelihood of
            Gaussian errors of unknown variance, which has the same minimum.
    """

    def __init__(
        self,
        free: FreeNumbers,
        score: Callable[[int | None], Iterable[Terms]],
        add_up: Callable[[Tensor], Tensor] = Tensor.clone,
        is_squared_error: bool = False,
    ) -> None:
        self.free, self._score, self._add_up = free, score, add_up
        self._is_squared_error = is_squared_error

    def here(self) -> Point:
        """The loss at the present values. What the model raises or warns of there is passed on."""
        return self._conclude(self._sums(None))

    def __call__(self, position: Position, truncate: int | None = None) -> Point:
        """The loss at a trial, which may lie where the model or the filter breaks down."""
        quiet = warnings.catch_warnings(action="ignore", category=FilterWarning)
        with self.free.visiting(position), quiet:
            try:
                sums = self._sums(truncate)
            except (ValueError, torch.linalg.LinAlgError):
                sums = position.x.new_full((4 + len(self.free),), math.nan)
            return self._conclude(sums)

    @torch.enable_grad()
    def _sums(self, truncate: int | None) -> Tensor:
        sums = torch.zeros(4 + len(self.free), dtype=torch.float64, device="cpu")
        for terms in self._score(truncate):
            usable = terms.total.isfinite()
            totals, steps = terms.total[usable], terms.steps[usable]
            rounding = 2 * torch.finfo(totals.dtype).eps * (totals.abs() + steps)
            parts = (totals.detach(), steps, ~usable, rounding.detach())
            sums[:4] += torch.stack([in_float64(part).sum().cpu() for part in parts])
            if usable.any():
                sums[4:] += self.free.gradient(totals.sum())
        return sums

    def _conclude(self, sums: Tensor) -> Point:
        sums, position = self._add_up(sums).cpu(), self.free.read()
        (loss, steps, failed, rounding), gradient = sums[:4].tolist(), sums[4:]
        if not (steps and sums.isfinite().all()):
            return Point(position, math.inf, torch.zeros_like(gradient))
        mean = loss / steps
        if self._is_squared_error and loss > 0:
            factor = steps / (2 * loss)
            rounding *= steps / (loss + steps)
            loss, gradient = steps / 2 * math.log(mean), factor * gradient
        return Point(position, loss, gradient, int(failed), rounding, mean)
