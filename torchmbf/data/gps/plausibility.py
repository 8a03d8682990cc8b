"""What is implausible in a track once it has been smoothed or filtered."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchmbf.data.runs.recordings import Recordings

# A speed is far beyond the rest from this multiple of their 90th percentile, plus these m/s. If it
# lasts both so many rows and so many seconds, it is taken for a ride.
_FACTOR, _MARGIN, _RIDE_ROWS, _RIDE_SECONDS = 3.0, 10.0, 15, 60.0
# So many of so many successive fixes are too many to have been left out.
_REJECTED, _WINDOW = 5, 10


def doubts(runs: Recordings, mean: Tensor, weights: Tensor | None) -> Iterator[str]:
    """Warnings, from `GpsTracking`'s estimates `[B, T, 4]` and an outlier rule's weights."""
    assert runs.times is not None
    assert runs.time_labels is not None
    for run, (name, length) in enumerate(zip(runs.run_names, runs.lengths.tolist(), strict=True)):
        times, labels = runs.times[run, :length].numpy(), runs.time_labels[run]
        speeds = mean[run, :length, 2:].norm(dim=-1).numpy()
        usual = np.quantile(speeds, 0.9)
        bursts = [
            f"{labels[first]} to {labels[last]} ({speeds[first : last + 1].max():.0f} m/s)"
            for first, last in stretches(speeds > _FACTOR * usual + _MARGIN)
            if last - first < _RIDE_ROWS or times[last] - times[first] < _RIDE_SECONDS
        ]
        if bursts:
            yield (
                f"{name}: the speed is under {usual:.2g} m/s nine tenths of the time, but far "
                f"higher at the times {first_few(bursts)}; the fixes there may be wrong"
            )
        if weights is not None and (spans := _rejections(weights[run, :length].numpy())):
            named = [f"{labels[first]} to {labels[last]}" for first, last in spans]
            yield (
                f"{name}: most fixes are left out at the times {first_few(named)}, so the track "
                "there is a guess; if they are sound, raise model.acceleration_std or model.fix_std"
            )


def stretches(marked: np.ndarray) -> np.ndarray:
    """The first and the last index of each stretch of marks, `[K, 2]`."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2) - [0, 1]


def first_few(spans: list[str]) -> str:
    """Some stretches of time for a message, each in full."""
    return ", ".join(spans[:4]) + (f" and {len(spans) - 4} more" if spans[4:] else "")


def _rejections(weights: np.ndarray) -> list[tuple[int, int]]:
    """The rows from which and to which most fixes have a weight of 0."""
    fixes = np.flatnonzero(~np.isnan(weights[:, 0]))
    rejected = np.flatnonzero((weights[fixes] == 0).any(1))
    crowded = np.zeros(len(fixes), bool)
    for first, last in zip(rejected, rejected[_REJECTED - 1 :], strict=False):
        crowded[first : last + 1] |= last - first < _WINDOW
    return [(fixes[first], fixes[last]) for first, last in stretches(crowded)]
