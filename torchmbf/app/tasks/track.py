"""The task `track`: objects from unlabelled detections, after a fit if values are to be learned."""

import inspect
import statistics
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.types import RunMode
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchmbf import data, metrics
from torchmbf.app.cli import arguments, terminal
from torchmbf.app.config import build, variants
from torchmbf.app.config.inputs import input_files
from torchmbf.app.plots import canvas, scenes
from torchmbf.app.reports import board, metrics_file
from torchmbf.data.atomic import write_atomically
from torchmbf.data.errors import counted, listed
from torchmbf.execution.inputs import require_count
from torchmbf.models.model import Model
from torchmbf.tracking import BoxTracker, Scene, Tracker, Tracks, objects

_SIMULATED_SIDE = 500.0
_CHECKPOINT_VERSION = 1


def run(cfg: DictConfig, folder: Path) -> None:
    """Write the tracks, their picture, `metrics.json` and events, and after a fit `best.ckpt`."""
    if cfg.get("forecast") is not None:
        raise ValueError("task=track does not forecast; drop that setting")
    settings: Any = OmegaConf.to_container(cfg.tracker, resolve=True)
    kind, cutoff = get_object(settings.pop("_target_")), settings.pop("cutoff")
    is_video, repeats = issubclass(kind, BoxTracker), require_count("repeats", cfg.repeats)
    output = folder / ("tracks.txt" if is_video else "tracks.csv")
    if output.exists() and any(map(output.samefile, input_files(cfg))):
        raise data.DataError(f"{output} is an input and would be replaced; change hydra.run.dir")
    model = build.build_model(cfg, load=False).eval()
    found = _read(cfg, model, is_video) if build.is_table(cfg) else None
    make = partial(_tracker, cfg, kind, settings, None if found is None else found.scene)
    tracker = make(model)
    if found is None:
        runs, steps = build.simulation_size(cfg, model)
        generator = torch.Generator().manual_seed(cfg.seed)
        scene = make(variants.true_model(cfg, model)).simulate(runs, steps, generator=generator)
        found = data.Detections(scene, [step * model.dt for step in range(steps)])
    if cfg.checkpoint is not None:
        _load(Path(cfg.checkpoint).expanduser(), tracker)
    like = model.initial_mean
    arrays = {name: x for name, x in vars(found.scene).items() if isinstance(x, Tensor)}
    scene = replace(found.scene, **{name: x.to(like.device) for name, x in arrays.items()})
    fitted = {} if cfg.fit.learn is None else _fit(cfg, tracker, scene, folder)

    call, seconds = tracker.smooth if build.flag(cfg, "smooth") else tracker, []
    with torch.no_grad():
        for _ in range(1 + repeats):  # The first call finds the sizes, and builds the kernel.
            start, tracks = time.perf_counter(), call(scene)
            seconds.append(time.perf_counter() - start)
    data.write_tracks(output, tracks, found.stamps, model)

    errors, scores = None, {}
    if found.annotations is not None:
        try:
            scores = metrics.hota([(found.annotations, data.mot_rows(tracks, found.stamps))])
        except ImportError as error:
            terminal.complain("note", str(error))
    if scene.truth is not None:
        errors = metrics.gospa(model, tracks, scene.truth, cutoff=cutoff).mean(0)
        scores = {"gospa": errors.mean().item()} | scores
    likelihood = tracks.log_likelihood[~tracks.failed].mean()
    values = scores | {
        "tracks": int((tracks.labels.amax((1, 2)) + 1).sum()),
        "log_likelihood": likelihood.item() if likelihood.isfinite() else None,
        "seconds": statistics.median(seconds[1:]),
    }
    _report(cfg, folder, tracker, (scene, tracks, errors), values | fitted)


def _read(cfg: DictConfig, model: Model, is_video: bool) -> "data.Detections":
    options: Any = OmegaConf.to_container(cfg.data, resolve=True, throw_on_missing=True)
    path = options.pop("path")
    if isinstance(path, list):
        raise ValueError("task=track takes one data.path; for several, sweep: -m data.path=a,b")
    read = data.read_mot if is_video else partial(data.read_detections, model=model)
    options = {key: value for key, value in options.items() if value not in (None, [], False)}
    if unknown := [
        f"data.{key}" for key in options if key not in inspect.signature(read).parameters
    ]:
        raise ValueError(f"{listed(unknown)} does not apply to these detections; drop it")
    found = read(str(path), **options)
    for note in found.notes:
        terminal.complain("note", note)
    return found


