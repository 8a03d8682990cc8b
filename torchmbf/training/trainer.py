"""Lightning's Trainer, set up for filters."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

from torchmbf.execution.inputs import require_count
from torchmbf.training.checkpoints import read_file, write_file
from torchmbf.training.module import FilterModule


class _WholeFiles(CheckpointIO):
    """Writes atomically and reads plain data only, whatever Lightning's version would do."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_file(path, checkpoint)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_file(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _Events(TensorBoardLogger):
    """Writes events, and no empty `hparams.yaml` beside them."""

    def save(self) -> None:
        pass


@contextmanager
def trainer_for(
    module: FilterModule, folder: Path | None, devices: int, options: dict[str, Any]
) -> Iterator[Trainer]:
    """A quiet Trainer on the model's kind of device, to which the model returns afterwards."""
    device = module.filter.model.initial_mean.device
    several = require_count("devices", devices) > 1
    logger = folder and _Events(folder, name="", version="", default_hp_metric=False)
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": devices if several or device.index is None else [device.index],
        "strategy": "ddp" if several else "auto",
        "logger": logger or False,
        "plugins": [_WholeFiles()],
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "inference_mode": False,  # Jacobians are derived by autodiff.
        "log_every_n_steps": 1,
    }
    with _quiet():
        trainer = Trainer(**defaults | options)
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            yield trainer
        except SystemExit:
            # Lightning ends the process after a signal, and after SIGTERM with the status 0.
            if not trainer.interrupted:
                raise
            if signal.getsignal(signal.SIGINT) is not on_interrupt:
                signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        finally:
            module.to(device)


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's tips, its list of accelerators, and its use of torch's old names."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            warnings.filterwarnings("ignore", message="GPU available but not used")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
