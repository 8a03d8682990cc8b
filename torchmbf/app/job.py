"""One job: a single run, or one of a sweep, which may fail, be skipped or be done already."""

import os
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
    from torchmbf.app import build

    with terminal.brief_warnings(), build.job_context(cfg):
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
            with _own_cores(hydra.launcher):
                run(cfg)
        record.error = None
    except Exception as error:
        record.error = terminal.explain(error)
        (folder / "error.txt").write_text(traceback.format_exc(), encoding="utf-8")
        print(f"{folder.name}: failed", flush=True)
    record.save(folder)


@contextmanager
def variable_set(name: str, value: str) -> Iterator[None]:
    """Set an environment variable, and afterwards put back what it was."""
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        os.environ.pop(name, None)
        if before is not None:
            os.environ[name] = before


def _hydra() -> DictConfig:
    hydra = HydraConfig.get()
    assert isinstance(hydra, DictConfig)
    return hydra


@contextmanager
def _own_cores(launcher: DictConfig) -> Iterator[None]:
    """Limit a parallel job to its part of the cores, and never to more than it had."""
    if "n_jobs" in launcher:
        import joblib

        total, asked = joblib.cpu_count(), launcher.n_jobs
        cores = total // max(1, asked if asked > 0 else total + 1 + asked)
    elif "cpus_per_task" in launcher:
        cores = launcher.cpus_per_task or 1
    else:
        yield
        return
    import torch

    threads, limit = torch.get_num_threads(), os.environ.get("POLARS_MAX_THREADS")
    torch.set_num_threads(max(1, min(cores, threads)))
    try:
        with variable_set("POLARS_MAX_THREADS", limit or str(max(1, cores))):
            yield
    finally:
        torch.set_num_threads(threads)
