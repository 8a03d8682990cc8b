"""The loss of all training runs, as a function of one vector of free numbers."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmbf.data.batch import Batch
from torchmbf.execution.failures import FilterWarning
from torchmbf.metrics.precision import in_float64
from torchmbf.training.curvature import Point
from torchmbf.training.losses import Terms


class FreeNumbers:
    """Those entries of some parameters that `used` marks, as a float64 vector on the CPU."""

    def __init__(self, parameters: Sequence[Tensor], used: Tensor) -> None:
        self.parameters, self._used = list(parameters), used

    def read(self) -> Tensor:
        """Their present values."""
        return self.select(self.parameters)

    def select(self, tensors: Iterable[Tensor]) -> Tensor:
        """The same entries of other tensors, which are shaped like the parameters."""
        return flatten(tensors)[self._used]

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        """Give the parameters these values."""
        whole = flatten(self.parameters).masked_scatter(self._used, x)
        parts = whole.split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape).to(parameter.dtype))

    def gradient(self, value: Tensor, retain: bool = False) -> Tensor:
        """The gradient of a scalar with respect to them."""
        if not value.requires_grad:
            return torch.zeros_like(self.read())
        parts = torch.autograd.grad(
            value, self.parameters, retain_graph=retain, materialize_grads=True
        )
        return self.select(parts)


class TrainingLoss:
    """The summed loss with its exact gradient, in nats whichever the loss is.

    Args:
        free: What it is a function of.
        batches: This device's part of the training runs.
        score: Gives a batch's terms, with the gradient truncated to so many steps.
        add_up: Sums a tensor over the devices.
        is_squared_error: Such a loss has units. It is turned into the negative log-likelihood of
            Gaussian errors of unknown variance, which has the same minimum.
    """

    def __init__(
        self,
        free: FreeNumbers,
        batches: Callable[[], Iterable[Batch]],
        score: Callable[[Batch, int | None], Terms],
        add_up: Callable[[Tensor], Tensor],
        is_squared_error: bool,
    ) -> None:
        self.free, self._batches, self._score, self._add_up = free, batches, score, add_up
        self._is_squared_error = is_squared_error

    def here(self) -> Point:
        """The loss at the parameters' present values."""
        return self._conclude(self._sums(None))

    def __call__(self, x: Tensor, truncate: int | None = None) -> Point:
        """The loss at a trial, which may lie where the model or the filter breaks down."""
        with self._moved_to(x), warnings.catch_warnings(action="ignore", category=FilterWarning):
            try:
                sums = self._sums(truncate)
            except (ValueError, torch.linalg.LinAlgError):
                sums = x.new_full((4 + len(x),), math.nan)
            return self._conclude(sums)

    def has_runs_beyond(self, steps: int) -> bool:
        """Whether any device has a run of more than so many steps."""
        own = any(batch.observations.shape[1] > steps for batch in self._batches())
        return bool(self._add_up(torch.tensor([float(own)], device="cpu")))

    @contextmanager
    def _moved_to(self, x: Tensor) -> Iterator[None]:
        before = self.free.read()
        self.free.write(x)
        try:
            yield
        finally:
            self.free.write(before)

    @torch.enable_grad()
    def _sums(self, truncate: int | None) -> Tensor:
        sums = torch.zeros(4 + len(self.free.read()), dtype=torch.float64, device="cpu")
        for batch in self._batches():
            if len(batch.observations):
                terms = self._score(batch, truncate)
                usable = terms.total.isfinite()
                totals, steps = terms.total[usable], terms.steps[usable]
                rounding = 2 * torch.finfo(totals.dtype).eps * (totals.abs() + steps)
                parts = (totals.detach(), steps, ~usable, rounding.detach())
                sums[:4] += torch.stack([in_float64(part).sum().cpu() for part in parts])
                if usable.any():
                    sums[4:] += self.free.gradient(totals.sum())
        return sums

    def _conclude(self, sums: Tensor) -> Point:
        sums, x = self._add_up(sums).cpu(), self.free.read()
        (loss, steps, failed, rounding), gradient = sums[:4].tolist(), sums[4:]
        if not (steps and sums.isfinite().all()):
            return Point(x, math.inf, torch.zeros_like(x))
        mean = loss / steps
        if self._is_squared_error and loss > 0:
            factor = steps / (2 * loss)
            rounding *= steps / (loss + steps)
            loss, gradient = steps / 2 * math.log(mean), factor * gradient
        return Point(x, loss, gradient, int(failed), rounding, mean)


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """All their entries as one float64 vector on the CPU."""
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])
