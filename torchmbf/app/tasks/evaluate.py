"""The task `evaluate`: filter simulated or recorded runs, score the estimates, and report."""

import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchmbf import linalg as la
from torchmbf import metrics
from torchmbf.app import marks
from torchmbf.app.cli import terminal
from torchmbf.app.config import build, variants
from torchmbf.app.evaluation import simulation, sizing
from torchmbf.app.evaluation.runner import Runner
from torchmbf.app.evaluation.scores import Scores, rmse_entries
from torchmbf.app.plots.estimates import Example
from torchmbf.app.reports import evaluation as report
from torchmbf.data.batch import Batch, fields_of
from torchmbf.data.memory import require_memory
from torchmbf.execution.inputs import require_count
from torchmbf.execution.results import Result
from torchmbf.filters.base import Filter
from torchmbf.metrics.accuracy import squared_distances
from torchmbf.models.model import Model

if TYPE_CHECKING:
    from torchmbf.app.evaluation.forecasts import Forecasts
    from torchmbf.data import Recordings, Track

_BOUND_RUNS = 256


class _Data(NamedTuple):
    """The runs to filter. `held` is the memory in bytes that they take throughout the job."""

    blocks: Iterable[Batch]
    runs: int
    steps: int
    held: int
    tables: "Recordings | None" = None
    track: "Track | None" = None


@torch.no_grad()
def run(cfg: DictConfig, folder: Path, cache: dict[str, Any]) -> None:
    """Evaluate, and write `metrics.json`, pictures, events and, for tables, `estimates.csv`."""
    smooth, diagnostics = build.flag(cfg, "smooth"), build.flag(cfg, "diagnostics")
    threshold = cfg.divergence_threshold
    if not isinstance(threshold, int | float) or not threshold > 0:
        raise ValueError(f"divergence_threshold must be a positive number; got {threshold!r}")
    model = build.build_model(cfg).eval()
    filter = build.build_filter(cfg, model)
    data = _recorded(cfg, model) if build.is_table(cfg) else _simulated(cfg, model, cache)
    report.require_outputs_apart(cfg, folder)
    forecasts = _forecasts(cfg, filter, data)
    steps, held = data.steps, data.held
    if forecasts:
        steps, held = steps + cfg.forecast, held + forecasts.bytes_held
    chunk = sizing.runs_at_once(filter, model.initial_mean.device, data.runs, steps, smooth, held)

    keep = ["cov", "nis"] if diagnostics else ["cov"] if data.tables else []
    keep = [name for name in keep if name != "cov" or filter.keeps_cov]
    runner = Runner(filter, smooth, keep, cfg.seed, require_count("repeats", cfg.repeats))
    scores = Scores(model, threshold, diagnostics)
    example, estimates, first_run = None, [], 0
    sample: list[Tensor] = []
    weights: list[Tensor] = []
    for batch, result in runner.run(data.blocks, data.runs, chunk):
        scores.add(batch, result)
        if example is None or (example.mean.isnan().any() and not result.failed.all()):
            example = _example(batch, result, data.tables, first_run)
        if batch.states is not None and first_run < _BOUND_RUNS:
            sample.append(batch.states[: _BOUND_RUNS - first_run].clone())
        if forecasts:
            forecasts.add(batch, first_run)
        first_run += len(batch.observations)
        if data.tables:
            estimates.append((result.mean.cpu(), _standard_deviations(result).cpu()))
        if data.track and result.observation_weights is not None:
            weights.append(result.observation_weights.cpu())
        del result
    assert example is not None
    if data.tables and (warning := scores.flags.warning(data.tables.run_names)):
        terminal.complain("warning", warning)

    curves = scores.curves()
    if "cov" in keep and not smooth and not data.tables and not variants.is_mismatched(cfg):
        bounds, key = cache.setdefault("bounds", {}), _simulation_key(cfg)
        if key not in bounds:
            bounds[key] = _bounds(model, torch.cat(sample))
        curves |= bounds[key]
    if data.tables:
        from torchmbf.data import write_estimates
        from torchmbf.data.gps.plausibility import doubts

        mean, std = (torch.cat(parts) for parts in zip(*estimates, strict=True))
        names = model.state_names
        if data.track:
            for doubt in doubts(data.tables, mean, torch.cat(weights) if weights else None):
                terminal.complain("warning", doubt)
            (mean, std), names = data.track.in_degrees(mean, std), data.track.names
        write_estimates(folder / "estimates.csv", data.tables, mean, std, names)
    if forecasts:
        forecasts.write(folder / "forecast.csv")
    values = scores.values() | _cost(runner.seconds) | {"flops": metrics.flops(filter)}
    values |= {"runs": data.runs, "steps": data.steps} | marks.entries(filter, runner.engines)
    counts = {name: tally.counts for name, tally in scores.tallies.items()}
    engine = marks.describe_engine(filter, runner.engines)
    outcome = report.Outcome(filter, engine, values, curves, counts, example, data.track)
    report.write(cfg, folder, outcome)


