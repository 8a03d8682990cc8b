"""What one evaluation leaves behind: `metrics.json`, pictures, events and a few printed lines."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hydra.types import RunMode
from omegaconf import DictConfig
from torch import Tensor

from torchmbf.app import arguments, board, canvas, plots, terminal
from torchmbf.app.graph import draw_network
from torchmbf.app.records import input_files
from torchmbf.data import DataError
from torchmbf.data.atomic import write_atomically
from torchmbf.data.errors import counted
from torchmbf.filters.driver import Filter
from torchmbf.networks.network import Network

FORMAT_VERSION = 1
_OUTPUTS = (
    "metrics.json",
    "estimates.csv",
    "estimate.png",
    "rmse.png",
    "consistency.png",
    "network.png",
)
_HEADLINE = (
    "rmse_position",
    "rmse",
    "mean_error",
    "rmse_linear",
    "rmse_nonlinear",
    "nees",
    "nis",
    "coverage",
    "divergence",
    "ess",
    "particle_share",
    "log_likelihood",
    "seconds",
    "flops",
)


class Outcome(NamedTuple):
    """An evaluation's numbers, its curves `[T]`, and the terms that each curve averages."""

    filter: Filter
    values: Mapping[str, float | None]
    curves: Mapping[str, Tensor]
    counts: Mapping[str, Tensor]
    example: plots.Example


def require_outputs_apart(cfg: DictConfig, folder: Path) -> None:
    """Refuse, before any work, a folder in which an output would replace an input."""
    outputs = [folder / name for name in _OUTPUTS if (folder / name).exists()]
    for file in input_files(cfg):
        if any(map(file.samefile, outputs)):
            raise DataError(f"{file} is an input and would be replaced; change hydra.run.dir")


def write(cfg: DictConfig, hydra: DictConfig, folder: Path, outcome: Outcome) -> None:
    """Write everything, and `metrics.json` last, so that it marks a complete result."""
    values = {name: _finite(name, value) for name, value in outcome.values.items()}
    choices, model = hydra.runtime.choices, outcome.filter.model
    title = f"{choices.filter} on {choices.model}" + (", smoothed" if cfg.smooth else "")
    figures = {
        "estimate": plots.estimate(title, model, outcome.example),
        "rmse": plots.errors(title, model, outcome.curves),
        "consistency": plots.consistency(title, outcome.curves, outcome.counts),
        "network": draw_network(outcome.filter) if isinstance(outcome.filter, Network) else None,
    }
    with board.fresh_writer(folder) as writer:
        headline = {name: values[name] for name in _HEADLINE if values.get(name) is not None}
        board.add_result(writer, _hyperparameters(cfg, hydra, outcome), headline)
        board.add_curves(writer, outcome.curves, plots.rmse_units(model))
        for name, figure in figures.items():
            (folder / f"{name}.png").unlink(missing_ok=True)
            if figure is not None:
                canvas.publish(figure, writer, name, folder / f"{name}.png")
    with write_atomically(folder / "metrics.json") as temporary:
        text = json.dumps({"format_version": FORMAT_VERSION} | values, indent=2, allow_nan=False)
        temporary.write_text(text + "\n", encoding="utf-8")

    if hydra.mode == RunMode.MULTIRUN:
        print(f"{folder.name}: {terminal.number(values['seconds'])} s", flush=True)
    else:
        print(f"{title}: {counted(int(values['runs'] or 0), 'run')} of {values['steps']:,} steps")
        for name in headline:
            print(f"  {name:<16}{terminal.number(values[name])}{_remark(name, values)}")
        print(f"Results are in {folder}")


def _finite(name: str, value: float | None) -> float | None:
    if value is None or math.isfinite(value):
        return value
    terminal.complain("warning", f"{name} overflowed, and is written as null")
    return None


def _remark(name: str, values: Mapping[str, Any]) -> str:
    if name == "divergence":
        failed = f"; {values['failed_runs']} failed" if values["failed_runs"] else ""
        return f"  (95%: {values['divergence_low']:.3g} to {values['divergence_high']:.3g}{failed})"
    if name == "nees" and values["nees_infinite"]:
        return f"  (and infinite at {100 * values['nees_infinite']:.2g}% of the steps)"
    return ""


def _hyperparameters(cfg: DictConfig, hydra: DictConfig, outcome: Outcome) -> dict[str, Any]:
    given = {
        key: arguments.as_number(value)
        for key, value in arguments.job_settings(hydra).items()
        if key != "launcher"
    }
    return given | {
        "model": hydra.runtime.choices.model,
        "filter": hydra.runtime.choices.filter,
        "filter.num_particles": getattr(outcome.filter, "num_particles", 0),
        "data.runs": outcome.values["runs"],
        "seed": cfg.seed,
    }
