"""Choosing into how many slots a step packs its readings.

A width of `None` leaves the measurement as it is. Each width has a kernel of its own, so there are
few to choose from.
"""

import numpy as np
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.settings import is_traced
from torchmbf.kernels import Size
from torchmbf.models.model import Model
from torchmbf.models.packing import kinds

_WIDTHS = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# What it costs to leave a kernel for a step and come back, in multiplications.
_INTERRUPTION = 3e6


def is_packable(model: Model) -> bool:
    """Whether a measurement is large enough to gain. A likelihood of its own takes all entries."""
    large = model.observation_size > la.UNROLL_LIMIT and model.has_gaussian_noise
    return large and not (model.initial_mean.is_meta or is_traced())


def most_present(model: Model, present: Tensor) -> Tensor:
    """The most readings of one kind that any run has in `[B, ..., P]`."""
    groups = kinds(model.observation_angles, present.shape[-1], present.device)
    counts = [(present if mask is None else present & mask).sum(-1) for mask, _ in groups]
    return (counts[0] if len(counts) == 1 else counts[0].maximum(counts[1])).amax(0)


def for_stream(model: Model, readings: np.ndarray) -> int | None:
    """The width for one measurement `[..., P]` of a model that `is_packable`.

    With the next measurements unknown, it leaves more room than a sequence would.
    """
    present, angles = readings == readings, model.observation_angles
    counts = present.sum(-1)
    if angles:
        turning = present[..., angles].sum(-1)
        counts = np.maximum(counts - turning, turning)
    count = int(counts.max() if counts.ndim else counts)
    width = next((width for width in _WIDTHS[1::2] if width >= count), None)
    return width if width is not None and _useful(model, (width,)) else None


def for_sequence(model: Model, present: Tensor, size: Size) -> list[tuple[int | None, range]]:
    """Cut the steps of `[B, T, P]` into ranges, each with its width.

    Mostly there is one. A few steps with far more readings than the rest get ranges of their own.
    """
    counts, whole = most_present(model, present).cpu().numpy(), model.observation_size
    options = np.array([*_useful(model, _WIDTHS), whole])
    slots = np.array([_slots(model, width) for width in options], dtype=float)
    costs = size.runs * ((slots + model.state_size) ** 3 + size.points * slots)
    needed = np.searchsorted(options, counts)
    chosen, left = np.empty_like(needed), np.ones(len(needed), dtype=bool)
    while left.any():
        top = needed[left].max()
        fitting = np.bincount(needed[left]).cumsum()
        total = fitting * costs[: top + 1] + (left.sum() - fitting) * (costs[top] + _INTERRUPTION)
        best = np.where(fitting > 0, total, np.inf).argmin()
        chosen[left & (needed <= best)] = best
        left &= needed > best
    starts = [0, *(np.flatnonzero(np.diff(chosen)) + 1).tolist()]
    widths = [None if width == whole else width for width in options[chosen[starts]].tolist()]
    return list(zip(widths, map(range, starts, [*starts[1:], len(chosen)]), strict=True))


def _slots(model: Model, width: int) -> int:
    angles = len(model.observation_angles)
    return min(width, angles) + min(width, model.observation_size - angles)


def _useful(model: Model, widths: tuple[int, ...]) -> list[int]:
    return [width for width in widths if _slots(model, width) <= 0.75 * model.observation_size]
