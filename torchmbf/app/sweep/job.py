"""One job of a sweep, which may fail, be skipped or be done already."""

import os
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from omegaconf import DictConfig, OmegaConf

from torchmbf.app.cli import arguments, terminal
from torchmbf.app.sweep.records import Record, fingerprint
from torchmbf.app.tasks import dispatch


def run_in_sweep(cfg: DictConfig, launch: str, swept: Sequence[str], cache: dict[str, Any]) -> None:
    """Do the task unless it is done already. An error is recorded, and the other jobs go on."""
    hydra = arguments.hydra_config()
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
                dispatch.run(cfg, cache, record.settings)
        record.error = None
    except Exception as error:
        record.error = terminal.explain(error)
        (folder / "error.txt").write_text(traceback.format_exc(), encoding="utf-8")
        print(f"{folder.name}: failed", flush=True)
    record.save(folder)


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
        with env_override({"POLARS_MAX_THREADS": limit or str(max(1, cores))}):
            yield
    finally:
        torch.set_num_threads(threads)
