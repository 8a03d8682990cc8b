"""Which calls are fused without being asked, and what an application can say about that."""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import torch
from torch.autograd import forward_ad

from torchmbf.kernels.hints import setting, stands_for_kernel
from torchmbf.kernels.recording.modes import is_in_foreign_mode

_FEWEST_STEPS = 16
# In steps of one small run. A step in torch takes twice as long at about `_POINTS` points.
_LEAST_WORK, _POINTS = 320, 1000
# A smaller call is fused once the filter has had so many like it, unless it has hardly any steps.
_HABIT, _FEWEST_HABITUAL_STEPS = 20, 8
# A block takes a step of so many points in about half the time of torch's launches, by their count.
# With more, torch is faster unless there are runs for many of a GPU's multiprocessors.
_MOST_POINTS_FOR_A_BLOCK, _FEWEST_BLOCKS = 250_000, 32
# A build is announced from so many seconds on. gcc gets through about so much source in one.
_LONG_BUILD, _CHARACTERS = 10, 2.5e5


class Size(NamedTuple):
    """A call: its runs and steps, and a run's states and about how many points it evaluates."""

    runs: int
    steps: int
    points: int
    device: torch.device
    states: int = 0


class _Plans(NamedTuple):
    allowed: bool = True
    repeats: int | None = None
    steps: int | None = None
    progress: Callable[[float], None] | None = None


_plans = ContextVar("plans", default=_Plans())  # noqa: B039 (a tuple cannot change)


def planning(**plans: Any) -> Any:
    """A context for calls.

    Args:
        plans: `allowed=False` keeps them from being fused unasked. `repeats` is how often each
            will be made, as in the epochs of a fit. `steps` is the length of the call that a
            short one warms up for. `progress` is told now and then which share
            of a long fused call is done. Any of the last three makes a `Habit` needless.
    """
    return setting(_plans, _plans.get()._replace(**plans))


def repays(size: Size) -> bool:
    """Whether a call is fused without being asked. What is cached has no say in this."""
    plans = _plans.get()
    steps = plans.steps or size.steps
    # A covariance of more than 4 states weighs as several points. Above 16, LAPACK catches up.
    points = max(size.points, min(size.states, 16) ** 2 // 16)
    work = steps * (plans.repeats or 1) * (1 + size.runs * points / _POINTS)
    return steps >= _FEWEST_STEPS and work >= _LEAST_WORK and _is_allowed(size)


class Habit:
    """Counts a filter's calls of one kind that do not repay a kernel singly, as in a training loop.

    The count depends on the calls alone, so a script with a seed gives the same every time.
    """

    def __init__(self) -> None:
        self._calls, self._needed = 0, _HABIT

    def repays(self, size: Size) -> bool:
        """Count one more call, and say whether it is fused."""
        plans = _plans.get()
        is_planned = plans.repeats or plans.steps or plans.progress
        if is_planned or size.steps < _FEWEST_HABITUAL_STEPS or not _is_allowed(size):
            return False
        self._calls += 1
        return self._calls >= self._needed

    def note_recording(self) -> None:
        """The last call had to be recorded. If it was not the first, the model keeps changing."""
        if self._calls > self._needed:
            self._calls, self._needed = 0, 4 * self._needed


def _is_allowed(size: Size) -> bool:
    is_on = _plans.get().allowed and os.environ.get("TORCHMBF_FUSE") != "0"
    return is_on and (size.device.type == "cpu" or _suits_a_gpu(size))


def _suits_a_gpu(size: Size) -> bool:
    if size.device.type != "cuda" or torch.version.hip is not None:
        return False
    if size.points > _MOST_POINTS_FOR_A_BLOCK and size.runs < _FEWEST_BLOCKS:
        return False
    # A fused call waits for the device, which would break a CUDA graph that is being captured.
    return not (torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing())


def is_transformed() -> bool:
    """Whether something such as `vmap`, forward mode or a tracer has to see each operation."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or is_in_foreign_mode()
    )


def is_eager() -> bool:
    """Whether a step just runs: it is not being recorded, listed or transformed."""
    return not (
        is_transformed() or stands_for_kernel() or torch._C._is_torch_function_mode_enabled()
    )


def report_progress(share: float) -> None:
    """Tell whoever asked to be told."""
    if (progress := _plans.get().progress) is not None:
        progress(share)


@contextmanager
def building() -> Iterator[Callable[[Sequence[str]], None]]:
    """A build, which is announced once if it is long: by the size of its sources, or by the clock.

    It gives the function that judges the sources, before they are compiled.
    """
    once = threading.Lock()

    def announce(how_long: str) -> None:
        if once.acquire(blocking=False):
            logging.getLogger("torchmbf").warning(
                "Building a large kernel, which %s. It is kept for later runs; with "
                "TORCHMBF_FUSE=0 and without compile(), none is built.",
                how_long,
            )

    def judge(sources: Sequence[str]) -> None:
        if (seconds := sum(map(len, sources)) / _CHARACTERS) >= _LONG_BUILD:
            announce(f"may take about {round(seconds, -1):.0f} s")

    timer = threading.Timer(_LONG_BUILD, announce, [f"takes over {_LONG_BUILD} s"])
    timer.start()
    try:
        yield judge
    finally:
        timer.cancel()


@cache
def log_once(message: str) -> None:
    """Log why a call that would have been fused is not."""
    logging.getLogger("torchmbf").warning("%s.", message)
