"""How many runs are filtered at once, and which requests cannot fit in memory at all."""

import torch

from torchmbf.app.cli import terminal
from torchmbf.data.memory import available_memory
from torchmbf.filters.base import Filter
from torchmbf.filters.enkf import EnKF
from torchmbf.filters.rbpf import RBPF
from torchmbf.models.equations import overrides
from torchmbf.networks.network import Network

MIB = 2**20
# On a CPU larger chunks are no faster. On a GPU they are, so a chunk takes most of its free memory.
_CPU_CHUNK = 512 * MIB
_GPU_FRACTION = 0.75
# For plots, and for the tables that some filters build a piece at a time.
_RESERVE = 192 * MIB


def runs_at_once(
    filter: Filter, device: torch.device, runs: int, steps: int, smooth: bool, held: int
) -> int:
    """The size of a chunk.

    Args:
        filter: The filter.
        device: Where it runs.
        runs: The most runs that a chunk could take.
        steps: Their length.
        smooth: Whether the runs are smoothed.
        held: Bytes that the job needs whatever the chunk.

    Raises:
        ValueError: Even one run does not fit.
    """
    on_gpu = device.type == "cuda"
    free = _free_on_gpu(device) if on_gpu else available_memory()
    working, history = _working_bytes(filter), steps * _step_bytes(filter, smooth)
    each, room = working + history, free - held - _RESERVE
    if each > room:
        costs = {
            "lower filter.num_particles": working,
            "lower data.steps, or split the recording into runs": history,
            "lower data.runs or data.steps, or read fewer files": held,
            "free some memory": _RESERVE,
        }
        advice = max(costs, key=costs.__getitem__)
        if smooth and history > working:
            advice += "; smoothing keeps every step's belief, so smooth=false needs less"
        raise ValueError(
            f"this needs about {(each + held + _RESERVE) / MIB:,.0f} MiB of memory even one run at "
            f"a time, and {free / MIB:,.0f} MiB are available; {advice}"
        )
    budget = int(_GPU_FRACTION * room) if on_gpu else _CPU_CHUNK
    usual = max(1, min(runs, budget // each))
    if room // each < usual:
        announce(room // each)
    return min(usual, room // each)


def announce(runs: int) -> None:
    """Say that the chunks are smaller than usual."""
    terminal.complain("note", f"memory is short, so runs are filtered {runs:,} at a time")


def is_exhaustion(error: BaseException) -> bool:
    """Whether an error says that memory ran out. On the CPU torch has no class for that."""
    words = ("can't allocate memory", "not enough memory", "bad_alloc")
    named = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return named or any(phrase in str(error) for phrase in words)


def _free_on_gpu(device: torch.device) -> int:
    """The driver counts torch's cache as used, but torch can use it again."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _working_bytes(filter: Filter) -> int:
    """The peak of one run's step. The factors are rounded up from measured peaks."""
    model = filter.model
    width = model.state_size + model.observation_size
    per_particle = 12 * width + 24
    if isinstance(filter, EnKF):
        members = filter.num_members
        local = 0 if filter.radius is None else (40 * members + 6 * filter.num_nearby) * width
        matrices = 0 if filter.outliers is None else 40 * model.observation_size**2
        numbers = members * (2 * per_particle + 12 * members + local) + matrices
        return model.initial_mean.element_size() * numbers
    if _has_matrices_for_each_particle(filter):
        per_particle += 8 * width * (len(model.linear) + width)
    return model.initial_mean.element_size() * (_particles(filter) * per_particle + 40 * width**2)


def _step_bytes(filter: Filter, smooth: bool) -> int:
    """What is kept of one step of one run, with the temporaries of the metrics."""
    size, outputs = filter.model.state_size, filter.model.observation_size
    numbers = 6 * size**2 * filter.keeps_cov + 16 * size + 4 * outputs + 32
    if smooth:
        numbers += 8 * size**2 + _particles(filter) * (4 * size + 4)
    return filter.model.initial_mean.element_size() * numbers


def _particles(filter: Filter) -> int:
    if hasattr(filter, "num_particles") or not isinstance(filter, Network):
        return getattr(filter, "num_particles", 0)
    return sum(getattr(node, "num_particles", 0) for node in filter.nodes.values())


def _has_matrices_for_each_particle(filter: Filter) -> bool:
    if overrides(filter.model, "process_noise"):
        return True
    if isinstance(filter, RBPF) and not filter.share_covariance:
        return True
    return filter.uses_linear_entries and not all(filter.structure or [False])
