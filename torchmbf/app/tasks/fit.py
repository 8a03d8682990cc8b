"""The tasks `fit` and `validate`, which run through Lightning."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.types import RunMode
from lightning.pytorch import Callback, Trainer
from omegaconf import DictConfig, OmegaConf

from torchmbf import kernels, training
from torchmbf.app import marks
from torchmbf.app.cli import arguments, terminal
from torchmbf.app.config import build, variants
from torchmbf.app.evaluation import outliers, simulation, sizing
from torchmbf.app.reports import board, metrics_file
from torchmbf.data import Recordings
from torchmbf.data.batch import Batch, fields_of, join_runs
from torchmbf.data.errors import counted, listed
from torchmbf.data.memory import require_memory
from torchmbf.execution.inputs import require_count
from torchmbf.filters.base import Filter
from torchmbf.models.model import Model
from torchmbf.training import defaults
from torchmbf.training.choices import choose_learned, start_from
from torchmbf.training.filter_values import learned_by_filter
from torchmbf.training.trainer import is_first_process
from torchmbf.training.values import named_entries

_HEADLINE = ("loss", "rmse_position", "rmse", "mean_error", "log_likelihood", "seconds")
_AUTO = {
    "learning_rate": defaults.LEARNING_RATE,
    "epochs": defaults.EPOCHS,
    "patience": defaults.PATIENCE,
    "batch_size": defaults.BATCH_SIZE,
    "truncate": defaults.TRUNCATE,
    "clip": defaults.CLIP,
}


def run(cfg: DictConfig, output_dir: Path) -> None:
    """Fit the model, print the fitted values, and write checkpoints and metrics."""
    settings = _settings(cfg)
    model, runs = _model_and_runs(cfg)
    start_from(model, settings["start"])
    filter = build.build_filter(cfg, model)
    choose_learned(filter, settings["learn"], settings["freeze"])
    data = training.FilterData(
        runs, seed=cfg.seed, **_pick(settings, "validation", "batch_size", "window")
    )
    module = training.FilterModule(
        filter,
        seed=cfg.seed,
        **_pick(settings, "loss", "learning_rate", "truncate"),
    )
    options = _pick(settings, "epochs", "patience", "clip", "resume", "devices", "optimizer")
    data._arrange(module)  # noqa: SLF001 (not for users)
    _require_room(cfg, filter, data)
    if not data.held_out:
        _note("no run is held out (see fit.validation), so the figures are of the training runs")
    elif isinstance(runs, Recordings):
        _note(f"held out for validation: {listed([runs.run_names[i] for i in data.held_out])}")

    test = _test_runs(cfg, model)
    before = {} if test is None else _test_scores(module, test, "test_start")
    start = named_entries(model, model.learned() | learned_by_filter(filter))
    began = time.perf_counter()
    options |= {"output_dir": output_dir, "callbacks": [_Progress()]}
    with _naming_exhaustion(filter):
        result = training.fit(module, data, **options)
    if not is_first_process():
        return
    marked = _announce_engine(filter)
    fitted = named_entries(model, result.values)
    metrics = result.history[result.best_epoch] | {
        "seconds": time.perf_counter() - began,
        "held_out_runs": len(data.held_out),
        "epochs": len(result.history) - 1,
        "best_epoch": result.best_epoch,
        "failed_training_runs": result.failed_runs,
        "skipped_steps": result.skipped_steps,
    }
    errors = named_entries(model, result.standard_errors or {})
    _print_values(result, start, fitted, errors)
    parameters = {f"parameters/{name}": x for name, x in fitted.items()}
    parameters |= {f"standard_errors/{name}": x for name, x in errors.items()}
    parameters["converged"] = math.nan if result.converged is None else int(result.converged)
    metrics |= _count_outliers(cfg, module.filter, runs)
    if test is not None:
        after = _test_scores(module, test, "test")
        _print_test(before, after)
        parameters |= before | after
    _report(cfg, output_dir, metrics, parameters | marked, result.history)
    print(f"to use these values, add {arguments.pastable('checkpoint', output_dir / 'best.ckpt')}")


def validate(cfg: DictConfig, output_dir: Path) -> None:
    """Score the filter on all the runs, divided among `fit.devices`."""
    settings = _settings(cfg)
    model, runs = _model_and_runs(cfg)
    data = training.FilterData(runs, validation=0, **_pick(settings, "batch_size"))
    filter = build.build_filter(cfg, model)
    module = training.FilterModule(filter, loss=settings["loss"], seed=cfg.seed)
    began = time.perf_counter()
    with _naming_exhaustion(filter):
        metrics = training.validate(
            module, data, output_dir=output_dir, devices=settings["devices"]
        )
    if metrics["failed_runs"] == metrics["runs"]:
        raise ValueError("every run failed")
    if is_first_process():
        metrics = metrics | {"seconds": time.perf_counter() - began}
        marked = _announce_engine(filter)
        _report(cfg, output_dir, metrics | _count_outliers(cfg, filter, runs), marked, [])


def _announce_engine(filter: Filter) -> dict[str, int]:
    """Print how and where the filter has just run, and give the entries for `metrics.json`."""
    print(f"engine: {marks.describe_engine(filter, [filter.last_engine])}")
    return marks.entries(filter, [filter.last_engine])


def _require_room(cfg: DictConfig, filter: Filter, data: training.FilterData) -> None:
    runs, steps = data._largest_batch()  # noqa: SLF001 (not for users)
    device = filter.model.initial_mean.device
    fused = filter.is_compiled or (cfg.compile == "auto" and kernels.has_target(device))
    sizing.require_room_to_fit(filter, -(-runs // cfg.fit.devices), steps, fused)


@contextmanager
def _naming_exhaustion(filter: Filter) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not sizing.is_exhaustion(error):
            raise
        raise ValueError(f"memory ran out; {sizing.advice_for_a_fit(filter)}") from error


def _print_values(
    result: training.FitResult,
    start: Mapping[str, float],
    fitted: Mapping[str, float],
    errors: Mapping[str, float],
) -> None:
    rows = [
        {
            "parameter": name,
            "start": start[name],
            "fitted": value,
            "standard error": float(f"{errors[name]:.2g}") if errors else None,
            "remark": "not determined" if name in result.undetermined else None,
        }
        for name, value in fitted.items()
        if start[name] or value or errors.get(name)  # Not a matrix's fixed zeros.
    ]
    verdict = {True: "converged", False: "not converged", None: "convergence not tested"}
    method = "BFGS" if result.optimizer == "bfgs" else "Adam"
    print(f"{method}, {counted(len(result.history) - 1, 'epoch')}: {verdict[result.converged]}")
    if result.why_no_standard_errors:
        print(f"no standard errors: {result.why_no_standard_errors}")
    columns = ["parameter", "start", "fitted", "standard error", "remark"]
    print(terminal.table(rows, columns), end="\n\n")


class _Progress(Callback):
    """One line for the start and for each epoch."""

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            epoch = 0 if trainer.sanity_checking else trainer.current_epoch + 1
            wanted = ("loss", "rmse_position", "rmse", "mean_error")
            names = [name for name in wanted if name in module.metrics]
            names += ["failed_runs"] if module.metrics["failed_runs"] else []
            shown = "  ".join(f"{name} {terminal.number(module.metrics[name])}" for name in names)
            print(f"epoch {epoch}/{trainer.max_epochs}  {shown}", flush=True)


def _settings(cfg: DictConfig) -> dict[str, Any]:
    settings: Any = OmegaConf.to_container(cfg.fit, resolve=True, throw_on_missing=True)
    sweeping = arguments.hydra_config().mode == RunMode.MULTIRUN
    if require_count("fit.devices", settings["devices"]) > 1 and sweeping:
        # DDP starts the whole command again for each device, and so would repeat the sweep.
        raise ValueError("a sweep's jobs take one device each; spread them out with a launcher")
    if build.flag(cfg, "smooth"):
        raise ValueError(f"task={cfg.task} filters and cannot smooth; smooth with task=evaluate")
    if cfg.get("forecast") is not None:
        raise ValueError(f"task={cfg.task} writes no forecast; forecast with task=evaluate")
    return settings


def _model_and_runs(cfg: DictConfig) -> tuple[Model, Recordings | Batch]:
    model = build.build_model(cfg)
    return model, read_runs(cfg, model, to_train=cfg.task == "fit")


def read_runs(cfg: DictConfig, model: Model, *, to_train: bool) -> Recordings | Batch:
    """Simulated runs to score on are those of `task=evaluate`; those to train on are others."""
    if build.is_table(cfg):
        tables = build.read_recordings(cfg, model)
        for note in tables.notes:
            _note(note)
        return tables
    truth = variants.true_model(cfg, model)
    runs, steps = build.simulation_size(cfg, model)
    numbers = runs * steps * (model.state_size + model.observation_size)
    needed, purpose = 2 * numbers * model.initial_mean.element_size(), f"simulating {runs:,} runs"
    require_memory(needed, purpose, "lower data.runs or data.steps")
    if to_train:
        generator = torch.Generator().manual_seed(cfg.seed)
        return fields_of(truth.simulate(runs, steps, generator=generator))
    return join_runs(list(simulation.simulated(truth, runs, steps, cfg.seed)))


def _test_runs(cfg: DictConfig, model: Model) -> Recordings | Batch | None:
    if cfg.fit.get("test") is None:
        return None
    if cfg.fit.devices > 1:
        raise ValueError("fit.test takes one device; score the checkpoint with task=validate")
    changed = variants.with_changes(cfg, "data", "fit.test")
    try:
        return read_runs(changed, model, to_train=False)
    except ValueError as error:
        raise ValueError(f"fit.test: {error}") from error


def _test_scores(
    module: training.FilterModule, runs: Recordings | Batch, prefix: str
) -> dict[str, float]:
    """The validation metrics of these runs, and the mean squared error of one entry in decibels."""
    scores = training.validate(module, runs)
    if runs.states is not None and scores.get("rmse") and not module.filter.model.positions[1:]:
        known = int((~runs.states.isnan()).flatten(0, 1).any(0).sum())
        scores = scores | {"mse_db": 10 * math.log10(scores["rmse"] ** 2 / known)}
    return {f"{prefix}/{name}": x for name, x in scores.items()}


def _print_test(*stages: Mapping[str, float]) -> None:
    rows = [
        {"test runs": label} | {name.partition("/")[2]: x for name, x in scores.items()}
        for label, scores in zip(("at the start", "fitted"), stages, strict=True)
    ]
    print(terminal.table(rows, list(rows[0] | rows[1])), end="\n\n")


def _count_outliers(cfg: DictConfig, filter: Filter, runs: Recordings | Batch) -> dict[str, int]:
    """Say how many readings of all the runs the filter's rule distrusts, at the present values."""
    counts = outliers.filter_and_count(filter, fields_of(runs), cfg.seed)
    if counts:
        print(f"outliers: {outliers.describe_counts(counts)}", end="\n\n")
    return counts


