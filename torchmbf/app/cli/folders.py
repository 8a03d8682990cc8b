"""The names of output folders, which are also the names of TensorBoard's runs.

TensorBoard's cards show only the first 17 or so characters of a name. So a folder begins with a
serial number, which leaves room for what tells the runs apart.
"""

import hashlib
import re
from collections.abc import Sequence
from functools import partial
from itertools import count
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from torchmbf.app.cli.arguments import abridged, job_settings

_LONGEST_NAME = 120


def register_resolvers(swept: Sequence[str]) -> None:
    """Provide the names that `hydra.run.dir`, `hydra.sweep.dir` and `hydra.sweep.subdir` use."""
    OmegaConf.register_new_resolver("torchmbf_new_folder", _NewFolder(), replace=True)
    OmegaConf.register_new_resolver("torchmbf_job_name", partial(_job_name, swept), replace=True)


class _NewFolder:
    """Names a folder such as `logs/7_ekf_agent`, with one number for the whole command."""

    def __init__(self) -> None:
        self._number: int | None = None

    def __call__(self, parent: str, *words: str | None) -> str:
        if self._number is None:
            self._number = _claim_number(Path(parent))
        shown = [word for word in words if word not in (None, "evaluate")]
        return f"{parent}/{'_'.join(map(str, [self._number, *shown]))}"


def _claim_number(parent: Path) -> int:
    """A number that no other command has, even one that starts at the same moment."""
    claims = parent / ".numbers"
    claims.mkdir(parents=True, exist_ok=True)
    heads = (path.name.partition("_")[0] for path in [*claims.iterdir(), *parent.iterdir()])
    numbers = count(max((int(head) for head in heads if head.isdecimal()), default=0) + 1)
    while True:
        number = next(numbers)
        try:
            (claims / str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        return number


def _job_name(swept: Sequence[str], *, _root_: DictConfig) -> str:
    """The folder of a sweep's job, such as `filter=dbf,seed=1`."""
    settings = job_settings(_root_.hydra, swept)
    name = ",".join(f"{key}={value}" for key, value in settings.items()) or "job"
    short = ",".join(f"{key}={abridged(value)}" for key, value in settings.items()) or "job"
    safe = re.sub(r"[^\w.,=+-]", "_", short, flags=re.ASCII)[:_LONGEST_NAME]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
