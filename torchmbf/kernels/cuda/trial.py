"""Trying the kernels in a child process before a machine first uses them unasked.

After a fault in a kernel, no CUDA call of its process works any more, torch's included.
"""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import torch

from torchmbf.kernels.cuda.kernel import Gpu
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.native import cache as disk

COMMAND = (sys.executable, "-m", "torchmbf.kernels.gpu_trial")
# The child's status if torch itself cannot use the device, as when another process has it alone.
BUSY = 75
_SECONDS, _KILLED = 300, -9


def require_passed(gpu: Gpu) -> None:
    """Refuse a GPU on which the trial fails. The answer is kept in the cache."""
    if reason := _objection(gpu):
        raise NotFusableError(reason)


@cache
def _objection(gpu: Gpu) -> str | None:
    versions = (gpu.context.version, gpu.compiler.version, torch.__version__)
    key = disk.key(torch.cuda.get_device_name(gpu.device), gpu.architecture, versions)

    def build(folder: Path) -> Path:
        (path := folder / "answer.trial").write_text(_try(gpu.device), encoding="utf-8")
        return path

    try:
        path = disk.fetch(key, build)
        fault = path.read_text(encoding="utf-8")
    except (NotFusableError, OSError) as error:
        return f"the kernels could not be tried on this GPU ({error})"
    return fault and f"the kernels failed their trial on this GPU ({fault}; delete {path} to retry)"


def _try(device: torch.device) -> str:
    """What went wrong, if anything. What says nothing about the kernels is raised, and not kept."""
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        done = subprocess.run(
            [*COMMAND, str(device)],
            env=settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"it did not end within {_SECONDS} s"
    said = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
    fault = ": ".join([f"status {done.returncode}", *said])[:300]
    if done.returncode in (BUSY, _KILLED):
        raise NotFusableError(fault)
    return fault if done.returncode else ""
