"""What a sweep notes about each job, in order to resume and to summarise."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from torchmbf.app.config.inputs import input_files, users_sources

_FILE = ".job.json"


@dataclass
class Record:
    """One job of a sweep.

    Attributes:
        launch: Tells this command's jobs from those that an earlier one left in the folder.
        number: The job's place in the sweep.
        settings: The swept keys and their values.
        fingerprint: A digest of everything that the result depends on.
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
    paths = [*input_files(cfg), *users_sources(cfg)]
    files = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    text = repr((OmegaConf.to_container(cfg, resolve=True), version("torchmbf"), files))
    return hashlib.sha256(text.encode()).hexdigest()
