"""How a call uses the CPU's threads.

torch splits each operation among its threads. A filter's operations are short, so the threads
spend their time waiting for each other and passing results from core to core. A small step is
therefore faster on one thread, and a large one if each thread keeps some runs to itself.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchmbf import linalg as la
from torchmbf.models.model import Model

# Without OpenMP, the number of threads is not each thread's own, and can be set only once.
_ADJUSTABLE = torch.backends.openmp.is_available()

# Numbers in a step up to which one thread is enough.
_SMALL = 2**17
# Numbers that a thread gets through while another one holds the interpreter's lock for a step.
_PER_TURN = 2**14


class Share(NamedTuple):
    """Successive runs that are filtered together, followed by `spare` whose results are dropped."""

    first: int
    runs: int
    spare: int


def is_small(model: Model, runs: int, points: int) -> bool:
    """Whether a step that evaluates the model at `points` points a run is best on one thread."""
    # The weights stand for the cost of the model itself, which may be a neural network.
    weights = sum(tensor.numel() for tensor in model.parameters())
    return _numbers(model, runs, points) + runs * points * weights // 16 < _SMALL


def share_out(model: Model, runs: int, points: int, compiled: bool) -> list[Share]:
    """Split a batch among threads, in shares of one size so that one compilation serves all."""
    if torch.is_grad_enabled() or not model.initial_mean.is_cpu or _tied_to_batch(model, runs):
        return [Share(0, runs, 0)]
    # Uncompiled, only LAPACK's calls are long enough to leave the interpreter to other threads.
    long_calls = compiled or model.state_size > 2 * la.UNROLL_LIMIT
    threads = 1
    if long_calls and _can_leave_this_thread() and not is_small(model, runs, points):
        worthwhile = math.isqrt(_numbers(model, runs, points) // _PER_TURN)
        threads = max(1, min(worthwhile, torch.get_num_threads()))
    count = math.ceil(runs / threads)
    size = count + (la.spare_runs(count) if compiled else 0)
    counts = {first: min(count, runs - first) for first in range(0, runs, count)}
    return [Share(first, own, size - own) for first, own in counts.items()]


@contextmanager
def limited_to(count: int) -> Iterator[None]:
    """Let this thread's operations use `count` threads."""
    before = torch.get_num_threads()
    if not _ADJUSTABLE or count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def team(size: int) -> Iterator[Callable[[Sequence[Callable[[], None]]], None]]:
    """A function that runs `size` jobs at once, without gradients, the first in this thread."""
    each, inference = max(1, torch.get_num_threads() // size), torch.is_inference_mode_enabled()

    def work(job: Callable[[], None]) -> None:
        with torch.inference_mode(inference), torch.no_grad(), limited_to(each):
            job()

    def run(jobs: Sequence[Callable[[], None]]) -> None:
        others = [pool.submit(work, job) for job in jobs[1:]]
        jobs[0]()
        for other in others:
            other.result()

    with limited_to(each), ThreadPoolExecutor(max(1, size - 1), "torchmbf") as pool:
        yield run


def _numbers(model: Model, runs: int, points: int) -> int:
    width = model.state_size + model.observation_size
    return runs * width * (points + width)


def _tied_to_batch(model: Model, runs: int) -> bool:
    """Whether the model may hold a value for each run, which would not fit a share."""
    plain = [value for module in model.modules() for value in vars(module).values()]
    held = [*model.parameters(), *model.buffers(), *plain]
    return any(isinstance(x, Tensor) and x.dim() > 2 and len(x) == runs for x in held)


def _can_leave_this_thread() -> bool:
    return _ADJUSTABLE and not is_in_torch_dispatch_mode() and forward_ad._current_level < 0
