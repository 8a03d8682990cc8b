"""Lightning's Trainer, set up for filters."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.utilities import rank_zero_only

from torchmbf.execution.inputs import require_count
from torchmbf.training.checkpoints import read_file, write_file
from torchmbf.training.host import process_restored
from torchmbf.training.import_names import CheckpointIO, package_of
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
    """Writes events, without an empty `hparams.yaml` or a chart of the epoch's number."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "val/loss" in metrics:
            metrics = {name: value for name, value in metrics.items() if name != "epoch"}
        super().log_metrics(metrics, step)

    def save(self) -> None:
        pass


@contextmanager
def trainer_for(
    module: FilterModule, data: object, folder: Path | None, devices: int, options: dict[str, Any]
) -> Iterator[Trainer]:
    """A quiet Trainer that starts at the model's device, to which the model returns afterwards."""
    device = module.filter.model.initial_mean.device
    modes = {part: part.training for part in module.modules()}
    # Lightning and Adam make tensors on the default device, which may not be the model's.
    elsewhere = torch.get_default_device().type not in ("cpu", device.type)
    with process_restored(), device if elsewhere else nullcontext():
        trainer = _new_trainer(device, require_count("devices", devices), data, folder, options)
        # Lightning reads this from SLURM_PROCID when it is imported, and only rank 0 writes files.
        rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]
        try:
            yield trainer
        except SystemExit:
            # Lightning ends the process after a signal, and after SIGTERM with the status 0.
            if not trainer.interrupted:
                raise
            raise KeyboardInterrupt from None
        finally:
            module.to(device)
            for part, training in modes.items():
                part.training = training


def is_first_process() -> bool:
    """Whether this is rank 0 of the processes that DDP or `torchrun` starts, not of Slurm's."""
    return os.environ.get("RANK" if TorchElasticEnvironment.detect() else "LOCAL_RANK", "0") == "0"


def as_list(given: Any) -> list[Any]:
    """One of a Trainer's arguments that may be `None`, one object or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _new_trainer(
    device: torch.device, count: int, data: object, folder: Path | None, options: dict[str, Any]
) -> Trainer:
    package = package_of([data, *(part for value in options.values() for part in as_list(value))])
    callbacks, plugins = as_list(options.get("callbacks")), as_list(options.get("plugins"))

    def has_callback(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    logger = folder and _Events(folder, name="", version="", default_hp_metric=False)
    first = device.index if device.type == "cuda" else None
    defaults: dict[str, Any] = {
        "accelerator": device.type,
        "devices": count if first is None else list(range(first, first + count)),
        "strategy": "ddp" if count > 1 else "auto",
        "logger": logger or False,
        "enable_checkpointing": has_callback(package.callbacks.Checkpoint),
        "enable_progress_bar": has_callback(package.callbacks.ProgressBar),
        "enable_model_summary": False,
        "inference_mode": False,
        "log_every_n_steps": 1,
    }
    own: dict[str, Any] = {"callbacks": callbacks, "plugins": plugins}
    if not any(isinstance(plugin, package.plugins.CheckpointIO) for plugin in plugins):
        plugins.append(_WholeFiles())
    environments = import_module(f"{package.__name__}.plugins.environments")
    if not _wants_cluster(environments, plugins, options):
        plugins.append(environments.LightningEnvironment())
        # Under Slurm, Lightning resumes from any such file in its root folder, whoever wrote it.
        root = Path(options.get("default_root_dir") or ".")
        if any(root.glob("*hpc_ckpt_*")):
            own["default_root_dir"] = root / "torchmbf"
    return package.Trainer(**defaults | options | own)


def _wants_cluster(environments: ModuleType, plugins: list[Any], options: dict[str, Any]) -> bool:
    """Whether the caller asked for processes that a cluster or `torchrun` starts."""
    return (
        any(isinstance(plugin, environments.ClusterEnvironment) for plugin in plugins)
        or getattr(options.get("strategy"), "cluster_environment", None) is not None
        or options.get("num_nodes", 1) > 1
        or TorchElasticEnvironment.detect()
    )
