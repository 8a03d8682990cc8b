"""A whole fit, and a whole validation, in one call each."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchmbf.data import DataError
from torchmbf.data.errors import counted, listed
from torchmbf.execution.inputs import require_count
from torchmbf.filters.driver import Filter
from torchmbf.filters.failures import FilterWarning
from torchmbf.training.checkpoints import Location, check_match, read_file
from torchmbf.training.datamodule import FilterData, Runs
from torchmbf.training.module import FilterModule, require_learnable, require_positive
from torchmbf.training.selection import KeepBest
from torchmbf.training.trainer import as_list, trainer_for


class FitResult(NamedTuple):
    """What a fit found.

    Attributes:
        values: The learned values at the best epoch, in their own units. The model holds them too.
        history: The validation metrics at the start and after each epoch; NaN for an epoch that
            was not validated. If the filter draws random numbers, those of the best epoch are
            measured again with new draws.
        best_epoch: The best entry of `history`; 0 if nothing was better than the start.
        failed_runs: How often a run broke down and was left out of a training step.
        skipped_steps: The steps not taken, because no run had a finite loss and gradient.
    """

    values: dict[str, Tensor]
    history: list[dict[str, float]]
    best_epoch: int
    failed_runs: int
    skipped_steps: int


def fit(
    module: Filter | FilterModule,
    data: Runs | FilterData | DataLoader[Any],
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
        data: A `FilterData`, or runs for one with its defaults. Or any `LightningDataModule`, or a
            `DataLoader`, whose runs are both trained and validated on.
        epochs: The most passes over the training runs, counting those before a `resume`.
        patience: Stop after this many validations without improvement; `None` never stops early.
        clip: The largest norm of the gradient; `None` for no limit.
        output_dir: The folder for TensorBoard's events, `best.ckpt` and `last.ckpt`.
        resume: The `last.ckpt` of a fit to continue.
        devices: With more than one, Lightning's DDP runs the calling program once for each.
        **trainer_options: Further arguments of Lightning's `Trainer`, such as `callbacks`.
    """
    module = module if isinstance(module, FilterModule) else FilterModule(module)
    data = _in_batches(data)
    model = module.filter.model
    require_learnable(module)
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
        "callbacks": [best, *as_list(trainer_options.get("callbacks"))],
    }
    start = model.learned()
    with (
        _warning_of_stale_tensors(model),
        trainer_for(module, data, folder, devices, options) as trainer,
        torch.enable_grad(),
    ):
        module.train()
        trainer.fit(module, data, data if isinstance(data, DataLoader) else None, ckpt_path=resume)
        end = model.learned()
        unmoved = [name for name, value in end.items() if value.cpu().equal(start[name].cpu())]
        if module.skipped_steps == trainer.global_step:
            module.load_state_dict(best.best_state or module.state_dict())
            raise ValueError(
                "no step was taken: in each, either no run had a finite loss or the gradient was "
                "not finite"
            )
        validation = partial(_validate_again, trainer, module, data)
        best.conclude(trainer, module, validation if trainer.enable_validation else None)
        trainer.strategy.barrier()

    result = FitResult(
        model.learned(), best.history, best.best_epoch, module.failed_runs, module.skipped_steps
    )
    if trainer.is_global_zero:
        _warn(result, unmoved if resume is None else [])
    return result


def validate(
    module: Filter | FilterModule,
    data: Runs | FilterData | DataLoader[Any],
    *,
    output_dir: Location | None = None,
    devices: int = 1,
    **trainer_options: Any,
) -> dict[str, float]:
    """Score a filter on all the runs given, or on the validation part of a `FilterData`.

    The arguments are as for `fit`.

    Returns:
        `runs`, `failed_runs`, and over the runs that did not fail `loss` for each step,
        `log_likelihood` for each run and, where the truth is known, `rmse`, `mean_error`
        and, if the model names positions, `rmse_position`.
    """
    module = module if isinstance(module, FilterModule) else FilterModule(module)
    data = _in_batches(data, validation=0)
    folder = None if output_dir is None else Path(output_dir).expanduser()
    with trainer_for(module, data, folder, devices, trainer_options) as trainer:
        trainer.validate(module, data, verbose=False)
    return module.metrics


def _in_batches(data: Any, **options: Any) -> Any:
    if isinstance(data, DataLoader) and sized_len(data) == 0:
        raise ValueError("the DataLoader has no batches; check its dataset and drop_last")
    loads_batches = isinstance(data, DataLoader) or hasattr(data, "val_dataloader")
    return data if loads_batches else FilterData(data, **options)


@contextmanager
def _warning_of_stale_tensors(model: nn.Module) -> Iterator[None]:
    """Warn if a gradient passes through an attribute that was computed before the fit began."""
    used: dict[str, None] = {}
    with ExitStack() as hooks:
        for path, owner in model.named_modules():
            for name, value in (vars(owner) | dict(owner.named_buffers(recurse=False))).items():
                if isinstance(value, Tensor) and value.grad_fn is not None:
                    label = f"{path}.{name}".lstrip(".")
                    hook = value.register_hook(lambda _, label=label: used.setdefault(label))
                    hooks.callback(hook.remove)
        try:
            yield
        finally:  # Torch often raises at the second step, without naming the tensor.
            for label in used:
                message = (
                    f"{label!r} was computed from a parameter before the fit, so it keeps its old "
                    "value while that is learned; compute it inside transition or observe"
                )
                warnings.warn(message, FilterWarning, stacklevel=4)


def _validate_again(
    trainer: Trainer, module: FilterModule, data: Any, draws: int
) -> dict[str, float]:
    """A validation after the fit, which callbacks and loggers do not take for another epoch."""
    listeners = trainer.callbacks, trainer.loggers  # type: ignore[attr-defined]
    trainer.callbacks, trainer.loggers = [], []  # type: ignore[attr-defined]
    module.validation_draws = draws
    try:
        trainer.validate(module, data, verbose=False)
    finally:
        trainer.callbacks, trainer.loggers = listeners  # type: ignore[attr-defined]
        module.validation_draws = 0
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
        message = (
            f"{listed(unmoved)} did not move: the loss has no gradient there, as when a value is "
            "unused, or used only in __init__"
        )
        warnings.warn(message, FilterWarning, stacklevel=3)
    if result.best_epoch == 0:
        message = "no epoch validated better than the starting values, which are kept"
        warnings.warn(message, FilterWarning, stacklevel=3)
