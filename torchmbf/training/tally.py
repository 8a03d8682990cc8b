"""Validation metrics as sums, which add up exactly over batches and devices."""

import math

import torch
from torch import Tensor

from torchmbf.data.batch import Batch
from torchmbf.execution.results import Result
from torchmbf.inference.losses import Terms
from torchmbf.metrics.accuracy import errors, squared_distances
from torchmbf.metrics.precision import in_float64
from torchmbf.models.model import Model

SUMS = (
    "loss",
    "terms",
    "runs",
    "failed",
    "log_likelihood",
    "squared",
    "distance",
    "errors",
    "squared_position",
    "position_errors",
)


def tally(out: Result, terms: Terms, batch: Batch, model: Model) -> Tensor:
    """One batch's `SUMS`, in float64 on the CPU. A run with no finite loss counts as failed."""
    usable = terms.total.isfinite()
    sums = {
        "loss": terms.total[usable],
        "terms": terms.steps[usable],
        "runs": torch.ones_like(usable),
        "failed": ~usable,
        "log_likelihood": out.log_likelihood[usable],
    }
    if batch.states is not None:
        error = errors(model, out, batch.states, lengths=batch.lengths)[usable]
        squared = squared_distances(error, model.positions if model.positions[1:] else None)
        squared = squared[~squared.isnan()]
        sums |= {"squared": squared, "distance": squared.sqrt(), "errors": torch.ones_like(squared)}
        if model.positions:
            squared = squared_distances(error, model.positions)
            sums |= {"squared_position": squared.nansum(), "position_errors": ~squared.isnan()}
    nothing = usable.new_zeros(())
    return torch.stack([in_float64(sums.get(name, nothing)).sum().cpu() for name in SUMS])


def summarise(totals: Tensor) -> dict[str, float]:
    """The metrics from added `SUMS`. Means are over the runs that did not fail."""
    sums = dict(zip(SUMS, totals.tolist(), strict=True))
    usable = sums["runs"] - sums["failed"]
    metrics = {
        "loss": sums["loss"] / sums["terms"] if sums["terms"] else math.nan,
        "log_likelihood": sums["log_likelihood"] / usable if usable else math.nan,
        "runs": int(sums["runs"]),
        "failed_runs": int(sums["failed"]),
    }
    if sums["position_errors"]:
        metrics["rmse_position"] = math.sqrt(sums["squared_position"] / sums["position_errors"])
    if sums["errors"]:
        metrics["rmse"] = math.sqrt(sums["squared"] / sums["errors"])
        metrics["mean_error"] = sums["distance"] / sums["errors"]
    return metrics
