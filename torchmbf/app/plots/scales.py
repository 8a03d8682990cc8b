"""Axis limits that a few extreme values cannot ruin, and marks for the values beyond them."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullLocator
from numpy.typing import ArrayLike

OFF_SCALE = "C3"
# A logarithmic axis reaches at most this many times the typical value.
MOST_RATIO = 1000


def limits_around(reference: ArrayLike, values: ArrayLike, spread: float) -> tuple[float, float]:
    """Limits that hold `reference`, and those `values` that lie within three of its spans.

    The span is taken to be at least `spread`.
    """
    reference, values = _finite(reference), _finite(values)
    if not len(reference):
        return -1.0, 1.0
    low, high = reference.min(), reference.max()
    span = max(high - low, spread, 1e-6 * abs(high)) or 1.0
    near = values[(values >= low - 3 * span) & (values <= high + 3 * span)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = 0.06 * max(high - low, span)
    return low - margin, high + margin


def scale_magnitudes(axes: Any, values: ArrayLike, ceiling: float, log: bool | None = None) -> None:
    """Fit the y axis to the values up to `ceiling`: from zero, or logarithmic.

    By default it is logarithmic if they span more than a factor of 30.
    """
    values = _finite(values)
    shown = values[(values > 0) & (values <= ceiling)]
    low, high = (shown.min(), shown.max()) if len(shown) else (1.0, 1.0)
    if high > 30 * low if log is None else log:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 30 * low else (1,)))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(lambda value, _: short(value))
        axes.set_ylim(max(low, high / MOST_RATIO**2) / 1.5, 1.5 * high)
    else:
        axes.set_ylim(0, 1.1 * high)


def mark_off_scale(axes: Any, x: ArrayLike, y: ArrayLike) -> None:
    """Put a cross on the edge of the axes for each point beyond it, and say so."""
    points = np.stack([np.asarray(x, dtype=float), np.asarray(y, dtype=float)], 1)
    points = points[~np.isnan(points).any(1)]
    low, high = np.array([axes.get_xlim(), axes.get_ylim()]).T
    beyond = points[((points < low) | (points > high)).any(1)]
    if not len(beyond):
        return
    style = {"color": OFF_SCALE, "markersize": 4, "clip_on": False, "gid": "off scale"}
    axes.plot(*beyond.clip(low, high).T, "x", scalex=False, scaley=False, **style)
    if not any(text.get_gid() == "off scale" for text in axes.texts):
        place = {"transform": axes.transAxes, "ha": "right", "va": "top", "gid": "off scale"}
        axes.text(1, 0.95, "× off scale", color=OFF_SCALE, size=7, backgroundcolor="w", **place)


def short(value: float) -> str:
    """A number to three digits, without an exponent from 0.0001 to 100,000."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e5 else f"{value:.3g}".replace("e+0", "e")


def _finite(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float).ravel()
    return array[np.isfinite(array)]