def _forecasts(cfg: DictConfig, filter: Filter, data: _Data) -> "Forecasts | None":
    if cfg.get("forecast") is None:
        return None
    from torchmbf.app.evaluation.forecasts import Forecasts  # It loads polars, which is slow.

    if isinstance(cfg.forecast, bool):
        raise ValueError("forecast must be a number of steps, as in forecast=20, or null for none")
    steps = require_count("forecast", cfg.forecast)
    forecasts = Forecasts(filter, steps, cfg.seed, data.runs, data.tables, data.track)
    require_memory(forecasts.bytes_held, f"a forecast of {steps:,} steps", "lower forecast")
    return forecasts


def _recorded(cfg: DictConfig, model: Model) -> _Data:
    track = build.read_track(cfg, model) if model.reads_degrees else None
    tables = track.recordings if track else build.read_recordings(cfg, model)
    for note in tables.notes:
        terminal.complain("note", note)
    runs, steps = tables.observations.shape[:2]
    held = runs * steps * (64 * model.state_size + 64)  # The estimates, and their table.
    return _Data([fields_of(tables)], runs, steps, held, tables, track)


def _simulated(cfg: DictConfig, model: Model, cache: dict[str, Any]) -> _Data:
    runs, steps = build.simulation_size(cfg, model)
    truth = variants.true_model(cfg, model)
    block = simulation.block_size(model, runs, steps)
    numbers = block * steps * (model.state_size + model.observation_size)
    held = 3 * numbers * model.initial_mean.element_size() + 1024 * steps  # With the curves.
    blocks = simulation.simulated(truth, runs, steps, cfg.seed)
    return _Data(_reused(blocks, cfg, cache) if runs == block else blocks, runs, steps, held)


def _reused(blocks: Iterable[Batch], cfg: DictConfig, cache: dict[str, Any]) -> Iterator[Batch]:
    """The previous job's runs if it simulated the same ones, and otherwise `blocks`."""
    key = _simulation_key(cfg)
    if key not in cache.get("runs", {}):
        cache.pop("runs", None)  # Their memory is free before the new ones are made.
        cache["runs"] = {key: list(blocks)}
    yield from cache["runs"][key]


def _simulation_key(cfg: DictConfig) -> str:
    """The settings that the simulated runs depend on."""
    resolved: Any = OmegaConf.to_container(cfg, resolve=True)
    return repr([resolved[name] for name in ("model", "data", "seed", "dtype", "device")])


def _standard_deviations(result: Result) -> Tensor:
    if result.std is not None:
        return result.std
    assert result.cov is not None
    return la.diagonal(result.cov).clamp(min=0).sqrt()


def _example(batch: Batch, result: Result, tables: "Recordings | None", first_run: int) -> Example:
    """The first run that did not fail, to be drawn."""
    run = int(result.failed.int().argmin())
    steps = slice(None if batch.lengths is None else int(batch.lengths[run]))

    def of_run(values: Tensor | None) -> Tensor | None:
        return None if values is None else values[run, steps].to("cpu", copy=True)

    return Example(
        name=tables.run_names[first_run + run] if tables else f"simulated run {first_run + run}",
        mean=result.mean[run, steps].to("cpu", copy=True),
        std=None
        if result.cov is None and result.std is None
        else of_run(_standard_deviations(result)),
        states=of_run(batch.states),
        times=of_run(batch.times),
    )


def _bounds(model: Model, states: Tensor) -> dict[str, Tensor]:
    """The Cramér-Rao bound on each RMSE curve, for a model that has one."""
    try:
        bound = metrics.cramer_rao_bound(model, states)
    except ValueError as error:
        terminal.complain("note", f"no bound is drawn: {error}")
        return {}
    std = la.diagonal(bound).clamp(min=0).sqrt().cpu()
    return {
        f"{name}_bound": (squared_distances(std, entries).mean(-1) / targets).sqrt()
        for name, (entries, targets) in rmse_entries(model).items()
    }


def _cost(seconds: list[float]) -> dict[str, float | None]:
    spread = {"seconds_low": min(seconds), "seconds_high": max(seconds)} if seconds[1:] else {}
    return {"seconds": statistics.median(seconds), **spread}
