"""A whole fit, and a whole validation, in one call each."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchmbf.data import DataError
from torchmbf.data.errors import counted, listed
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.inputs import require_count
from torchmbf.filters.base import Filter
from torchmbf.inference.minimizer import Minimizer
from torchmbf.inference.objective import Objective
from torchmbf.tracking import Scene, Tracker
from torchmbf.training import defaults, methods
from torchmbf.training.assessment import (
    Assessment,
    Drift,
    assess_bfgs,
    assess_here,
    is_smooth,
)
from torchmbf.training.checkpoints import Location, check_match, read_file
from torchmbf.training.datamodule import FilterData, Runs
from torchmbf.training.filter_values import learned_by_filter
from torchmbf.training.module import FilterModule, require_learnable, require_positive
from torchmbf.training.results import FitResult
from torchmbf.training.selection import KeepBest
from torchmbf.training.tracking import fit_tracker
from torchmbf.training.trainer import as_list, trainer_for

# BFGS stops by itself, so its limit only guards against a search without end.
_MOST_ITERATIONS = 300


def fit(
    module: Filter | FilterModule | Tracker,
    data: Runs | FilterData | DataLoader[Any] | Scene | Sequence[Scene],
    *,
    epochs: int = defaults.EPOCHS,
    patience: int | None = defaults.PATIENCE,
    clip: float | None = defaults.CLIP,
    output_dir: Location | None = None,
    resume: Location | None = None,
    devices: int = 1,
    optimizer: str = "auto",
    **trainer_options: Any,
) -> FitResult:
    """Fit a model's learnable values, and leave it with the result. It warns if not converged.

    BFGS finds the minimum of the training loss. Adam keeps the epoch that validates best.

    A `Tracker` is fitted to detections, a `Scene` or a list of scenes, with none held out. It takes
    `epochs`, `optimizer` (Adam by default), Adam's `learning_rate` and `truncate`, and a `loss`:
    `"likelihood"`, or `"identities"` for the likelihood of the true association.

    Args:
        module: A `FilterModule`, or a filter for one with its defaults.
        data: A `FilterData`, or runs for one with its defaults. Or any `LightningDataModule`, or a
            `DataLoader`, whose runs are both trained and validated on.
        epochs: The most passes of Adam over the training runs, or iterations of BFGS, counting
            those before a `resume`. If it is left out, BFGS may take 300.
        patience: Stop Adam after this many validations without improvement; `None` never does.
        clip: The largest norm of Adam's gradient; `None` for no limit.
        output_dir: The folder for TensorBoard's events, `best.ckpt` and `last.ckpt`.
        resume: The `last.ckpt` of a fit to continue.
        devices: With more than one, Lightning's DDP runs the calling program once for each.
        optimizer: `"bfgs"`, `"adam"` or `"auto"`. That is BFGS for a few values under a filter that
            draws no random numbers, unless one of Adam's settings is given: `patience`, `clip`,
            `learning_rate`, `truncate`, `batch_size` or `window`. A resumed fit keeps its own.
        **trainer_options: Further arguments of Lightning's `Trainer`, such as `callbacks`.
    """
    if isinstance(module, Tracker):
        unused = defaults.given(patience=patience, clip=clip, output_dir=output_dir, resume=resume)
        unused += ["devices"] * (devices != 1)
        unused += trainer_options.keys() - {"loss", "learning_rate", "truncate"}
        if unused:
            raise ValueError(f"the fit of a tracker does not take {listed(unused)}")
        return fit_tracker(module, data, epochs=epochs, optimizer=optimizer, **trainer_options)
    module = module if isinstance(module, FilterModule) else FilterModule(module)
    data = _in_batches(data)
    model = module.filter.model
    require_learnable(module)
    resumed = None
    if resume is not None:
        resume = Path(resume).expanduser()
        resumed = _check_resumable(resume, module)
    callbacks = as_list(trainer_options.get("callbacks"))
    for_adam = [
        *defaults.given(patience=patience, clip=clip),
        *defaults.given(learning_rate=module.learning_rate),
        *(["truncate"] if module.truncate_given else []),
        *defaults.given(window=getattr(data, "window", None)),
        *methods.trainer_settings_for_adam(trainer_options, callbacks),
    ]
    optimizer = methods.choose_optimizer(optimizer, module, data, for_adam, resumed)
    by_bfgs = optimizer == "bfgs"
    if by_bfgs:
        epochs = _MOST_ITERATIONS if defaults.is_default(epochs) else epochs
        patience = clip = None
        trainer_options["limit_train_batches"] = 1  # That one step goes through all the batches.
    folder = None if output_dir is None else Path(output_dir).expanduser()
    patience = None if patience is None else require_count("patience", patience)
    best = KeepBest(folder, patience, keeps_last=by_bfgs)
    drift = None if by_bfgs or methods.why_not_small(module) else Drift()
    options = {
        "max_epochs": require_count("epochs", epochs),
        "gradient_clip_val": None if clip is None else require_positive("clip", clip),
        "num_sanity_val_steps": -1 if resume is None else 0,  # It scores the starting values.
        **trainer_options,
        "callbacks": [best, *as_list(drift), *callbacks],
    }
    minimizer = _minimizer(module, data) if by_bfgs else None
    start = model.learned()
    with (
        _warning_of_stale_tensors(model),
        trainer_for(module, data, folder, devices, options) as trainer,
        torch.enable_grad(),
        module._stepped_by(minimizer) if minimizer else nullcontext(),  # noqa: SLF001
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
        module.to(trainer.strategy.root_device)  # The Trainer has left it on the CPU.
        assessment = _assess(module, data, minimizer, drift, len(best.history) - 1)
        trainer.strategy.barrier()

    values = model.learned() | learned_by_filter(module.filter)
    result = FitResult(
        values, best.history, best.best_epoch, module.failed_runs, module.skipped_steps
    )
    found = assessment._asdict() | {"optimizer": optimizer}
    warning = found.pop("warning")
    vars(result).update(found)
    if trainer.is_global_zero:
        _warn(result, unmoved if resume is None else [], warning)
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


def _minimizer(module: FilterModule, data: FilterData) -> Minimizer:
    steps = data._training.observations.shape[1]  # noqa: SLF001 (not for users)
    return Minimizer(_objective(module, data), is_smooth(module), steps > defaults.TRUNCATE)


def _objective(module: FilterModule, data: FilterData) -> Objective:
    return module._objective(data._whole_training_runs)  # noqa: SLF001 (not for users)


def _assess(
    module: FilterModule, data: Any, minimizer: Minimizer | None, drift: Drift | None, epochs: int
) -> Assessment:
    if minimizer is not None:
        return assess_bfgs(module, minimizer, epochs)
    reason = methods.why_not_exact(module, data) or methods.why_not_small(module)
    if reason is None:
        advice = "raise epochs, or leave out Adam's settings so that BFGS is used"
        return assess_here(module, _objective(module, data), advice)
    return Assessment(why_no_standard_errors=reason) if drift is None else drift.assess(reason)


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


def _check_resumable(path: Path, module: FilterModule) -> str:
    """Refuse what cannot be resumed, and give the name of the fit's optimiser."""
    checkpoint = read_file(path)
    check_match(path, checkpoint["model"], module.filter.model)
    if KeepBest.__qualname__ not in checkpoint.get("callbacks", {}):
        raise DataError(f"{path}: holds values but no state of a fit; resume from last.ckpt")
    return checkpoint["training"].get("optimizer", "adam")


