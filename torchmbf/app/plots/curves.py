"""Means over the runs, step by step: the errors, and the consistency of the covariances."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmbf.app.evaluation.scores import LEVEL
from torchmbf.app.plots.canvas import Charts, curve_chart, legend
from torchmbf.app.plots.scales import MOST_RATIO, mark_off_scale, scale_magnitudes
from torchmbf.app.plots.units import rmse_units, with_unit
from torchmbf.metrics import chi_squared_band
from torchmbf.models.model import Model

_MOST_POINTS = 5000
_CONSISTENCY = {
    "nees": "NEES per state entry",
    "nis": "NIS per reading",
    "coverage": f"Coverage of the {LEVEL:.0%} interval",
    "ess": "Effective sample size",
    "particle_share": "Fraction of the update done by particles",
}


def errors(caption: str, model: Model, curves: Mapping[str, Tensor]) -> Charts:
    """Each RMSE above its Cramér-Rao bound, with that of the position first."""
    positions, units = sum(model.positions, ()), rmse_units(model)
    parts = {"position": positions, "linear": model.linear, "nonlinear": model.nonlinear}
    for part, entries in parts.items():
        name = f"rmse_{part}"
        if name not in curves or (part != "position" and entries == positions):
            continue
        title = "Position RMSE" if part == "position" else f"RMSE of the {part} entries"
        figure, axes = curve_chart(with_unit(title, units[name]), caption)
        curve, bound = curves[name], curves.get(f"{name}_bound")
        _draw(axes, curve, label="RMSE")
        if bound is not None:
            _draw(axes, bound, "k--", label="Cramér-Rao bound")
            legend(axes)
        typical = curve.nanquantile(0.1).item() or torch.inf
        values = curve if bound is None else torch.cat([curve, bound])
        scale_magnitudes(axes, values, MOST_RATIO * typical)
        mark_off_scale(axes, torch.arange(len(curve)), curve)
        yield part, figure


def consistency(caption: str, curves: Mapping[str, Tensor], counts: Mapping[str, Tensor]) -> Charts:
    """NEES and NIS in their chi-squared bands, coverage, and the state of the particles."""
    for name in (name for name in _CONSISTENCY if name in curves):
        figure, axes = curve_chart(_CONSISTENCY[name], caption)
        curve = curves[name]
        _draw(axes, curve)
        if name in ("nees", "nis"):
            shown = thinned(len(curve))
            low, high = chi_squared_band(counts[name][shown], LEVEL)
            label = f"{LEVEL:.0%} band of a consistent filter"
            axes.fill_between(shown, low, high, color="0.5", alpha=0.3, lw=0, label=label)
            scale_magnitudes(axes, torch.cat([curve, high]), MOST_RATIO)
            mark_off_scale(axes, shown, curve[shown])
            legend(axes, loc="lower right")
        elif name == "coverage":
            axes.axhline(LEVEL, color="k", linestyle="--", lw=1, label="consistent")
            axes.set_ylim(0, 1.05)
            legend(axes, loc="lower right")
        else:
            axes.set_ylim(bottom=0)
        yield name, figure


def thinned(count: int) -> Tensor:
    """Evenly spaced indices below `count`, no more than a chart can show."""
    return torch.arange(0, count, max(1, -(-count // _MOST_POINTS)))


def _draw(axes: Any, curve: Tensor, *style: str, label: str | None = None) -> None:
    steps = curve.isfinite().nonzero()[:, 0]
    steps = steps[thinned(len(steps))]
    axes.plot(steps, curve[steps], *style, lw=1, label=label, marker="." if len(steps) < 4 else "")
    axes.set_xlabel("step", loc="right")
