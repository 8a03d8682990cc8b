"""The model, the filter and the recordings that a config describes."""

import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import torch
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from torchmbf import data, kernels
from torchmbf.app.cli.arguments import (
    hydra_config,
    job_settings,
    module_folders,
)
from torchmbf.app.config import devices
from torchmbf.data.height_map import read_height_map
from torchmbf.data.runs.request import as_names
from torchmbf.execution.inputs import require_count
from torchmbf.filters.base import Filter
from torchmbf.metrics.precision import require_type_on
from torchmbf.models.model import Model

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
# What the choice of a device takes `auto` to mean in a fit.
_FIT = {"batch_size": 64, "epochs": 40}
_device: ContextVar[torch.device | None] = ContextVar("device", default=None)


def choose_device(cfg: DictConfig) -> torch.device:
    """The device named by `device`. `auto` is a working GPU if the job should be faster on it."""
    if (chosen := _device.get()) is not None:
        return chosen
    if cfg.device == "auto":
        wanted = torch.cuda.is_available() and _suits_a_gpu(cfg)
        return (devices.working_gpu() if wanted else None) or torch.device("cpu")
    with suppress(RuntimeError, TypeError):
        if devices.fault_of(device := torch.device(cfg.device)) is None:
            return device
    raise ValueError(
        f"device={cfg.device} is not available here; use auto, cpu or a GPU such as cuda:0"
    )


def _suits_a_gpu(cfg: DictConfig) -> bool:
    """The job is set up on the CPU to learn its size. It gives its warnings when it runs."""
    if cfg.task not in ("evaluate", "fit", "validate"):
        return False
    if cfg.task != "evaluate" and cfg.fit.devices != 1:
        return True
    with _on(torch.device("cpu")), torch.random.fork_rng([]), catch_warnings(action="ignore"):
        model = build_model(cfg, load=False)
        points = build_filter(cfg, model).num_points
        recorded = is_table(cfg) and read_recordings(cfg, model).observations.shape[:2]
        runs, steps = recorded or simulation_size(cfg, model)
    if cfg.task == "fit":
        batch, epochs = (
            cfg.fit[key] if isinstance(cfg.fit[key], int) else usual for key, usual in _FIT.items()
        )
        at_once = max(1, min(runs, batch))
        # A pass with gradients is as long as about three without.
        runs, steps = at_once, 3 * epochs * steps * runs // at_once
    weights = sum(parameter.numel() for parameter in model.parameters())
    may_fuse = _compiling(cfg) or (_compiling(cfg) is None and os.getenv("TORCHMBF_FUSE") != "0")
    job = devices.Job(runs, steps, points, model.state_size, weights, may_fuse)
    return devices.is_faster_on_a_gpu(job)


@contextmanager
def _on(device: torch.device) -> Iterator[None]:
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


@contextmanager
def job_context(cfg: DictConfig) -> Iterator[None]:
    """Make the user's modules importable and choose the device. Restore the path and the seeds."""
    added = [name for name in dict.fromkeys(map(str, module_folders())) if name not in sys.path]
    sys.path += added
    try:
        device = choose_device(cfg)
        gpus = [device] if device.type == "cuda" else []
        fusing = kernels.planning(allowed=_compiling(cfg) is not False)
        with _on(device), fusing, torch.random.fork_rng(gpus, device_type="cuda"):
            for gpu in gpus:
                with torch.cuda.device(gpu):
                    torch.cuda.manual_seed(require_count("seed", cfg.seed, least=0))
            yield
    finally:
        sys.path[:] = [name for name in sys.path if name not in added]


def build_model(cfg: DictConfig, *, load: bool = True) -> Model:
    """The model in the config's type and on its device, with `checkpoint` loaded if `load`."""
    if cfg.dtype not in _DTYPES:
        raise ValueError(f"dtype must be float32 or float64; got {cfg.dtype!r}")
    device = choose_device(cfg)
    require_type_on(device, _DTYPES[cfg.dtype], "use dtype=float32 or device=cpu")
    torch.default_generator.manual_seed(require_count("seed", cfg.seed, least=0))
    # Built in its own type, a float64 model's constants are never rounded to float32.
    with _default_dtype(_DTYPES[cfg.dtype]):
        make = _constructor(cfg, "model", optional="valid_range")
        _read_named_files(make)
        if cfg.data.get("slots") and make.keywords.get("slots", 0) is None:
            make.keywords["slots"] = _slots_needed(cfg)
        model = make()
    if not isinstance(model, Model):
        raise TypeError(f"model._target_ must make a torchmbf.Model, not {type(model).__name__}")
    model.to(device, _DTYPES[cfg.dtype])
    if load and cfg.checkpoint is not None:
        from torchmbf.training.checkpoints import read_file, restore

        path = Path(cfg.checkpoint).expanduser()
        restore(path, read_file(path)["model"], model)
    return model


def build_filter(cfg: DictConfig, model: Model) -> Filter:
    """The filter for `model`, with its outlier rule, and compiled if `compile` is true."""
    make = _constructor(cfg, "filter", optional="num_particles")
    if cfg.get("outliers"):
        _add_outlier_rule(cfg, make)
    built = make(model)
    if not isinstance(built, Filter):
        raise TypeError(f"filter._target_ must make a torchmbf.Filter, not {type(built).__name__}")
    if cfg.checkpoint is not None:
        _add_stored_settings(Path(cfg.checkpoint).expanduser(), built)
    return built.compile() if _compiling(cfg) is True else built


def is_table(cfg: DictConfig) -> bool:
    """Whether the data are recorded, and not simulated."""
    return "path" in cfg.data


