"""Starting the task that a config names. torch and Lightning load only once they are needed."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchmbf.app.cli import arguments, terminal

_TASKS = ("evaluate", "fit", "validate", "posterior", "track", "export")
_FOR_VALIDATE = ("fit.loss", "fit.batch_size", "fit.devices")
_FOR_TRACK = ("learn", "start", "loss", "optimizer", "epochs", "learning_rate", "truncate")


def run(cfg: DictConfig, cache: dict[str, Any], swept: Collection[str] = ()) -> None:
    """Do the task. `cache` holds what the jobs of a sweep over `swept` need not compute again."""
    if cfg.task not in _TASKS:
        raise ValueError(f"task must be one of {', '.join(_TASKS)}; got {cfg.task!r}")
    for other in ("fit", "posterior"):
        if cfg.task != other and "task" not in swept:  # A sweep gives its keys to every job.
            _refuse_unused_keys(cfg.task, other)
    if cfg.task != "track" and "task" not in swept:
        _refuse_tracking(cfg)
    needed = ("model", "filter") if cfg.task == "export" else ("model", "filter", "data")
    for group in needed:  # What is missing is named before torch loads.
        OmegaConf.to_container(cfg[group], resolve=True, throw_on_missing=True)
    folder = Path(arguments.hydra_config().runtime.output_dir)
    from torchmbf.app.config import build

    with terminal.brief_warnings(), build.job_context(cfg):
        if cfg.task == "evaluate":
            from torchmbf.app.tasks import evaluate

            evaluate.run(cfg, folder, cache)
        elif cfg.task == "posterior":
            from torchmbf.app.tasks import posterior

            posterior.run(cfg, folder)
        elif cfg.task == "track":
            from torchmbf.app.tasks import track

            track.run(cfg, folder)
        elif cfg.task == "export":
            from torchmbf.app.tasks import export

            export.run(cfg, folder)
        else:
            from torchmbf.app.tasks import fit

            (fit.run if cfg.task == "fit" else fit.validate)(cfg, folder)


def _refuse_unused_keys(task: str, other: str) -> None:
    """Only those of the command line: a config may hold the settings of a fit for later."""
    hydra = arguments.hydra_config()
    used = {*(hydra.sweeper.get("params") or ()), *(_FOR_VALIDATE if task == "validate" else ())}
    given = [key for key in arguments.job_settings(hydra) if key.startswith(f"{other}.")]
    missing = f"task={other}"
    if task == "track" and "fit.learn" in given:
        used |= {f"fit.{key}" for key in _FOR_TRACK}
    elif task == "track" and other == "fit":
        missing = "fit.learn=[...]"
    if unused := [key for key in given if key not in used]:
        raise ValueError(
            f"task={task} does not use {', '.join(unused)}; add {missing}, or drop that"
        )


def _refuse_tracking(cfg: DictConfig) -> None:
    given = arguments.job_settings(arguments.hydra_config())
    words = [key for key in given if key.startswith("tracker.")]
    words += ["model=boxes"] * (given.get("model") == "boxes")
    if words:
        raise ValueError(
            f"task={cfg.task} does not use {', '.join(words)}; use task=track, which also fits "
            "the values in fit.learn=[...]"
        )