def _tracker(
    cfg: DictConfig, kind: Any, settings: dict[str, Any], scene: Scene | None, model: Model
) -> Tracker:
    """A setting that is null is left to the tracker's class, and the region to the data."""
    options = {key: value for key, value in settings.items() if value is not None}
    if issubclass(kind, BoxTracker):
        if scene is None or "region" in options:
            raise ValueError("boxes are read from data.path, and their region is data.image_size")
        options["image_size"] = [high for _, high in scene.region[:2]]
    elif "region" not in options and scene is None:
        options["region"] = [(-_SIMULATED_SIDE, _SIMULATED_SIDE)] * model.observation_size
    elif "region" not in options and scene is not None:
        points = scene.detections[scene.detections.isfinite().all(-1)]
        low, high = points.aminmax(dim=0) if len(points) else (points.sum(0),) * 2
        if not (low < high).all():
            raise ValueError("the detections span no region; set tracker.region=[[low,high],...]")
        options["region"] = torch.stack([low - (high - low) / 10, high + (high - low) / 10], 1)
    plain = OmegaConf.merge(cfg, {"checkpoint": None})
    filter = build.build_filter(plain, model)  # type: ignore[arg-type]
    tracker = kind(filter=filter, **options)
    return tracker.compile() if filter.is_compiled else tracker


def _fit(cfg: DictConfig, tracker: Tracker, scene: Scene, folder: Path) -> dict[str, float]:
    """Learn `fit.learn` from the scene, and store all the tracker's values."""
    from torchmbf import training
    from torchmbf.training.choices import start_from
    from torchmbf.training.values import named_entries, read_values

    settings: Any = OmegaConf.to_container(cfg.fit, resolve=True)
    learn, start = settings["learn"], settings["start"] or {}
    own = read_values(tracker).keys() & start
    start_from(tracker, {name: start.pop(name) for name in own})  # type: ignore[arg-type]
    start_from(tracker.model, start)
    for entry in learn if isinstance(learn, list) else [learn]:
        tracker.learn(**(entry if isinstance(entry, dict) else {str(entry): None}))
    names = ("loss", "optimizer", "epochs", "learning_rate", "truncate")
    result = training.fit(
        tracker, scene, **{k: settings[k] for k in names if settings[k] != "auto"}
    )
    stored = {"format_version": _CHECKPOINT_VERSION, "tracker": read_values(tracker)}
    with write_atomically(folder / "best.ckpt") as temporary:
        torch.save(stored, temporary)
    return {f"fitted/{k}": x for k, x in named_entries(tracker.model, result.values).items()}


def _load(path: Path, tracker: Tracker) -> None:
    from torchmbf.training.values import read_values, write_values

    try:
        values = torch.load(path, "cpu", weights_only=True)["tracker"]
        shapes = {name: x.shape for name, x in values.items()}
    except Exception as error:  # A damaged file can raise almost anything.
        cause = error.strerror if isinstance(error, OSError) else "task=track has not written it"
        raise data.DataError(f"{path}: this is no tracker's checkpoint: {cause}") from None
    if shapes != {name: x.shape for name, x in read_values(tracker).items()}:
        raise data.DataError(f"{path} is of another tracker, filter or model")
    write_values(tracker, values)


@torch.no_grad()
def _report(
    cfg: DictConfig,
    folder: Path,
    tracker: Tracker,
    outcome: tuple[Scene, Tracks, Tensor | None],
    values: dict[str, Any],
) -> None:
    (scene, tracks, errors), hydra = outcome, arguments.hydra_config()
    choices, (runs, steps) = hydra.runtime.choices, tracks.existence.shape[:2]
    title = f"{choices.filter} tracking {choices.model}" + (
        ", smoothed" if build.flag(cfg, "smooth") else ""
    )
    # Each scan is a run to the model, with its slots for points.
    times = torch.arange(steps) * tracker.model.dt if scene.times is None else scene.times
    times, index = times.to(tracks.mean)[:, None, None], tracks.labels.new_zeros(1)
    context = objects.context_of(tracker.filter, times[:, 0], (index, times, times * 0, None), None)
    places = context.measurement.mean(tracks.mean[0])
    measured = tracker._measured(scene.detections[0])  # noqa: SLF001 (not for users)
    given = {key: arguments.as_number(x) for key, x in arguments.job_settings(hydra).items()}
    with board.fresh_writer(folder) as writer:
        numbers = {name: x for name, x in values.items() if x is not None}
        board.add_result(
            writer, given | {"model": choices.model, "filter": choices.filter}, numbers
        )
        charts = scenes.charts(title, tracker.model, measured, tracks, places)
        canvas.publish(charts, writer, "tracks", folder / "tracks.png")
        if errors is not None:
            board.add_curves(writer, {"step/gospa": errors})
    engine = tracker.last_engine
    sizes = {"runs": runs, "steps": steps, "failed_runs": int(tracks.failed.sum())}
    metrics_file.write(folder, values | sizes | {"fused": int(engine == "fused")})
    if hydra.mode == RunMode.MULTIRUN:
        print(f"{folder.name}: {terminal.number(values['seconds'])} s, {engine}", flush=True)
        return
    print(f"{title}: {counted(runs, 'run')} of {steps:,} scans")
    for name, value in (values | {"engine": engine}).items():
        print(f"  {name:<15} {terminal.number(value)}")
    print(f"Results are in {folder}")
