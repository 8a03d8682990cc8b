"""Whether `device=auto` takes a GPU. The times are estimates, which `make gpu-check` tests."""

from typing import NamedTuple

import torch

from torchmbf.app.cli import terminal
from torchmbf.app.cli.arguments import parallel_job_number

# In seconds: starting CUDA, and building and checking the kernels.
_START = 5.0
# A step in torch on a CPU, and the launches of one on a GPU.
_DISPATCH, _LAUNCHES = 1e-3, 3e-3
# A fused step on a GPU: its barriers, and one particle on one of a block's threads.
_BARRIERS, _PARTICLE, _BLOCK = 2e-5, 1e-6, 256
# On one core: a point of a fused step, one in torch, and each of the model's numbers for a point.
_FUSED_POINT, _POINT_IN_TORCH, _WEIGHT = 1e-8, 1e-7, 1e-10
# A busy GPU does the work of so many cores.
_CORES = 200


class Job(NamedTuple):
    """The runs that are filtered at once, and the steps that they take in the whole job."""

    runs: int
    steps: int
    points: int
    states: int
    weights: int
    may_fuse: bool = True


def seconds(job: Job, threads: int) -> tuple[float, float]:
    """About how long the filtering takes on the CPU, and on a GPU that has been started."""
    # A covariance's arithmetic, in points. One thread does it.
    matrices = min(job.states, 100) ** 3 / 16
    each = (_FUSED_POINT if job.may_fuse else _POINT_IN_TORCH) + _WEIGHT * job.weights
    work = job.runs * (job.points + matrices) * each
    cpu = work / threads + _DISPATCH * (not job.may_fuse)
    fused = _BARRIERS + (job.points / _BLOCK + matrices) * each / _FUSED_POINT * _PARTICLE
    gpu = work / _CORES + (min(fused, _LAUNCHES) if job.may_fuse else _LAUNCHES)
    return job.steps * cpu, job.steps * gpu


def is_faster_on_a_gpu(job: Job) -> bool:
    """Whether the time saved should exceed that of starting."""
    cpu, gpu = seconds(job, torch.get_num_threads())
    return gpu + _START < cpu


def working_gpu() -> torch.device | None:
    """A GPU that torch can run on. Jobs that a launcher runs side by side take them in turn."""
    count = torch.cuda.device_count()
    for turn in range(count):
        device = torch.device("cuda", (parallel_job_number() + turn) % count)
        if (fault := fault_of(device)) is None:
            return device
        terminal.complain("note", f"torch cannot run on {device} ({fault})")
    return None


def fault_of(device: torch.device) -> str | None:
    """Why torch cannot compute there. `torch.cuda.is_available()` only counts the devices."""
    try:
        (torch.ones(2, device=device) * 2).sum().item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None
