"""The end of a sweep: one table of its jobs, and a list of those that failed."""

import json
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchmbf.app import terminal
from torchmbf.app.records import Record

_SHOWN = (
    "rmse",
    "rmse_linear",
    "rmse_nonlinear",
    "mean_error",
    "nees",
    "divergence",
    "log_likelihood",
    "seconds",
    "flops",
)


class SweepWatcher(Callback):
    """Keeps the config of the sweep that Hydra has begun."""

    config: ClassVar[DictConfig | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepWatcher.config = config
        folder = config.hydra.sweep.dir
        print(f"Sweep in {folder}\nTo resume it, add hydra.sweep.dir={folder}", flush=True)


def conclude(config: DictConfig, launch: str) -> bool:
    """Summarise the jobs of this launch, and say whether all of them finished."""
    folder = Path(config.hydra.sweep.dir)
    found = ((Record.load(path), path) for path in folder.glob("**/"))
    jobs = [(record, path) for record, path in found if record and record.launch == launch]
    jobs.sort(key=lambda job: job[0].number)
    rows = [record.settings | _results(record, path) for record, path in jobs]
    if any(record.error is None for record, _ in jobs):
        from torchmbf.app import summary

        experiment = OmegaConf.select(config, "experiment.name")
        shown = OmegaConf.select(config, "experiment.columns", default=_SHOWN)
        print(f"\n{terminal.table(rows, [*jobs[0][0].settings, *shown])}\n")
        summary.write(folder, rows, list(jobs[0][0].settings), experiment)
        print(f"Results are in {folder}; see them with: tensorboard --logdir {folder}")
    failed = [(record, path) for record, path in jobs if record.error is not None]
    for record, path in failed:
        terminal.complain("error", f"{path.name}: {record.error}")
    return not failed


def _results(record: Record, folder: Path) -> dict[str, Any]:
    if record.error is not None:
        return {"error": record.error}
    if not (folder / "metrics.json").exists():
        return {}
    values = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    return {
        name: value
        for name, value in values.items()
        if name != "format_version" and name not in record.settings
    }
