"""One job: a single run, or one of a sweep, which may fail, be skipped or be done already."""

import os
import traceback
from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchmbf.app import arguments, terminal
from torchmbf.app.records import Record, fingerprint

_TASKS = ("evaluate", "fit", "validate")


def run(cfg: DictConfig) -> None:
    """Do the job's task."""
    if cfg.task not in _TASKS:
        raise ValueError(f"task must be one of {', '.join(_TASKS)}; got {cfg.task!r}")
    for group in ("model", "filter", "data"):  # What is missing is named before torch loads.
        OmegaConf.to_container(cfg[group], resolve=True, throw_on_missing=True)
    folder = Path(_hydra().runtime.output_dir)
    with terminal.brief_warnings():
        if cfg.task == "evaluate":
            from torchmbf.app import evaluate

            evaluate.run(cfg, folder, _hydra())
        else:
            from torchmbf.app import fit

            (fit.run if cfg.task == "fit" else fit.validate)(cfg, folder)


def run_in_sweep(cfg: DictConfig, launch: str, swept: Sequence[str]) -> None:
    """Do the task unless it is done already. An error is recorded, and the other jobs go on."""
    hydra = _hydra()
    folder = Path(hydra.runtime.output_dir)
    skipped = OmegaConf.select(cfg, "scenario.skip", default=())
    if "experiment" in cfg and hydra.runtime.choices.filter in skipped:
        return

    record = Record(launch, hydra.job.num, arguments.job_settings(hydra, swept))
    try:
        record.fingerprint = fingerprint(cfg)
        if record.repeats(Record.load(folder)):
            print(f"{folder.name}: finished earlier", flush=True)
        else:
            record.save(folder)
            for stale in ("error.txt", "metrics.json"):
                (folder / stale).unlink(missing_ok=True)
            _share_threads(hydra.launcher)
            run(cfg)
        record.error = None
    except Exception as error:
        record.error = terminal.explain(error)
        (folder / "error.txt").write_text(traceback.format_exc(), encoding="utf-8")
        print(f"{folder.name}: failed", flush=True)
    record.save(folder)


def _hydra() -> DictConfig:
    hydra = HydraConfig.get()
    assert isinstance(hydra, DictConfig)
    return hydra


def _share_threads(launcher: DictConfig) -> None:
    """Give a parallel job its share of the cores, and never more than it had."""
    if "n_jobs" in launcher:
        import joblib

        cores, asked = joblib.cpu_count(), launcher.n_jobs
        share = cores // max(1, asked if asked > 0 else cores + 1 + asked)
    elif "cpus_per_task" in launcher:
        share = launcher.cpus_per_task or 1
    else:
        return
    os.environ.setdefault("POLARS_MAX_THREADS", str(max(1, share)))
    import torch

    torch.set_num_threads(max(1, min(share, torch.get_num_threads())))