def _report(
    cfg: DictConfig,
    folder: Path,
    metrics: Mapping[str, float],
    parameters: Mapping[str, float],
    history: Sequence[Mapping[str, float]],
) -> None:
    print(marks.table([{**metrics, **parameters}], list(metrics)))
    with board.fresh_writer(folder) as writer:
        headline = {name: metrics[name] for name in _HEADLINE if name in metrics}
        board.add_result(writer, _hyperparameters(cfg), marks.tagged(headline, parameters))
        by_epoch = {
            "validation loss by epoch": [epoch["loss"] for epoch in history],
            "validation RMSE by epoch": [
                board.leading_rmse(epoch) or math.nan for epoch in history
            ],
        }
        tagged = {f"{board.SECOND_GROUP}/{name}": torch.tensor(x) for name, x in by_epoch.items()}
        board.add_curves(writer, tagged)
    flat = {name: x if math.isfinite(x) else None for name, x in {**metrics, **parameters}.items()}
    metrics_file.write(folder, flat)


def _hyperparameters(cfg: DictConfig) -> dict[str, Any]:
    settings = {"task": cfg.task, "seed": cfg.seed, "fit.loss": cfg.fit.loss}
    hydra = arguments.hydra_config()
    given = {key: arguments.as_number(x) for key, x in arguments.job_settings(hydra).items()}
    return given | settings | {group: hydra.runtime.choices[group] for group in ("model", "filter")}


def _pick(settings: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    """These settings, with the library's own defaults in place of `auto`."""
    chosen = {key: settings[key] for key in keys if key in settings}
    return {key: _AUTO.get(key, x) if x == "auto" else x for key, x in chosen.items()}


def _note(message: str) -> None:
    if is_first_process():
        terminal.complain("note", message)