def read_recordings(cfg: DictConfig, model: Model) -> "data.Recordings":
    """The tables named by `data.path`. The caller shows their `notes`."""
    if model.reads_degrees:
        return read_track(cfg, model).recordings
    paths, options, start = _data_options(cfg)
    options |= {"observation_names": model.observation_names, "state_names": model.state_names}
    if "control_path" in options:
        options["state_angles"] = model.state_angles
    tables = _reader(options)(paths, observation_size=model.observation_size, **options)
    if start is None:
        return tables
    shared = {key: options.get(key) for key in ("run_column", "decimal", "encoding")}
    return data.read_starts(start, tables, model, **shared)


def read_track(cfg: DictConfig, model: Any) -> "data.Track":
    """The tracks in degrees that `data.path` names."""
    paths, options, start = _data_options(cfg)
    taken = inspect.signature(data.read_track).parameters
    for key, value in (options | {"start": start}).items():
        if value and key not in taken:
            raise ValueError(f"data.{key} does not apply to a track in degrees; drop it")
    return data.read_track(paths, model, **{k: x for k, x in options.items() if k in taken})


def simulation_size(cfg: DictConfig, model: Model) -> tuple[int, int]:
    """The number of runs to simulate, and their number of steps."""
    steps = model.steps if cfg.data.steps is None else cfg.data.steps
    return require_count("data.runs", cfg.data.runs), require_count("data.steps", steps)


def flag(cfg: DictConfig, key: str) -> bool:
    """A setting that must be true or false: a word such as `no` would otherwise count as true."""
    if key == "smooth" and cfg.smooth == "auto":
        return bool(cfg.task == "evaluate")
    if cfg[key] not in (True, False):
        raise ValueError(f"{key} must be true or false; got {cfg[key]!r}")
    return bool(cfg[key])


def _data_options(cfg: DictConfig) -> tuple[Any, dict[str, Any], Any]:
    """The paths, the options of their reader, and the source of the runs' starts."""

    def as_text(path: Any) -> Any:
        return [str(name) for name in path] if isinstance(path, list) else str(path)

    options: Any = OmegaConf.to_container(cfg.data, resolve=True, throw_on_missing=True)
    start = options.pop("start", None)
    return as_text(options.pop("path")), options, None if start is None else as_text(start)


def _reader(options: dict[str, Any]) -> Callable[..., "data.Recordings"]:
    return data.read_merged if "control_path" in options else data.read_tables


def _slots_needed(cfg: DictConfig) -> int:
    """The most rows at one time, for a model that leaves its number of slots to the data."""
    paths, options, _ = _data_options(cfg)
    options.pop("truth_path", None)
    size = _reader(options)(paths, observation_size=None, **options).observations.shape[2]
    return size // max(len(as_names(options["value_column"])), 1)


def _add_outlier_rule(cfg: DictConfig, make: partial[Any]) -> None:
    if not isinstance(cfg.outliers, DictConfig) or "_target_" not in cfg.outliers:
        raise ValueError("choose a rule with outliers=gate, outliers=huber or outliers=student_t")
    if make.keywords.get("outliers") is not None:
        raise ValueError("filter.outliers and the group outliers both give a rule; drop one")
    parameters = inspect.signature(make.func).parameters
    if "outliers" not in parameters and all(p.kind != p.VAR_KEYWORD for p in parameters.values()):
        raise ValueError(
            f"{cfg.filter._target_} takes no argument `outliers`; add one and pass it on to "
            "Filter.__init__, or use outliers=none"
        )
    make.keywords["outliers"] = _constructor(cfg, "outliers")()


def _add_stored_settings(path: Path, filter: Filter) -> None:
    """The filter's own values, and the outlier rule unless the command says `outliers=none`."""
    from torchmbf.training.checkpoints import read_file
    from torchmbf.training.filter_values import adopt_values, stored_values
    from torchmbf.training.outlier_rules import adopt_rule, stored_rule

    checkpoint = read_file(path)
    adopt_values(stored_values(path, checkpoint, filter), filter)
    rule = stored_rule(path, checkpoint)
    if rule is not None and job_settings(hydra_config()).get("outliers") != "none":
        adopt_rule(path, rule, filter)


def _compiling(cfg: DictConfig) -> bool | None:
    if cfg.compile not in (True, False, "auto"):
        raise ValueError(f"compile must be auto, true or false; got {cfg.compile!r}")
    return None if cfg.compile == "auto" else bool(cfg.compile)


def _constructor(cfg: DictConfig, group: str, optional: str = "") -> partial[Any]:
    """A group's target with its arguments bound. `optional` is left out if it is not taken."""
    if "_target_" not in cfg[group]:
        raise ValueError(f"the {group}'s YAML file needs a line `_target_: module.Class`")
    parameters = inspect.signature(get_object(cfg[group]._target_)).parameters
    make = instantiate(cfg[group], _partial_=True, _convert_="all")
    if optional not in parameters:
        make.keywords.pop(optional, None)
    for name, value in make.keywords.items():
        default = parameters[name].default if name in parameters else None
        if isinstance(default, int | float) and isinstance(value, str):
            kind = "true or false" if isinstance(default, bool) else "a number"
            raise ValueError(f"{group}.{name} must be {kind}; got {value!r}")
    return make


def _read_named_files(make: partial[Any]) -> None:
    """Put a file's content in place of its name. It bypasses the config, so is never evaluated."""
    arguments = make.keywords
    for key, content in getattr(make.func, "file_arguments", {}).items():
        given = arguments.get(key)
        if content == "places" and isinstance(given, str | dict):
            options: dict[str, Any] = given if isinstance(given, dict) else {"path": given}
            names, arguments[key] = data.read_sensors(**options)
            arguments["names"] = arguments.get("names") or names
        elif content == "heights" and isinstance(given, str):
            arguments[key] = read_height_map(Path(given).expanduser())


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
