"""Models with a parameter for each run, which pair a run with its parameter by its place."""

from typing import Any

import torch
from torch import nn
from torch.utils import data

from torchmbf.data.batch import Batch, slice_batch, to_device
from torchmbf.execution.inputs import check_sequence
from torchmbf.models.checks.contract import fits_any_batch
from torchmbf.models.model import Model

_REORDERING = (
    data.RandomSampler,
    data.SubsetRandomSampler,
    data.WeightedRandomSampler,
    data.DistributedSampler,
)
_ERRORS = (ValueError, TypeError, RuntimeError, IndexError)


def is_tied_to_runs(module: Any, runs: Batch) -> bool:
    """Whether a `FilterModule` can filter these runs, but no other number of them.

    That is tried, since the parameter may be held anywhere, or be set anew for each batch by the
    module's own `forward`. If it cannot filter these runs either, the error is raised.
    """
    count = len(runs.observations)
    if count < 2:
        return False
    with torch.inference_mode(False), torch.no_grad():
        opening = to_device(slice_batch(runs, steps=2), module.filter.model.initial_mean.device)
        models = (part for part in module.filter.modules() if isinstance(part, Model))
        if all(_takes_one_run(model, opening) for model in models):
            return False
        # Not one run, which would broadcast, and which a BatchNorm may refuse.
        others = [0, 1, 1] if count == 2 else [0, 1]
        try:
            _filter(module, _of_runs(opening, others))
        except _ERRORS:
            _filter(module, _of_runs(opening, list(range(count))))
            return True
        return False


def require_order_kept(module: Any, loader: object, batch: Batch) -> None:
    """Refuse a `DataLoader` that would take runs away from their parameters."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if isinstance(sampler, _REORDERING) and is_tied_to_runs(module, batch):
        raise ValueError(
            f"{type(module.filter.model).__name__} has a parameter for each run, but the "
            f"DataLoader's {type(sampler).__name__} changes the runs' places; load all the runs "
            "in one batch with shuffle=False, or use FilterData"
        )


def _takes_one_run(model: Model, runs: Batch) -> bool:
    run = slice_batch(runs, slice(1))
    # The observations themselves may be meant for an encoder.
    readings = model.initial_mean.new_zeros(1, run.observations.shape[1], model.observation_size)
    try:
        inputs = check_sequence(model, readings, None, run.controls, covariates=run.covariates)
    except _ERRORS:
        return False
    return fits_any_batch(model, inputs.step_at(0))


def _of_runs(batch: Batch, runs: list[int]) -> Batch:
    fields = {name: x for name, x in batch._asdict().items() if x is not None}
    shared = {"times": fields.pop("times")} if getattr(batch.times, "ndim", 0) == 1 else {}
    return Batch(**{name: x[runs] for name, x in fields.items()}, **shared)


def _filter(module: nn.Module, batch: Batch) -> None:
    """In evaluation mode and with draws of its own, so that it leaves no trace."""
    modes = {part: part.training for part in module.modules()}
    try:
        module.eval()(batch, torch.Generator().manual_seed(0))
    finally:
        for part, training in modes.items():
            part.training = training
