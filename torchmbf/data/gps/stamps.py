"""Fixes that come faster than their time stamps can tell."""

import numpy as np

from torchmbf.data.gps import geodesy


def spread_times(times: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """Times spread evenly within each stamp, if the places show that its rows follow each other.

    Rows that were taken at one instant, as by two receivers, make no headway within their stamp.
    """
    stamps, first, sizes = np.unique(times, return_index=True, return_counts=True)
    if len(stamps) < 3 or sizes[sizes > 1].sum() < len(times) / 3:
        return None
    if not _makes_headway(times, places):
        return None
    resolution, usual = np.diff(stamps).min(), np.median(sizes)
    apart = np.diff(stamps) > 1.5 * resolution
    # A stamp in which the recording starts has only the last of its rows, and the reverse.
    starts, ends = np.r_[True, apart], np.r_[apart, True]
    slots = np.where(starts | ends, np.maximum(sizes, usual), sizes)
    skipped = np.where(starts & ~ends, slots - sizes, 0)
    position = np.arange(len(times)) + (skipped - first).repeat(sizes)
    return times + resolution * position / slots.repeat(sizes)


def _makes_headway(times: np.ndarray, places: np.ndarray) -> bool:
    """Whether the way from a stamp's first fix to its last is a good part of that to the next."""
    fixed = ~np.isnan(places[:, 0])
    _, first, sizes = np.unique(times[fixed], return_index=True, return_counts=True)
    if len(first) < 3:
        return False
    starts, ends = places[fixed][first], places[fixed][first + sizes - 1]
    within, _ = geodesy.to_metres(starts[1:-1], ends[1:-1])
    around, _ = geodesy.to_metres(starts[:-2], ends[2:])
    several = (sizes[1:-1] > 1) & around.any(1)
    shares = (within * around).sum(1)[several] / np.square(around).sum(1)[several]
    # With two fixes to a stamp the share is a fifth, and with more it tends to a third.
    return bool(several.any() and np.median(shares) > 0.1)
