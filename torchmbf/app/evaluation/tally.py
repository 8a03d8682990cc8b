"""Averages over runs and steps, gathered a chunk of runs at a time."""

import math

import torch
from torch import Tensor

from torchmbf.metrics.precision import in_float64


class Tally:
    """A ratio of two sums, such as squared errors over their count, in constant memory."""

    def __init__(self) -> None:
        self._by_step = torch.zeros((), dtype=torch.float64, device="cpu")
        self._products = torch.zeros(2, 2, dtype=torch.float64, device="cpu")
        self._runs = 0

    def add(self, values: Tensor) -> None:
        """Add values `[B, T, ...]`, of which NaN do not count."""
        values = values.reshape(*values.shape[:2], -1)
        self.add_sums(values.nansum(-1), (~values.isnan()).sum(-1))

    def add_sums(self, totals: Tensor, counts: Tensor) -> None:
        """Add totals `[B, T]`, and the number of terms in each."""
        pairs = torch.stack([in_float64(totals), in_float64(counts)])
        by_run = pairs.sum(2).cpu()
        self._by_step = self._by_step + pairs.sum(1).cpu()
        self._products += by_run @ by_run.T
        self._runs += int((by_run[1] > 0).sum())

    @property
    def counts(self) -> Tensor:
        """The number of terms at each step."""
        return self._by_step[1]

    def curve(self) -> Tensor:
        """The mean at each step; NaN where nothing counts."""
        return self._by_step[0] / self.counts

    def mean(self) -> float | None:
        """The mean over all runs and steps, if anything counts."""
        return float(self._by_step[0].sum() / self.counts.sum()) if self._runs else None

    def standard_error(self) -> float | None:
        """The standard error of the mean. Runs are independent, but their steps are not."""
        mean = self.mean()
        if mean is None or self._runs < 2:
            return None
        direction = torch.tensor([1.0, -mean], dtype=torch.float64, device="cpu")
        scatter = max(float(direction @ self._products @ direction), 0.0)
        return math.sqrt(scatter * self._runs / (self._runs - 1)) / float(self.counts.sum())
