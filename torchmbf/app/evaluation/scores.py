"""The metrics of one evaluation, gathered over its chunks."""

import math
from collections import Counter, defaultdict

import torch
from torch import Tensor

from torchmbf import metrics
from torchmbf.app.evaluation.flags import Flags
from torchmbf.app.evaluation.outliers import count_readings
from torchmbf.app.evaluation.tally import Tally
from torchmbf.data.batch import Batch
from torchmbf.execution.results import Result
from torchmbf.metrics.accuracy import Selection, counted_steps, squared_distances
from torchmbf.metrics.assignment import assigned_distances, has_alike_targets
from torchmbf.metrics.consistency import covered
from torchmbf.models.model import Model

LEVEL = 0.95
_WITH_STANDARD_ERROR = (
    "rmse",
    "rmse_position",
    "rmse_linear",
    "rmse_nonlinear",
    "rmse_kept",
    "mean_error_nonlinear",
    "omat",
    "targets_lost",
)


def rmse_entries(model: Model) -> dict[str, tuple[Selection, int]]:
    """For each RMSE: the entries it covers, and the number of targets to divide their sum by."""
    targets = max(1, len(model.positions))
    parts = {
        "rmse": (model.positions if targets > 1 else None, 1),
        "rmse_position": (model.positions, 1),
        "rmse_linear": (model.linear, targets),
        "rmse_nonlinear": (model.nonlinear, targets),
    }
    return {name: part for name, part in parts.items() if part[0] != ()}


class Scores:
    """Takes each chunk's result, and gives the numbers of `metrics.json` and the curves."""

    def __init__(self, model: Model, threshold: float, diagnostics: bool) -> None:
        self._model, self._threshold, self._diagnostics = model, threshold, diagnostics
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.flags = Flags()
        self._readings: Counter[str] = Counter()
        self._runs = self._failed = self._with_truth = self._diverged = 0

    def add(self, batch: Batch, result: Result) -> None:
        """Score one chunk."""
        self._runs += len(batch.observations)
        self._failed += int(result.failed.sum())
        self.tallies["log_likelihood"].add(_only(~result.failed, result.log_likelihood)[:, None])
        self._readings.update(count_readings(batch, result))
        self.flags.add(batch, result)
        counted = counted_steps(result, batch.lengths)
        if result.restarts is not None:
            restarts = result.restarts.masked_fill(~counted, 0).sum(1)
            self.tallies["restarts"].add(_only(~result.failed, restarts)[:, None])
        for name in ("ess", "particle_share"):
            if (values := getattr(result, name)) is not None:
                self.tallies[name].add(_only(counted, values))
        if result.nis is not None:
            nis = metrics.nis(result, batch.observations, lengths=batch.lengths)
            self._add_statistic("nis", nis, counted)
        if batch.states is not None:
            self._add_errors(batch, batch.states, result, counted)

    def values(self) -> dict[str, float | None]:
        """Every metric that applies; `None` for one that had nothing to average."""
        values: dict[str, float | None] = {}
        for name, tally in self.tallies.items():
            mean, spread = tally.mean(), tally.standard_error()
            if name.startswith("rmse") and mean:
                mean = math.sqrt(mean)
                spread = None if spread is None else spread / (2 * mean)
            values[name] = mean
            if name in _WITH_STANDARD_ERROR:
                values[f"{name}_se"] = spread
        if self._with_truth:
            low, high = metrics.binomial_interval(self._diverged, self._with_truth, LEVEL)
            fraction = self._diverged / self._with_truth
            values |= {"divergence": fraction, "divergence_low": low, "divergence_high": high}
        return values | self.flags.values() | {"failed_runs": self._failed, **self._readings}

    def curves(self) -> dict[str, Tensor]:
        """The metrics that are reported for each step, each `[T]`."""
        followed = (
            *rmse_entries(self._model),
            "nees",
            "nis",
            "coverage",
            "ess",
            "particle_share",
        )
        return {
            name: tally.curve().sqrt() if name.startswith("rmse") else tally.curve()
            for name, tally in self.tallies.items()
            if name in followed and tally.mean() is not None
        }

    def _add_errors(self, batch: Batch, states: Tensor, result: Result, counted: Tensor) -> None:
        model, lengths = self._model, batch.lengths
        error = metrics.errors(model, result, states, lengths=lengths)
        squares = {
            name: squared_distances(error, entries) / targets
            for name, (entries, targets) in rmse_entries(model).items()
        }
        for name, values in squares.items():
            self.tallies[name].add(values)
        self.tallies["mean_error"].add(squares["rmse"].sqrt())
        if "rmse_nonlinear" in squares:
            self.tallies["mean_error_nonlinear"].add(squares["rmse_nonlinear"].sqrt())

        lost = metrics.diverged(model, result, states, lengths=lengths, threshold=self._threshold)
        tracked = squares.get("rmse_position", squares["rmse"])
        self._diverged += int(lost.sum())
        has_truth = ~tracked.isnan().flatten(1).all(1)
        self._with_truth += int((lost.to(has_truth.device) | has_truth).sum())
        if len(model.positions) > 1:
            self._add_targets(batch, states, result, error)
        self.tallies["rmse_kept"].add(_only(~lost[:, None, None], tracked))
        if not self._diagnostics or result.cov is None:
            return

        nees = metrics.nees(model, result, states, lengths=lengths)
        index = torch.arange(error.shape[1], device=error.device)
        second_half = index >= (len(index) if lengths is None else lengths[:, None]) // 2
        self._add_statistic("nees", nees, counted)
        self._add_statistic("nees_kept", nees, second_half & ~lost[:, None])
        known = ~error.isnan().all(-1)
        self.tallies["nees_infinite"].add(_only(known, nees.value.isinf().float()))
        self.tallies["coverage"].add(covered(result, error, LEVEL))

    def _add_targets(self, batch: Batch, states: Tensor, result: Result, error: Tensor) -> None:
        model = self._model
        lost = metrics.diverged(
            model, result, states, lengths=batch.lengths, threshold=self._threshold, per_target=True
        )
        known = ~squared_distances(error, model.positions).isnan().all(1).to(lost.device)
        self.tallies["targets_lost"].add(_only(known | lost, lost.float())[:, None])
        if has_alike_targets(model):
            self.tallies["omat"].add(assigned_distances(model, result.mean, error))

    def _add_statistic(self, name: str, statistic: metrics.ChiSquared, wanted: Tensor) -> None:
        unwanted = ~(wanted & statistic.value.isfinite())
        self.tallies[name].add_sums(*(part.masked_fill(unwanted, 0) for part in statistic))


def _only(wanted: Tensor, values: Tensor) -> Tensor:
    return values.masked_fill(~wanted.to(values.device), torch.nan)
