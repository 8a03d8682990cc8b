"""The charts of a sweep: each metric against one swept key, as bars, lines or a grid."""

from collections.abc import Mapping, Sequence
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchmbf.app import marks
from torchmbf.app.cli.arguments import abridged, as_number
from torchmbf.app.plots.canvas import FONT, HEIGHT, Charts, chart, legend
from torchmbf.app.plots.scales import (
    MOST_RATIO,
    OFF_SCALE,
    mark_off_scale,
    scale_magnitudes,
    short,
)

Row = Mapping[str, Any]
# For each series, its jobs by their value of the key on the axis.
Series = Mapping[str, Mapping[str, Row]]

_MARKERS = "os^vD<>PX*"
# A plain axis reaches at most this many times the median.
_PLAIN_RATIO = 20


class _Metric(NamedTuple):
    key: str
    title: str
    log: bool = False


_TIME = _Metric("seconds", "Time for all runs (s)")
_DIVERGENCE = _Metric("divergence", "Fraction of runs that diverge")
_EXPERIMENTS = {
    "paper_rmse": [
        _Metric("rmse_linear", "Position RMSE (m)"),
        _Metric("rmse_nonlinear", "Velocity RMSE (m/s)"),
    ],
    "paper_cost": [
        _TIME._replace(log=True),
        _Metric("flops", "The paper's flops for one step", log=True),
    ],
    "paper_divergence": [_DIVERGENCE],
    "learned_lorenz": [_Metric("test/rmse", "RMSE of the test runs")],
    "robustness": [
        _DIVERGENCE,
        _Metric("rmse_kept", "RMSE of the runs that do not diverge"),
        _Metric("nees_kept", "Their NEES in the second half (1 is consistent)"),
        _Metric("omat", "OMAT of several targets (m)"),
        _TIME,
    ],
}


def charts(rows: Sequence[Row], swept: Sequence[str], experiment: str | None) -> Charts:
    """A chart for each metric, against a swept key. The other swept keys make the series."""
    if not swept:
        return
    candidates = [key for key in swept if key != "filter"] or ["filter"]
    # An experiment's own key comes first, and those that the user adds come after it.
    across = candidates[0] if experiment else candidates[-1]
    numeric = not any(isinstance(as_number(row[across]), str) for row in rows)
    for metric in _EXPERIMENTS.get(experiment or "") or _usual_metrics(rows):
        series: dict[str, dict[str, Row]] = {}
        for row in (row for row in rows if row.get(metric.key) is not None):
            others = [key for key in swept if key != across]
            words = [row[k] if k == "filter" else f"{k.split('.')[-1]}={row[k]}" for k in others]
            series.setdefault(", ".join(words), {})[row[across]] = row
        if series:
            draw = _lines if numeric else _grid if len(series) > 1 else _bars
            note = (
                f"; {'ringed:' if numeric else '^'} not fused" if _unfused(series, metric) else ""
            )
            yield metric.key, draw(series, metric._replace(title=metric.title + note), across)


def _usual_metrics(rows: Sequence[Row]) -> list[_Metric]:
    if any("tracks" in row for row in rows):
        return [_Metric("gospa", "GOSPA"), _Metric("hota", "HOTA (%)"), _TIME]
    positions = all(row.get("rmse_position") is not None for row in rows)
    error = _Metric("rmse_position", "Position RMSE") if positions else _Metric("rmse", "RMSE")
    return [error, _TIME, _Metric("nees", "NEES per state entry (1 is consistent)")]


def _bars(series: Series, metric: _Metric, across: str) -> Figure:
    (jobs,) = series.values()
    figure, axes = _chart_of_rows(metric, _caption(series, metric), _labels(list(jobs)), right=0.1)
    values, ceiling = [row[metric.key] for row in jobs.values()], _ceiling(series, metric)
    end = 1.08 * max(value for value in values if value <= ceiling) or 1.0
    for place, (row, value) in enumerate(zip(jobs.values(), values, strict=True)):
        if value > ceiling:
            axes.barh(place, end, 0.7, color=OFF_SCALE, gid="off scale")
            text, tip = f"» {short(value)}", end
        else:
            below, above = _interval(row, metric.key)
            whisker = {"xerr": [[below], [above]], "error_kw": {"lw": 1}} if below or above else {}
            axes.barh(place, value, 0.7, color="C0", **whisker)
            text, tip = _three_digits(value), min(value + above, end)
        text += "^" * (row in _unfused(series, metric))
        axes.text(tip + 0.02 * end, place, text, size=FONT, va="center")
    axes.set_xlim(0, 1.3 * end)
    return figure


