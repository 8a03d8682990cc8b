"""The start and the end of a sweep: a table of its jobs, and a list of those that failed."""

import shlex
import sys
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchmbf.app import marks
from torchmbf.app.cli import terminal
from torchmbf.app.cli.arguments import pastable
from torchmbf.app.reports import metrics_file
from torchmbf.app.sweep.records import Record, find_jobs

_SHOWN = (
    "rmse_position",
    "rmse",
    "rmse_linear",
    "rmse_nonlinear",
    "mean_error",
    "gospa",
    "hota",
    "nees",
    "nees_infinite",
    "divergence",
    "failed_runs",
    "log_likelihood",
    "seconds",
    "flops",
)
_CAVEATS = ("nees_infinite", "failed_runs")  # Shown only if some job has them.


class SweepWatcher(Callback):
    """Keeps the config of the sweep that Hydra has begun."""

    config: ClassVar[DictConfig | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        sizes = OmegaConf.select(config, "experiment.runs")
        if isinstance(sizes, DictConfig) and config.experiment.size not in sizes:
            # Hydra turns any exception of a callback into a warning, and goes on.
            terminal.complain("error", f"experiment.size must be {' or '.join(map(str, sizes))}")
            sys.exit(1)
        SweepWatcher.config = config
        folder = config.hydra.sweep.dir
        hint = pastable("hydra.sweep.dir", folder)
        print(f"Sweep in {folder}\nTo resume it, add {hint}", flush=True)


def conclude(config: DictConfig, launch: str) -> bool:
    """Summarise the jobs of this launch, and say whether all of them finished."""
    folder = Path(config.hydra.sweep.dir)
    jobs = find_jobs(folder, launch)
    rows = [record.settings | _results(record, path) for record, path in jobs]
    if any(record.error is None for record, _ in jobs):
        from torchmbf.app.reports import summary

        experiment = OmegaConf.select(config, "experiment.name")
        shown = OmegaConf.select(config, "experiment.columns", default=_SHOWN)
        shown = [name for name in shown if name not in _CAVEATS or any(r.get(name) for r in rows)]
        print(f"\n{marks.table(rows, [*jobs[0][0].settings, *shown])}\n")
        summary.write(folder, rows, list(jobs[0][0].settings), experiment)
        board = shlex.join(["tensorboard", "--logdir", str(folder)])
        print(f"The table is summary.csv; for the curves: {board}")
    failures: dict[str, list[str]] = {}
    for record, path in jobs:
        if record.error is not None:
            failures.setdefault(record.error, []).append(path.name)
    for error, (name, *others) in failures.items():
        terminal.complain("error", f"{name}{f' and {len(others)} more' if others else ''}: {error}")
    return not failures


def _results(record: Record, folder: Path) -> dict[str, Any]:
    if record.error is not None:
        return {"error": record.error}
    values = metrics_file.read(folder)
    return {name: value for name, value in values.items() if name not in record.settings}
