"""Judging fixes from both sides, where the track jumps further than anything could move.

A gate sees only the past, so it believes a stale first fix, and gives in to a burst of far ones.
Here the track is cut at its jumps, and the pieces are chosen that make the best whole.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from torchmbf.data.gps import geodesy

# A step may miss the expected one by these metres, and by what this acceleration (m/s²) explains,
# and by so many times the usual miss or the reported accuracy. Smaller faults are left to a gate.
_SLACK, _ACCELERATION, _USUAL_MISSES, _ACCURACIES = 30.0, 3.0, 8.0, 3.0
# A jump that is believed counts as much as this many fixes that are not.
_JUMP_COST = 15
_FEWEST_FIXES, _MOST_SKIPPED_PIECES = 8, 30
# An object whose fixes take turns with others' is looked for among so many earlier ones.
_RECENT = 16


class Verdict(NamedTuple):
    """For each fix: whether it is kept, and whether the track starts anew with it."""

    kept: np.ndarray
    restarts: np.ndarray


class _Motion:
    """The velocity and the noise around each of the fixes `[T, 2]`."""

    def __init__(self, times: np.ndarray, places: np.ndarray, accuracy: np.ndarray) -> None:
        self.times, self.places, index = times, places, np.arange(len(times))
        steps, _ = geodesy.to_metres(places[:-1], places[1:])
        intervals = np.diff(times)[:, None]
        velocities = np.divide(steps, intervals, out=np.zeros_like(steps), where=intervals > 0)
        usual = median_filter(velocities, size=(5, 1), mode="mirror")
        self.before, self.after = (usual[(index + k).clip(0, len(steps) - 1)] for k in (-3, 2))
        misses = self._misses(index[:-1], index[1:])
        misses = np.maximum(median_filter(misses, size=21, mode="mirror"), np.median(misses))
        noise = _USUAL_MISSES * np.r_[misses, misses[-1]]
        self._noise = np.fmax(noise, _ACCURACIES * accuracy)

    def excess(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """How far the moves between these fixes miss, as a multiple of what is possible."""
        interval = self.times[end] - self.times[start]
        speed = np.maximum(np.hypot(*self.before[start].T), np.hypot(*self.after[end].T))
        room = np.maximum(self._noise[start], self._noise[end]) + _SLACK
        return self._misses(start, end) / (room + (speed + _ACCELERATION * interval / 2) * interval)

    def _misses(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        moves, _ = geodesy.to_metres(self.places[start], self.places[end])
        interval = (self.times[end] - self.times[start])[:, None]
        sides = (self.before[start], self.after[end])
        return np.minimum(*(np.hypot(*(moves - velocity * interval).T) for velocity in sides))


def judge(times: np.ndarray, places: np.ndarray, accuracy: np.ndarray) -> Verdict:
    """The verdict on the fixes between two long gaps. `accuracy` is NaN where it is unknown."""
    kept, restarts = np.ones(len(times), bool), np.zeros(len(times), bool)
    if len(times) < _FEWEST_FIXES:
        return Verdict(kept, restarts)
    kept = ~_frozen(_Motion(times, places, accuracy))
    if len(rows := np.flatnonzero(kept)) >= _FEWEST_FIXES:
        kept[rows], restarts[rows] = _best_pieces(
            _Motion(times[rows], places[rows], accuracy[rows])
        )
    return Verdict(kept, restarts)


def hops(places: np.ndarray, accuracy: np.ndarray) -> bool:
    """Whether many fixes are far from the last one, though nearly all are near a recent one.

    Wild fixes are far from the last one too, but are near no other.
    """
    if len(places) < 2 * _RECENT:
        return False
    later = places[_RECENT:]
    earlier = [places[_RECENT - lag : -lag] for lag in range(1, _RECENT + 1)]
    distances = np.array([np.hypot(*geodesy.to_metres(each, later)[0].T) for each in earlier])
    near = _USUAL_MISSES * np.quantile(distances.min(0), 0.85)
    room = np.fmax(near, _ACCURACIES * np.fmax(accuracy[_RECENT:], accuracy[_RECENT - 1 : -1]))
    return bool((distances[0] > room + _SLACK).mean() > 0.35)


def _frozen(motion: _Motion) -> np.ndarray:
    """The repeats of a place that end in a leap to where steady travel would have led."""
    repeats = np.r_[False, (np.diff(motion.places, axis=0) == 0).all(1)]
    frozen = np.zeros_like(repeats)
    index = np.arange(len(repeats))
    since = np.maximum.accumulate(np.where(repeats, 0, index))
    thaws = np.flatnonzero(repeats[:-1] & ~repeats[1:]) + 1
    for thaw in thaws[motion.excess(thaws - 1, thaws) > 0.5]:
        start = since[thaw - 1]
        leap, _ = geodesy.to_metres(motion.places[[start]], motion.places[[thaw]])
        travel = np.hypot(*motion.after[thaw]) * (motion.times[thaw] - motion.times[start])
        frozen[start + 1 : thaw] = travel / 3 < np.hypot(*leap[0]) < 3 * travel
    return frozen


def _best_pieces(motion: _Motion) -> Verdict:
    """The pieces with the most fixes and the fewest jumps between them, by dynamic programming."""
    index = np.arange(len(motion.times))
    starts = np.r_[0, np.flatnonzero(motion.excess(index[:-1], index[1:]) > 1) + 1]
    stops = np.r_[starts[1:], len(index)]
    scores, links = (stops - starts).astype(float), [(-1, False)] * len(starts)
    for piece in range(1, len(starts)):
        earlier = np.arange(max(piece - _MOST_SKIPPED_PIECES, 0), piece)
        jumps = motion.excess(stops[earlier] - 1, np.full_like(earlier, starts[piece])) > 1
        gains = scores[earlier] - _JUMP_COST * jumps
        if gains[best := gains.argmax()] > 0:
            scores[piece] += gains[best]
            links[piece] = (earlier[best], jumps[best])
    verdict, piece = (
        Verdict(np.zeros(len(index), bool), np.zeros(len(index), bool)),
        int(scores.argmax()),
    )
    while piece >= 0:
        verdict.kept[starts[piece] : stops[piece]] = True
        verdict.restarts[starts[piece]] = links[piece][1]
        piece = links[piece][0]
    return verdict
