"""The figure of a sweep: some metrics against one swept key, with a series for each filter."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from torchmbf.app.arguments import abridged, as_number
from torchmbf.app.canvas import panels

Row = Mapping[str, Any]
_MARKERS = "os^vD<>PX*"


class _Panel(NamedTuple):
    metric: str
    label: str
    scale: str = "linear"


class _Layout(NamedTuple):
    title: str
    panels: Sequence[_Panel]
    axis_label: str | None = None


_TIME = _Panel("seconds", "time for all runs (s)", "log")
_DIVERGENCE = _Panel("divergence", "share of runs that diverge")
_ANY_SWEEP = _Layout(
    "The jobs of the sweep (bars: 95% intervals)",
    [_Panel("rmse", "RMSE"), _Panel("nees", "NEES per entry (1 is honest)", "log"), _TIME],
)
_EXPERIMENTS = {
    "paper_rmse": _Layout(
        "Accuracy against the number of particles (bars: 95% intervals)",
        [
            _Panel("rmse_linear", "RMSE of the position (m)"),
            _Panel("rmse_nonlinear", "RMSE of the velocity (m/s)"),
        ],
        "particles",
    ),
    "paper_cost": _Layout(
        "Cost against the number of particles (bars: fastest and slowest repeat)",
        [_TIME, _Panel("flops", "the paper's flops for one step", "log")],
        "particles",
    ),
    "paper_divergence": _Layout(
        "Divergence against the number of targets (bars: 95% intervals)", [_DIVERGENCE], "targets"
    ),
    "robustness": _Layout(
        "Each filter on each scenario (bars: 95% intervals)",
        [
            _DIVERGENCE,
            _Panel("rmse_kept", "RMSE of the kept runs (m, if a position)", "log"),
            _Panel("nees_kept", "NEES, second half of the kept runs", "log"),
            _TIME,
        ],
    ),
}


def draw(rows: Sequence[Row], swept: Sequence[str], experiment: str | None) -> Figure | None:
    """Plot against the last swept key other than the filter. The other keys make the series."""
    layout = _EXPERIMENTS.get(experiment or "", _ANY_SWEEP)
    shown = [p for p in layout.panels if any(row.get(p.metric) is not None for row in rows)]
    if not shown or not swept:
        return None
    candidates = [key for key in swept if key != "filter"] or ["filter"]
    # An experiment's own key comes first, and those that the user adds after it.
    across = candidates[0] if experiment else candidates[-1]
    series: dict[str, list[Row]] = {}
    for row in rows:
        name = ", ".join(row[k] if k == "filter" else f"{k}={row[k]}" for k in swept if k != across)
        series.setdefault(name, []).append(row)

    settings = list(dict.fromkeys(row[across] for row in rows))
    numeric = not any(isinstance(as_number(setting), str) for setting in settings)
    figure, axes = panels(layout.title, len(shown), columns=2 if len(shown) == 4 else 3)
    figure.set_layout_engine("constrained")
    figure.set_size_inches(figure.get_figwidth() + 2, figure.get_figheight() + 1)
    for panel, wanted in zip(axes, shown, strict=True):
        for index, (name, members) in enumerate(series.items()):
            shift = 0.7 * ((index + 0.5) / len(series) - 0.5)
            points = [
                (float(row[across]) if numeric else settings.index(row[across]) + shift, row)
                for row in members
            ]
            _draw_series(panel, points, wanted.metric, name, index, joined=numeric)
        if not numeric:
            labels = [abridged(setting) for setting in settings]
            labels = labels if len(set(labels)) == len(labels) else settings
            panel.set_xticks(range(len(labels)), labels, rotation=20, ha="right", parse_math=False)
        elif len(settings) <= 10:
            panel.set_xticks([float(setting) for setting in settings])
        panel.set(xlabel=layout.axis_label or across, ylabel=wanted.label, yscale=wanted.scale)
    if any(series):
        axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _draw_series(
    panel: Any, points: list[tuple[float, Row]], metric: str, name: str, index: int, joined: bool
) -> None:
    points = sorted((p for p in points if p[1].get(metric) is not None), key=lambda p: p[0])
    bars = [_bar(row, metric) for _, row in points]
    panel.errorbar(
        [x for x, _ in points],
        [row[metric] for _, row in points],
        [[below for below, _ in bars], [above for _, above in bars]],
        label=name,
        color=f"C{index}",
        marker=_MARKERS[index % len(_MARKERS)],
        markersize=4,
        linestyle="-" if joined else "none",
        capsize=2,
    )


def _bar(row: Row, metric: str) -> tuple[float, float]:
    """How far the error bar reaches below and above the value."""
    if row.get(f"{metric}_low") is not None:
        return row[metric] - row[f"{metric}_low"], row[f"{metric}_high"] - row[metric]
    reach = 1.96 * (row.get(f"{metric}_se") or 0.0)
    return reach, reach
