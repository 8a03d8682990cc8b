"""How many runs are filtered at once, and which requests cannot fit in memory at all."""

import torch

from torchmbf.app.cli import terminal
from torchmbf.data.errors import counted
from torchmbf.data.memory import available_memory
from torchmbf.filters.base import Filter
from torchmbf.models.equations import overrides

MIB = 2**20
# On a CPU larger chunks are no faster. On a GPU they are, so a chunk takes most of its free memory.
_CPU_CHUNK = 512 * MIB
_GPU_FRACTION = 0.75
# For plots, and for the tables that some filters build a piece at a time.
_RESERVE = 192 * MIB
# Autograd keeps at least this share of `_vector_numbers`. The least measured was 0.13.
_SAVED_SHARE = 0.12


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


def require_room_to_fit(filter: Filter, runs: int, steps: int, fused: bool) -> None:
    """Refuse a fit whose gradient, through a batch of so many runs, cannot be held.

    The estimate is a low one, so as not to refuse a fit that could run: a kernel keeps each
    step's belief, and torch some of its temporaries too.
    """
    like = filter.model.initial_mean
    numbers = filter.model.state_size * (_particles(filter) + 1)
    if not fused:
        numbers = max(numbers, int(_SAVED_SHARE * _vector_numbers(filter)))
    free = _free_on_gpu(like.device) if like.is_cuda else available_memory()
    if (needed := runs * steps * numbers * like.element_size()) > free:
        raise ValueError(
            f"the gradient through {counted(runs, 'run')} of {steps:,} steps needs at least "
            f"{needed / MIB:,.0f} MiB of memory, and {free / MIB:,.0f} MiB are available; "
            f"{advice_for_a_fit(filter)}"
        )


def advice_for_a_fit(filter: Filter) -> str:
    """The keys that make a fit need less memory."""
    points = [key for key in ("num_particles", "num_members") if hasattr(filter, key)]
    keys = ["fit.batch_size", *(f"filter.{key}" for key in points)]
    return f"lower {' or '.join(keys)}, or cut the runs with fit.window"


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
    particles, matrices = _particles(filter), filter.workspace_size
    if _has_matrices_for_each_particle(filter):
        matrices = max(matrices, particles * 8 * width * (len(model.linear) + width))
    # A filter that takes a diagonal prior forms no covariance of the whole state.
    shared = 0 if filter.takes_diagonal_prior else 40 * width**2
    return model.initial_mean.element_size() * (_vector_numbers(filter) + matrices + shared)


def _vector_numbers(filter: Filter) -> int:
    """The part of that peak which is vectors for each particle."""
    return _particles(filter) * (
        12 * (filter.model.state_size + filter.model.observation_size) + 24
    )


def _step_bytes(filter: Filter, smooth: bool) -> int:
    """What is kept of one step of one run, with the temporaries of the metrics."""
    size, outputs = filter.model.state_size, filter.model.observation_size
    numbers = 6 * size**2 * filter.keeps_cov + 16 * size + 4 * outputs + 32
    if smooth:
        points = _particles(filter) or (0 if filter.keeps_cov else filter.num_points)
        numbers += 10 * size**2 * filter.keeps_cov + points * (6 * size + 6)
    return filter.model.initial_mean.element_size() * numbers


def _particles(filter: Filter) -> int:
    return getattr(filter, "num_particles", filter.num_points if filter.is_random else 0)


def _has_matrices_for_each_particle(filter: Filter) -> bool:
    if overrides(filter.model, "process_noise"):
        return True
    return filter.uses_linear_entries and not all(filter.structure or [False])