def _warn(result: FitResult, unmoved: list[str], verdict: str | None) -> None:
    if verdict is not None:
        warnings.warn(verdict, FilterWarning, stacklevel=3)
    if result.failed_runs or result.skipped_steps:
        message = (
            f"training left out {counted(result.failed_runs, 'failed run')} and skipped "
            f"{counted(result.skipped_steps, 'step')}, counted over all epochs"
        )
        warnings.warn(message, FilterWarning, stacklevel=3)
    if unmoved := [name for name in unmoved if not _starts_at_minimum(result, name)]:
        message = (
            f"{listed(unmoved)} did not move: the loss has no gradient there, as when a value is "
            "unused, or used only in __init__"
        )
        warnings.warn(message, FilterWarning, stacklevel=3)
    if result.best_epoch == 0:
        message = "no epoch validated better than the starting values, which are kept"
        warnings.warn(message, FilterWarning, stacklevel=3)
    first, last = result.history[0]["loss"], result.history[-1]["loss"]
    if result.optimizer == "bfgs" and last > first + 1e-3 * abs(first):
        message = (
            f"the validation loss rose from {first:.4g} to {last:.4g}, so the fitted values suit "
            "the held-out runs less than the starting values did"
        )
        warnings.warn(message, FilterWarning, stacklevel=3)


def _starts_at_minimum(result: FitResult, name: str) -> bool:
    errors = result.standard_errors
    return errors is not None and bool(errors[name].isfinite().all())
