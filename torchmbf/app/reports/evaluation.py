"""What one evaluation leaves behind: `metrics.json`, pictures, events and a few printed lines."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.types import RunMode
from omegaconf import DictConfig
from torch import Tensor

from torchmbf.app import marks
from torchmbf.app.cli import arguments, terminal
from torchmbf.app.config.inputs import input_files
from torchmbf.app.evaluation.outliers import describe_counts
from torchmbf.app.graph import draw_network, has_graph
from torchmbf.app.plots import canvas, curves, estimates
from torchmbf.app.plots.units import rmse_units, with_unit
from torchmbf.app.reports import board, metrics_file
from torchmbf.data import DataError
from torchmbf.data.errors import counted
from torchmbf.filters.base import Filter

if TYPE_CHECKING:
    from torchmbf.data import Track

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
    "omat",
    "rmse_linear",
    "rmse_nonlinear",
    "nees",
    "nis",
    "coverage",
    "divergence",
    "targets_lost",
    "lost_track",
    "restarts",
    "ess",
    "particle_share",
    "log_likelihood",
    "seconds",
    "flops",
)


class Outcome(NamedTuple):
    """An evaluation's numbers, its curves `[T]`, and the terms that each curve averages."""

    filter: Filter
    engine: str
    values: Mapping[str, float | None]
    curves: Mapping[str, Tensor]
    counts: Mapping[str, Tensor]
    example: estimates.Example
    track: "Track | None" = None


def require_outputs_apart(cfg: DictConfig, folder: Path) -> None:
    """Refuse, before any work, a folder in which an output would replace an input."""
    names = _OUTPUTS if cfg.get("forecast") is None else (*_OUTPUTS, "forecast.csv")
    outputs = [folder / name for name in names if (folder / name).exists()]
    for file in input_files(cfg):
        if any(map(file.samefile, outputs)):
            raise DataError(f"{file} is an input and would be replaced; change hydra.run.dir")


def write(cfg: DictConfig, folder: Path, outcome: Outcome) -> None:
    """Write the events, the pictures and `metrics.json`, and print the main numbers."""
    values = {name: _finite(name, value) for name, value in outcome.values.items()}
    hydra, filter = arguments.hydra_config(), outcome.filter
    choices, model = hydra.runtime.choices, filter.model
    title = f"{choices.filter} on {choices.model}" + (", smoothed" if cfg.smooth else "")
    pictures: dict[str, canvas.Charts] = {
        "estimate": _estimate_charts(title, outcome),
        "rmse": curves.errors(title, model, outcome.curves),
        "consistency": curves.consistency(title, outcome.curves, outcome.counts),
        "network": [("network", draw_network(filter))] if has_graph(filter) else [],  # type: ignore[arg-type]
    }
    headline = {name: values[name] for name in _HEADLINE if values.get(name) is not None}
    units = rmse_units(model)
    with board.fresh_writer(folder) as writer:
        board.add_result(
            writer, _hyperparameters(cfg, hydra, outcome), marks.tagged(headline, values)
        )
        board.add_curves(writer, {_tag(name, units): x for name, x in outcome.curves.items()})
        for name, charts in pictures.items():
            (folder / f"{name}.png").unlink(missing_ok=True)
            canvas.publish(charts, writer, name, folder / f"{name}.png")
    metrics_file.write(folder, values)

    if hydra.mode == RunMode.MULTIRUN:
        print(
            f"{folder.name}: {terminal.number(values['seconds'])} s, {outcome.engine}", flush=True
        )
    else:
        print(f"{title}: {counted(int(values['runs'] or 0), 'run')} of {values['steps']:,} steps")
        for name in headline:
            print(f"  {name:<16}{terminal.number(values[name])}{_remark(name, values)}")
        if "readings" in values:
            print(f"  {'outliers':<16}{describe_counts(values)}")
        print(f"  {'engine':<16}{outcome.engine}")
        print(f"Results are in {folder}")


def _estimate_charts(title: str, outcome: Outcome) -> canvas.Charts:
    if outcome.track is None:
        return estimates.charts(title, outcome.filter.model, outcome.example)
    from torchmbf.app.plots import tracks  # It loads pyproj.

    return tracks.charts(title, outcome.track, outcome.example)


def _tag(curve: str, units: Mapping[str, str]) -> str:
    # A slash in the unit would open another group of cards.
    unit = units.get(curve.removesuffix("_bound"), "").replace("/", " per ")
    return with_unit(f"step/{curve}", unit)


def _finite(name: str, value: float | None) -> float | None:
    if value is None or math.isfinite(value):
        return value
    terminal.complain("warning", f"{name} overflowed, and is written as null")
    return None


def _remark(name: str, values: Mapping[str, Any]) -> str:
    if name == "divergence":
        failed = f"; {values['failed_runs']} failed" if values["failed_runs"] else ""
        return f"  (95%: {values['divergence_low']:.3g} to {values['divergence_high']:.3g}{failed})"
    if name == "lost_track" and values["lost_track_steps"]:
        return f"  (at the end; flagged at {100 * values['lost_track_steps']:.3g}% of the steps)"
    if name == "log_likelihood" and not marks.is_comparable(values):
        return f"  ({marks.NOT_COMPARABLE})"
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
