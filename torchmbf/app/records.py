"""What a sweep notes about each job, in order to resume and to summarise."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchmbf.app.arguments import module_folders

_FILE = ".job.json"
_FILE_KEYS = ("checkpoint", "data.path", "model.sensors", "model.height_map")


@dataclass
class Record:
    """One job of a sweep.

    Attributes:
        launch: Tells this command's jobs from those that an earlier one left in the folder.
        number: The job's place in the sweep.
        settings: The swept keys and their values.
        fingerprint: Of all that the result depends on.
        error: Why there is no result; `None` once there is one.
    """

    launch: str
    number: int
    settings: dict[str, str]
    fingerprint: str = ""
    error: str | None = "it was stopped before it finished"

    @classmethod
    def load(cls, folder: Path) -> "Record | None":
        """The record in `folder`, if there is a readable one."""
        try:
            return cls(**json.loads((folder / _FILE).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return None

    def save(self, folder: Path) -> None:
        """Write the record, whole or not at all."""
        temporary = folder / f"{_FILE}.{os.getpid()}"
        temporary.write_text(json.dumps(asdict(self)), encoding="utf-8")
        temporary.replace(folder / _FILE)

    def repeats(self, earlier: "Record | None") -> bool:
        """Whether `earlier` is this same job, and was finished."""
        return bool(earlier and earlier.error is None and earlier.fingerprint == self.fingerprint)


def find_jobs(sweep: Path, launch: str) -> list[tuple[Record, Path]]:
    """The jobs that one launch has begun, in order, each with its folder."""
    found = ((Record.load(file.parent), file.parent) for file in sweep.rglob(_FILE))
    jobs = [(record, folder) for record, folder in found if record and record.launch == launch]
    return sorted(jobs, key=lambda job: job[0].number)


def fingerprint(cfg: DictConfig) -> str:
    """A digest of the settings, the version, and the sizes and times of the user's files."""
    paths = [*input_files(cfg), *_users_sources(cfg)]
    files = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    text = repr((OmegaConf.to_container(cfg, resolve=True), version("torchmbf"), files))
    return hashlib.sha256(text.encode()).hexdigest()


def input_files(cfg: DictConfig) -> list[Path]:
    """The existing files that the config names, directly or by their folder."""
    names = _texts([OmegaConf.select(cfg, key) for key in _FILE_KEYS])
    paths = [Path(name).expanduser() for name in names]
    listed = (sorted(path.iterdir()) if path.is_dir() else [path] for path in paths)
    return [file for files in listed for file in files if file.is_file()]


def _users_sources(cfg: DictConfig) -> list[Path]:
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
