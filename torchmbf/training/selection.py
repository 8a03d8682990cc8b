"""Choosing a fit's best epoch, stopping early, and keeping both checkpoints current."""

import math
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from torchmbf.training.checkpoints import describe, write_file


class KeepBest(Callback):
    """Judges the starting values and each epoch: by failed runs first, and then by loss.

    A lower loss that comes from losing the hard runs is no improvement. The best values are part
    of the state, so `last.ckpt` alone is enough to resume.
    """

    def __init__(self, folder: Path | None, patience: int | None) -> None:
        self._folder, self._patience = folder, patience
        self.history: list[dict[str, float]] = []
        self.best_epoch = 0
        self.best_state: dict[str, Any] = {}
        self._best_file: dict[str, Any] = {}

    def on_sanity_check_end(self, trainer: Trainer, module: Any) -> None:
        if module.metrics["failed_runs"] == module.metrics["runs"]:
            raise ValueError("every validation run fails at the starting values; start from others")
        if math.isnan(module.metrics["loss"]):
            raise ValueError("no validation run has true states, which this loss needs")
        self._judge(module)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.write_best(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self._judge(module):
            self.write_best(trainer)
        if self._folder is not None:
            trainer.save_checkpoint(self._folder / "last.ckpt", weights_only=False)
        waited = len(self.history) - 1 - self.best_epoch
        trainer.should_stop |= self._patience is not None and waited >= self._patience

    def write_best(self, trainer: Trainer) -> None:
        """Write `best.ckpt`, if there is a folder."""
        if self._folder is not None and trainer.is_global_zero:
            write_file(self._folder / "best.ckpt", self._best_file)

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": self.history,
            "best_epoch": self.best_epoch,
            "best_state": self.best_state,
            "best_file": self._best_file,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.best_epoch = state_dict["history"], state_dict["best_epoch"]
        self.best_state, self._best_file = state_dict["best_state"], state_dict["best_file"]

    def _judge(self, module: Any) -> bool:
        """Note the latest validation, and say whether it is the best so far."""
        self.history.append(dict(module.metrics))
        if self.best_state and not _rank(module.metrics) < _rank(self.history[self.best_epoch]):
            return False
        self.best_epoch = len(self.history) - 1
        self.best_state = {name: x.cpu().clone() for name, x in module.state_dict().items()}
        self._best_file = describe(module.filter.model)
        return True


def _rank(metrics: dict[str, float]) -> tuple[float, float]:
    return metrics["failed_runs"], metrics["loss"]
