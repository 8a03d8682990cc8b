"""The user's files that a config names."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchmbf.app.cli.arguments import module_folders

_FILE_KEYS = (
    "checkpoint",
    "data.path",
    "data.control_path",
    "data.truth_path",
    "data.start",
    "model.sensors",
    "model.landmarks",
    "model.height_map",
)


def input_files(cfg: DictConfig) -> list[Path]:
    """The existing files that the config names, directly or by their folder."""
    names = _texts([OmegaConf.select(cfg, key) for key in _FILE_KEYS])
    paths = [Path(name).expanduser() for name in names]
    paths += [path / part for path in paths for part in ("det", "gt")]  # As MOTChallenge has them.
    listed = (sorted(path.iterdir()) if path.is_dir() else [path] for path in paths)
    return [file for files in listed for file in files if file.is_file()]


def users_sources(cfg: DictConfig) -> list[Path]:
    """The files of the user's own model and filter classes."""
    targets = (str(cfg[group].get("_target_", "")) for group in ("model", "filter"))
    modules = [target.rpartition(".")[0].replace(".", "/") for target in targets]
    files = (folder / f"{module}.py" for module in modules for folder in module_folders())
    return [file for file in files if file.is_file()]


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, DictConfig):
        yield from _texts(value.get("path"))
    elif isinstance(value, list) or OmegaConf.is_list(value):
        for item in value:
            yield from _texts(item)
