"""What the command line says beyond the config: swept keys, overrides and the user's folders."""

import math
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf


def hydra_config() -> DictConfig:
    """Hydra's own settings for the running job."""
    hydra = HydraConfig.get()
    assert isinstance(hydra, DictConfig)
    return hydra


def swept_keys(command_line: Sequence[str]) -> tuple[str, ...]:
    """The keys that are given several values."""
    overrides = filter(None, map(_parse, command_line))
    return tuple(override.key_or_group for override in overrides if override.is_sweep_override())


def with_task_defaults(command_line: Sequence[str]) -> list[str]:
    """Add the choices of `task=track` for the groups that the command leaves open.

    A task is a key and not a group, so Hydra cannot make other defaults depend on it.
    """
    if "task=track" not in command_line:
        return list(command_line)
    given = {override.key_or_group for override in filter(None, map(_parse, command_line))}
    defaults = {"model": "points", "filter": "ekf"}
    if "data.path" in given and "model=boxes" not in command_line:
        defaults["data"] = "detections"
    added = [f"{group}={choice}" for group, choice in defaults.items() if group not in given]
    place = command_line.index("task=track")
    return [*command_line[:place], *added, *command_line[place:]]


def defer_to_jobs(command_line: Sequence[str]) -> list[str]:
    """Turn a sweep's fixed settings of the model and the filter into sweeps of one value.

    Hydra checks a fixed setting against the default option of a swept group, and would refuse
    `-m filter=dbf,sdbf filter.iterations=2` because the default filter has no iterations.
    """
    groups = set(swept_keys(command_line))
    if any(word.startswith("experiment=") for word in command_line):
        groups |= {"filter", "scenario"}
    if "scenario" in groups:
        groups.add("model")
    if not {"-m", "--multirun"} & set(command_line):
        return list(command_line)

    def deferred(word: str) -> str:
        override = _parse(word)
        if override is None or override.is_sweep_override() or override.is_delete():
            return word
        group, _, key = override.key_or_group.partition(".")
        if not key or group not in groups:
            return word
        return f"{override.get_key_element()}=choice({override.get_value_element_as_str()})"

    return [deferred(word) for word in command_line]


def module_folders() -> list[Path]:
    """Where a `_target_` of the user's may lie: the working folder, and beside `--config-dir`."""
    folders = [Path.cwd()]
    for source in HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else ():
        if source.schema == "file":
            root = Path(source.path)
            folders += [root, root / "model", root / "filter", root.parent]
    return folders


def parallel_job_number() -> int:
    """The job's number in a sweep whose launcher runs jobs side by side; otherwise 0."""
    hydra: Any = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra is None or hydra.runtime.choices["hydra/launcher"] == "basic":
        return 0
    return OmegaConf.select(hydra, "job.num", default=0)


def pastable(key: str, path: Path | str) -> str:
    """The override `key=path`, quoted where Hydra or the shell needs it."""
    text = str(path)
    if not re.fullmatch(r"[\w./+-]+", text, flags=re.ASCII):
        text = QuotedString(text.replace("${", "\\${"), Quote.double).with_quotes()
    return shlex.quote(f"{key}={text}")


def job_settings(hydra: DictConfig, swept: Sequence[str] | None = None) -> dict[str, str]:
    """A job's overrides as text: all, or those in which it differs from the rest of its sweep."""
    raw: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    settings = {key: value for key, _, value in (word.lstrip("+~").partition("=") for word in raw)}
    if swept is None:
        return settings
    varied = {*swept, *(key.lstrip("+") for key in hydra.sweeper.get("params") or ())}
    return {key: value for key, value in settings.items() if key in varied}


def abridged(setting: str) -> str:
    """A setting without its folders, if it is a path."""
    return Path(setting).name or setting


def as_number(setting: str) -> float | str:
    """A setting as a number where it is a finite one, so that it sorts and plots as such."""
    try:
        return float(setting) if math.isfinite(float(setting)) else setting
    except ValueError:
        return setting


def _parse(word: str) -> Override | None:
    if word.startswith("-") or "=" not in word:
        return None
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException:  # Hydra reports it when it reads the command line itself.
        return None
