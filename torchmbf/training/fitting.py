"""A whole fit, and a whole validation, in one call each."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.data import DataError
from torchmbf.data.errors import counted, listed
from torchmbf.execution.inputs import require_count
from torchmbf.filters.driver import Filter
from torchmbf.filters.failures import FilterWarning
from torchmbf.training.checkpoints import Location, check_match, read_file
from torchmbf.training.datamodule import FilterData, Runs
from torchmbf.training.module import FilterModule, require_positive
from torchmbf.training.selection import KeepBest
from torchmbf.training.trainer import trainer_for


class FitResult(NamedTuple):
    """What a fit found.

    Attributes:
        values: The learned values at the best epoch, in their own units. The model holds them too.
        history: The validation metrics at the start and after each epoch.
        best_epoch: The best entry of `history`; 0 if nothing was better than the start.
        failed_runs: How often a run broke down and was left out of a training step.
        skipped_steps: The steps not taken, for want of a sound run or a finite gradient.
    """

    values: dict[str, Tensor]
    history: list[dict[str, float]]
    best_epoch: int
    failed_runs: int
    skipped_steps: int


def fit(
    module: Filter | FilterModule,
    data: Runs | FilterData,
    *,
    epochs: int = 40,
    patience: int | None = 10,
    clip: float | None = 1.0,
    output_dir: Location | None = None,
    resume: Location | None = None,
    devices: int = 1,
    **trainer_options: Any,
) -> FitResult:
    """Fit a model's learnable values, and leave it with those that validate best.

    Args:
        module: A `FilterModule`, or a filter for one with its defaults.
        data: A `FilterData`, or runs for one with its defaults.
        epochs: The most passes over the training runs, counting those before a `resume`.
        patience: Stop after this many epochs without improvement; `None` never stops early.
        clip: The largest norm of the gradient; `None` for no limit.
        output_dir: The folder for TensorBoard's events, `best.ckpt` and `last.ckpt`.
        resume: The `last.ckpt` of a fit to continue.
        devices: With more than one, Lightning's DDP runs the calling program once for each.
        **trainer_options: Further arguments of Lightning's `Trainer`, such as `callbacks`.
    """
    module = module if isinstance(module, FilterModule) else FilterModule(module)
    data = data if isinstance(data, FilterData) else FilterData(data)
    model = module.filter.model
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise ValueError(
            f"{type(model).__name__} has nothing to learn; call model.learn(...) first"
        )
    if resume is not None:
        resume = Path(resume).expanduser()
        _check_resumable(resume, module)
    folder = None if output_dir is None else Path(output_dir).expanduser()
    best = KeepBest(folder, None if patience is None else require_count("patience", patience))
    options = {
        "max_epochs": require_count("epochs", epochs),
        "gradient_clip_val": None if clip is None else require_positive("clip", clip),
        "num_sanity_val_steps": -1 if resume is None else 0,  # It scores the starting values.
        **trainer_options,
        "callbacks": [best, *trainer_options.get("callbacks", ())],
    }
    start = model.learned()
    with trainer_for(module, folder, devices, options) as trainer, torch.enable_grad():
        module.train()
        trainer.fit(module, datamodule=data, ckpt_path=resume)
        best.write_best(trainer)  # A resumed fit may have had no epoch left.
        trainer.strategy.barrier()

    unmoved = [name for name, value in model.learned().items() if value.equal(start[name])]
    module.load_state_dict(best.best_state)
    if module.skipped_steps == trainer.global_step:
        raise ValueError(
            "no step was taken: each had no sound run with a loss, or a gradient that is not finite"
        )
    result = FitResult(
        model.learned(), best.history, best.best_epoch, module.failed_runs, module.skipped_steps
    )
    if trainer.is_global_zero:
        _warn(result, unmoved if resume is None else [])
    return result


def validate(
    module: Filter | FilterModule,
    data: Runs | FilterData,
    *,
    output_dir: Location | None = None,
    devices: int = 1,
    **trainer_options: Any,
) -> dict[str, float]:
    """Score a filter on all the runs given, or on the validation part of a `FilterData`.

    The arguments are as for `fit`.

    Returns:
        `runs`, `failed_runs`, and over the runs that did not fail `loss` for each step,
        `log_likelihood` for each run and, where the truth is known, `rmse` and `mean_error`.
    """
    module = module if isinstance(module, FilterModule) else FilterModule(module)
    data = data if isinstance(data, FilterData) else FilterData(data, validation=0)
    folder = None if output_dir is None else Path(output_dir).expanduser()
    with trainer_for(module, folder, devices, trainer_options) as trainer:
        trainer.validate(module, datamodule=data, verbose=False)
    return module.metrics


def _check_resumable(path: Path, module: FilterModule) -> None:
    checkpoint = read_file(path)
    check_match(path, checkpoint["model"], module.filter.model)
    if KeepBest.__qualname__ not in checkpoint.get("callbacks", {}):
        raise DataError(f"{path}: holds values but no state of a fit; resume from last.ckpt")


def _warn(result: FitResult, unmoved: list[str]) -> None:
    if result.failed_runs or result.skipped_steps:
        message = (
            f"training left out {counted(result.failed_runs, 'failed run')} and skipped "
            f"{counted(result.skipped_steps, 'step')}, counted over all epochs"
        )
        warnings.warn(message, FilterWarning, stacklevel=3)
    if unmoved:
        message = f"{listed(unmoved)} did not move: the loss has no gradient there"
        warnings.warn(message, FilterWarning, stacklevel=3)
    if result.best_epoch == 0:
        message = "no epoch validated better than the starting values, which are kept"
        warnings.warn(message, FilterWarning, stacklevel=3)
