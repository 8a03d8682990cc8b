"""Which calls are fused without being asked, and what an application can say about that."""

import logging
import os
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import torch
from torch.autograd import forward_ad

from torchmbf.kernels.hints import setting
from torchmbf.kernels.recording.modes import is_in_foreign_mode

_FEWEST_STEPS = 16
# In steps of one small run. A step in torch takes twice as long at about `_POINTS` points.
_LEAST_WORK, _POINTS = 320, 1000


class Size(NamedTuple):
    """A call: its runs and steps, and at about how many points a step evaluates a run's model."""

    runs: int
    steps: int
    points: int
    device: torch.device


class _Plans(NamedTuple):
    allowed: bool = True
    repeats: int = 1
    steps: int | None = None
    progress: Callable[[float], None] | None = None


_plans = ContextVar("plans", default=_Plans())  # noqa: B039 (a tuple cannot change)


def planning(**plans: Any) -> Any:
    """A context for calls.

    Args:
        plans: `allowed=False` keeps them from being fused unasked. `repeats` is how often each
            will be made, as in the epochs of a fit. `steps` is the length of the call that a
            short one warms up for. `progress` is told now and then which share
            of a long fused call is done.
    """
    return setting(_plans, _plans.get()._replace(**plans))


def repays(size: Size) -> bool:
    """Whether a call is fused without being asked. What is cached has no say in this."""
    plans = _plans.get()
    steps = plans.steps or size.steps
    work = steps * plans.repeats * (1 + size.runs * size.points / _POINTS)
    large = size.device.type == "cpu" and steps >= _FEWEST_STEPS and work >= _LEAST_WORK
    return large and plans.allowed and os.environ.get("TORCHMBF_FUSE") != "0"


def is_transformed() -> bool:
    """Whether something such as `vmap`, forward mode or a tracer has to see each operation."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or is_in_foreign_mode()
    )


def report_progress(share: float) -> None:
    """Tell whoever asked to be told."""
    if (progress := _plans.get().progress) is not None:
        progress(share)


@cache
def log_once(message: str) -> None:
    """Log why a call that would have been fused is not."""
    logging.getLogger("torchmbf").warning("%s.", message)
