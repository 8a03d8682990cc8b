"""Checking detections, laying them out for a step, and finding how large that step has to be."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmbf.execution import failures
from torchmbf.models.step import convert, require_shape
from torchmbf.tracking import gating, objects
from torchmbf.tracking.recursion import PRUNED_SHARE, Capacity, Recursion

# A kernel unrolls shorter axes, which would multiply its code.
_LEAST = 16
# A pair among candidates costs about as much as so many among all pairs.
_COST_OF_GATING = 8
_FIRST_ITERATIONS, _MOST_ITERATIONS = 8, 32


def checked_region(region: Any, like: Tensor, size: int) -> Tensor:
    """The least and the greatest value of each measurement entry, `[P, 2]`."""
    region = convert("region", region.to(like) if isinstance(region, Tensor) else region, like)
    require_shape("region", region, {"measurements": size, "ends": 2})
    if not (region.isfinite().all() and (region[:, 0] < region[:, 1]).all()):
        raise ValueError(
            f"region must give a finite (low, high) for each entry; got {region.tolist()}"
        )
    return region


def usable(tracker: Recursion, values: np.ndarray, scores: Any, region: np.ndarray) -> np.ndarray:
    """Which of the measurements `[..., M, P]` to take in. It raises or warns for the bad ones."""
    real = np.isfinite(values).all(-1)
    faults = tracker._faults(values)
    if not real.all():
        problem = "is infinite or missing in part; a row of NaN is no detection"
        faults = {problem: ~real & ~np.isnan(values).all(-1)} | faults
    for problem, wrong in faults.items():
        if wrong.any():
            raise ValueError(f"detections{_first(wrong)} {problem}")
    if scores is not None:
        if (wrong := real & ~((scores >= 0) & (scores <= 1))).any():
            raise ValueError(f"scores{_first(wrong)} is {scores[wrong][0]:g}, not from 0 to 1")
        real &= scores >= tracker.min_score
    outside = real & (tracker._margins(values, *region.T) < 0).any(-1)
    if outside.any():
        count = int(outside.sum())
        others = f", as are {count - 1} more" if count > 1 else ""
        failures.warn(
            f"{type(tracker).__name__}: detections{_first(outside)} lies outside the region "
            f"{region.tolist()} and is left out{others}."
        )
    return real & ~outside


def arrangement(
    tracker: Recursion, values: np.ndarray, chosen: np.ndarray, region: np.ndarray, size: Capacity
) -> tuple[np.ndarray, np.ndarray | None]:
    """The places of up to `width` detections, the `chosen` first, and any keys `[..., width]`."""
    if not size.candidates:
        return np.argsort(~chosen, -1, kind="stable")[..., : size.width], None
    places = (np.where(chosen[..., None], values, 0) - region[:, 0]) / (region[:, 1] - region[:, 0])
    keys = np.where(chosen, gating.keys_of(places, tracker._sorted_by, size.width), size.width)
    order = np.argsort(keys, -1)[..., : size.width]
    padded = np.full((*keys.shape[:-1], size.width), size.width, values.dtype)
    padded[..., : order.shape[-1]] = np.take_along_axis(keys, order, -1)
    return order, padded


def width_for(tracker: Recursion, detections: int) -> int:
    """Room for so many detections. It differs from `slots`, as a kernel tells loops by length."""
    width = _rounded(max(detections, tracker.max_detections), 2 if detections < 128 else 3, 8)
    return width + 8 * (width == tracker.slots)


def slots_for(width: int, tracks: int) -> int:
    """Room for so many tracks. It exceeds `width`, so that a kernel's vectors run along it."""
    return _rounded(max(width + 1, tracks))


@torch.no_grad()
def first_capacity(
    tracker: Recursion, detections: int, region: Tensor, step: tuple[Any, ...]
) -> Capacity:
    """A guess at the sizes for scans of up to so many detections, of which `step` is the first."""
    chance = min(max(float(tracker.detection_probability), 0.1), 0.99)
    # Clutter starts tracks, which last for so many scans.
    scans = math.ceil(math.log(PRUNED_SHARE) / math.log1p(-chance))
    width, clutter = width_for(tracker, detections), min(float(tracker.clutter_rate), detections)
    slots = slots_for(width, math.ceil(1.1 * detections + scans * clutter))

    trials = torch.tensor([[0.1], [0.45], [0.9]], dtype=region.dtype, device=region.device)
    places = (region[:, 0] + trials * (region[:, 1] - region[:, 0]))[:, None]
    context = objects.context_of(tracker.filter, trials.T, step, tracker._size(places))
    is_linear = bool(objects.locate(tracker.model, places, 1, context)[1].all())
    candidates = _candidates(_LEAST, width) if tracker._sorted_by else 0
    return Capacity(
        tracker.slots or slots, width, candidates, 1 if is_linear else _FIRST_ITERATIONS
    )


def grown(tracker: Recursion, size: Capacity, needs: list[int]) -> Capacity:
    """The sizes that meet a step's greatest `needs`, as far as they may grow."""
    slots, candidates, unlocated = needs
    if slots > size.slots and tracker.slots is None:
        size = size._replace(slots=_rounded(slots + slots // 8))
    if candidates > size.candidates > 0:
        size = size._replace(candidates=_candidates(_rounded(candidates, 2, 8), size.width))
    if unlocated and size.iterations < _MOST_ITERATIONS:
        size = size._replace(iterations=max(2 * size.iterations, _FIRST_ITERATIONS))
    return size


def warn_of_losses(tracker: Recursion, size: Capacity, needs: list[int]) -> None:
    """Say so if some detections could start no track."""
    name, (slots, _, unlocated) = type(tracker).__name__, needs
    if slots > size.slots:
        failures.warn(
            f"{name}: a scan needed {slots} slots, but there are {size.slots}, so some detections "
            "started no track; raise slots, or leave it out so that they grow."
        )
    if unlocated:
        failures.warn(
            f"{name}: some detections started no track, because no state was found that gives "
            "them. The prior must be vague in all that is measured, and a detection must not "
            "measure the same thing twice."
        )


def _candidates(count: int, width: int) -> int:
    return count if _COST_OF_GATING * count <= width else 0


def _rounded(count: int, digits: int = 3, unit: int = _LEAST) -> int:
    """Round up to a few binary digits, so that similar scenes share a kernel."""
    unit = max(unit, 2 ** (count.bit_length() - digits))
    return max(_LEAST, -(-count // unit) * unit)


def _first(flags: np.ndarray) -> list[int]:
    return np.argwhere(flags)[0].tolist()
