"""Choosing a track's noise by likelihood, so that a walk and a drive need no settings.

One batched call filters the track at every level of a grid. Each stretch of the track then takes
the levels that predicted its own fixes best.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import convolve1d
from scipy.special import logsumexp, softmax

from torchmbf.execution.failures import FilterWarning
from torchmbf.filters.kalman import EKF
from torchmbf.messages.outliers import Gate
from torchmbf.models.builtin.gps import GpsTracking

_ACCELERATIONS = 0.02 * 2.0 ** np.arange(11)  # In m/s over one second, or over one longer step.
_FIX_ERRORS = 2.0 ** np.arange(0, 5.5, 0.5)  # In metres.
_USUAL_ACCELERATION, _USUAL_FIX_ERROR = 0.5, 4.0  # They decide where the fixes are too few to.
_WINDOW = np.hanning(43)[1:-1]
_LAG = 3  # A move shows in the fixes that follow it.
_SAMPLE = 600  # The fixes from which the size of their error is judged.
_PIECE = 20_000


class Fixes(NamedTuple):
    """One run as `GpsTracking` takes it, without the rows that have no fix."""

    times: np.ndarray  # [T]
    offsets: np.ndarray  # [T, 2]
    controls: np.ndarray  # [T, 5]
    stds: np.ndarray  # [T]

    def piece(self, start: int, stop: int) -> "Fixes":
        """Those from `start` up to `stop`."""
        return Fixes(*(field[start:stop] for field in self))


def fix_scale(fixes: Fixes, acceleration: float | None) -> float:
    """The factor on `fixes.stds` that fits best, at whatever acceleration if that is None."""
    start = max(len(fixes.times) - _SAMPLE, 0) // 2
    levels = _levels(fixes) if acceleration is None else np.array([acceleration])
    scales = _FIX_ERRORS / np.median(fixes.stds)
    grid = (axis.ravel() for axis in np.meshgrid(levels, scales, indexing="ij"))
    terms = _log_likelihoods(fixes.piece(start, start + _SAMPLE), *grid)
    local = _windowed(terms).reshape(len(levels), len(scales), -1)
    total = logsumexp(local, axis=0).sum(-1) / _WINDOW.sum()
    return float(_posterior_mean(scales, total + _log_prior(_FIX_ERRORS, _USUAL_FIX_ERROR, 0.7)))


def accelerations(fixes: Fixes) -> np.ndarray:
    """The acceleration noise `[T]` of the move that follows each fix."""
    levels, count = _levels(fixes), len(fixes.times)
    parts = []
    for start in range(0, count, _PIECE):
        lead = min(start, len(_WINDOW))
        piece = fixes.piece(start - lead, start + _PIECE)
        parts.append(_log_likelihoods(piece, levels, np.ones_like(levels))[:, lead:])
    prior = _log_prior(_ACCELERATIONS, _USUAL_ACCELERATION, 2.0)
    chosen = _posterior_mean(levels, _windowed(np.concatenate(parts, 1)) + prior[:, None])
    return chosen[np.minimum(np.arange(count) + _LAG, count - 1)]


def _levels(fixes: Fixes) -> np.ndarray:
    intervals = np.diff(np.unique(fixes.times))
    return _ACCELERATIONS / np.sqrt(max(np.median(intervals) if intervals.size else 1, 1))


def _log_likelihoods(fixes: Fixes, levels: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Each fix's log-likelihood `[G, T]` for G pairs of an acceleration and a factor on `stds`."""
    controls = np.tile(fixes.controls, (len(levels), 1, 1))
    controls[..., 3] = levels[:, None]
    stds = np.tile((scales[:, None] * fixes.stds)[..., None, None], (1, 1, 2, 1))
    with torch.device("cpu"), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)  # A level that fails is not chosen.
        result = EKF(GpsTracking().double(), outliers=Gate(4.0, patience=3))(
            torch.tensor(fixes.offsets).expand(len(levels), -1, -1),
            times=torch.tensor(fixes.times),
            controls=torch.from_numpy(controls),
            covariates=torch.from_numpy(stds),
            keep=(),
        )
    return np.nan_to_num(result.step_log_likelihood.numpy(), nan=-1e3, neginf=-1e3)


def _windowed(terms: np.ndarray) -> np.ndarray:
    return convolve1d(terms, _WINDOW, axis=-1, mode="constant")


def _log_prior(values: np.ndarray, usual: float, spread: float) -> np.ndarray:
    return -0.5 * (np.log(values / usual) / spread) ** 2


def _posterior_mean(values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The geometric mean of `values` `[G]` under `log_weights` `[G, ...]`."""
    return np.exp(np.log(values) @ softmax(log_weights, axis=0))