def _lines(series: Series, metric: _Metric, across: str) -> Figure:
    longest = max(map(len, series))
    right = min(1.7, 0.3 + 0.058 * longest) if longest else 0.12
    figure, axes = chart(metric.title, _caption(series, metric), right=right, left=0.55)
    points: list[tuple[float, float]] = []
    tops, ringed, unfused = [], [], _unfused(series, metric)
    for index, (name, jobs) in enumerate(series.items()):
        ordered = sorted(
            (float(x), row[metric.key], *_interval(row, metric.key)) for x, row in jobs.items()
        )
        x, y, below, above = np.array(ordered).T
        style = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 3, "lw": 1}
        axes.errorbar(x, y, [below, above], label=name, **style)
        points += zip(x, y, strict=True)
        ringed += [(float(x), row[metric.key]) for x, row in jobs.items() if row in unfused]
        tops += [*y, *(y + above)]
    if ringed:
        axes.plot(*zip(*ringed, strict=True), "ko", markersize=7, mfc="none", mew=0.7, gid="ringed")
    places, values = np.array(points).T
    ceiling = _ceiling(series, metric)
    if metric.log or values.max() > ceiling:
        scale_magnitudes(axes, tops, ceiling, log=metric.log)
    if len(set(places)) <= 5 and (places % 1 == 0).all():
        axes.set_xticks(sorted(set(places)))
    axes.set_xlabel(across.split(".")[-1], loc="right")
    mark_off_scale(axes, places, values)
    if longest:
        legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _grid(series: Series, metric: _Metric, across: str) -> Figure:
    """A table of numbers, shaded from the lowest in each column to ten times that."""
    columns = list(dict.fromkeys(setting for jobs in series.values() for setting in jobs))
    figure, axes = _chart_of_rows(metric, "darker is higher", list(series), right=0.04)
    cells = [[jobs.get(c, {}).get(metric.key, np.nan) for c in columns] for jobs in series.values()]
    values = np.array(cells, dtype=float)
    unfused, jobs_of_row = _unfused(series, metric), list(series.values())
    fractions = metric.key == "divergence"
    shades = (
        values if fractions else np.log10(values.clip(1e-300) / np.nanmin(values, 0).clip(1e-300))
    )
    axes.imshow(shades, cmap="Reds", vmin=0, vmax=1, alpha=0.6, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        if not np.isnan(value):
            capped = metric.key.startswith("nees") and value > MOST_RATIO
            text = f"> {short(MOST_RATIO)}" if capped else short(value)
            text += "^" * (jobs_of_row[row][columns[column]] in unfused)
            axes.text(column, row, text, size=FONT - 0.5, ha="center", va="center")
    labels = [label.replace("_", "\n", 1) for label in _labels(columns)]
    axes.set_xticks(range(len(columns)), labels, size=FONT - 0.5, parse_math=False)
    return figure


def _chart_of_rows(
    metric: _Metric, caption: str, labels: Sequence[str], right: float
) -> tuple[Figure, Any]:
    left = min(1.9, 0.12 + 0.066 * max(map(len, labels)))
    height = max(HEIGHT, 0.62 + 0.15 * len(labels))
    figure, axes = chart(metric.title, caption, left=left, right=right, height=height)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    return figure, axes


def _three_digits(value: float) -> str:
    """With its trailing zeros, so that neighbouring bars can be compared digit by digit."""
    return f"{value:#.3g}" if 1e-4 <= value < 99 else short(value)


def _labels(settings: list[str]) -> list[str]:
    labels = [abridged(setting) for setting in settings]
    return labels if len(set(labels)) == len(labels) else settings


def _ceiling(series: Series, metric: _Metric) -> float:
    """The value above which a job is off the scale."""
    values = [row[metric.key] for jobs in series.values() for row in jobs.values()]
    if metric.key.startswith("nees"):
        return max(min(values), min(MOST_RATIO, _PLAIN_RATIO * median_low(values)))
    if metric.log or metric.key == "divergence":
        return np.inf
    return _PLAIN_RATIO * median_low(values) or np.inf


def _unfused(series: Series, metric: _Metric) -> list[Row]:
    """The jobs to mark on a chart of time."""
    rows = [row for jobs in series.values() for row in jobs.values()]
    return marks.unfused(rows) if metric.key == "seconds" else []


def _caption(series: Series, metric: _Metric) -> str:
    rows = [row for jobs in series.values() for row in jobs.values()]
    if not any(any(_interval(row, metric.key)) for row in rows):
        return ""
    return "whiskers: range of repeats" if metric.key == "seconds" else "whiskers: 95% intervals"


def _interval(row: Row, key: str) -> tuple[float, float]:
    """How far the whisker reaches below and above the value."""
    if row.get(f"{key}_low") is not None:
        return row[key] - row[f"{key}_low"], row[f"{key}_high"] - row[key]
    reach = 1.96 * (row.get(f"{key}_se") or 0.0)
    return reach, reach
