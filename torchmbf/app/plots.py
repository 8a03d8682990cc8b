"""The pictures of one evaluation."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchmbf.app.canvas import panels
from torchmbf.app.scores import LEVEL
from torchmbf.app.terminal import printable
from torchmbf.metrics import chi_squared_band
from torchmbf.models.model import Model

_MOST_ENTRIES = 5
_MOST_POINTS = 5000
_OVER_STEPS = {
    "nees": "NEES per entry",
    "nis": "NIS per reading",
    "coverage": f"share within the {LEVEL:.0%} interval",
    "ess": "effective sample size (particles)",
    "particle_share": "particles' share of the measurement",
}


class Example(NamedTuple):
    """One run: its estimates, their deviations and the truth, each `[T, D]`, and its times."""

    name: str
    mean: Tensor
    std: Tensor | None
    states: Tensor | None
    times: Tensor | None


def estimate(title: str, model: Model, example: Example) -> Figure:
    """Estimate against truth: the tracks on a map, and the main entries over time."""
    tracks = [target[:2] for target in model.positions if len(target) >= 2]
    ranked = [*sum(model.positions, ()), *model.nonlinear, *model.linear]
    entries = list(dict.fromkeys(ranked))[:_MOST_ENTRIES]
    figure, axes = panels(f"{title}: {printable(example.name)[:80]}", bool(tracks) + len(entries))
    shown = _thinned(len(example.mean))
    mean = example.mean[shown]
    truth = torch.full_like(mean, torch.nan) if example.states is None else example.states[shown]
    if tracks:
        _draw_map(axes.pop(0), model, tracks, mean, truth)

    moments = shown if example.times is None else example.times[shown]
    for panel, entry in zip(axes, entries, strict=True):
        panel.plot(moments, mean[:, entry], label="estimate", marker="." if len(mean) == 1 else "")
        if example.std is not None:
            reach = 2 * example.std[shown, entry]
            band = (mean[:, entry] - reach, mean[:, entry] + reach)
            panel.fill_between(moments, *band, alpha=0.25, label="± 2 deviations")
        _draw_truth(panel, moments, truth[:, entry], "truth")
        panel.set_xlabel("step" if example.times is None else "time (s)")
        panel.set_ylabel(_labelled(model, model.state_names[entry], [entry]))
    axes[0].legend()
    return figure


def errors(title: str, model: Model, curves: Mapping[str, Tensor]) -> Figure | None:
    """Each RMSE over the steps, above its Cramér-Rao bound."""
    parts = {"rmse_linear": model.linear, "rmse_nonlinear": model.nonlinear}
    positions = sum(model.positions, ())
    if positions and positions not in parts.values():
        parts["rmse_position"] = positions
    parts = {name: entries for name, entries in parts.items() if name in curves}
    if not parts:
        return None
    figure, axes = panels(title, len(parts))
    for panel, (name, entries) in zip(axes, parts.items(), strict=True):
        _draw_curve(panel, curves[name], label="RMSE")
        if f"{name}_bound" in curves:
            _draw_curve(panel, curves[f"{name}_bound"], "k--", label="Cramér-Rao bound")
        panel.set_ylabel(_labelled(model, f"RMSE, {name.removeprefix('rmse_')} entries", entries))
        _widen_scale(panel, torch.cat([curves[name], curves.get(f"{name}_bound", curves[name])]))
        panel.legend()
    return figure


def consistency(
    title: str, curves: Mapping[str, Tensor], counts: Mapping[str, Tensor]
) -> Figure | None:
    """NEES and NIS in their bands, coverage, and the state of the particles, over the steps."""
    names = [name for name in _OVER_STEPS if name in curves]
    if not names:
        return None
    figure, axes = panels(title, len(names))
    for panel, name in zip(axes, names, strict=True):
        _draw_curve(panel, curves[name], label="measured")
        panel.set_ylabel(_OVER_STEPS[name])
        if name in ("nees", "nis"):
            shown = _thinned(len(curves[name]))
            band = chi_squared_band(counts[name][shown], LEVEL)
            label = f"{LEVEL:.0%} band of an honest filter"
            panel.fill_between(shown, *band, color="0.5", alpha=0.3, label=label)
            _widen_scale(panel, curves[name])
            panel.legend()
        elif name == "coverage":
            panel.axhline(LEVEL, color="k", linestyle="--", label="honest")
            panel.legend()
    return figure


def rmse_units(model: Model) -> dict[str, str]:
    """The unit of each RMSE; empty where its entries do not share one."""
    positions = sum(model.positions, ())
    return {
        "rmse": _unit(model, positions if len(model.positions) > 1 else range(model.state_size)),
        "rmse_position": _unit(model, positions),
        "rmse_linear": _unit(model, model.linear),
        "rmse_nonlinear": _unit(model, model.nonlinear),
    }


def _unit(model: Model, entries: Sequence[int]) -> str:
    units = {model.state_units[entry] for entry in entries}
    return units.pop() if len(units) == 1 else ""


def _labelled(model: Model, text: str, entries: Sequence[int]) -> str:
    unit = _unit(model, entries)
    return f"{text} ({unit})" if unit else text


def _draw_map(
    panel: Any, model: Model, tracks: Sequence[Sequence[int]], mean: Tensor, truth: Tensor
) -> None:
    for target, (x, y) in enumerate(tracks):
        first = target == 0
        panel.plot(mean[:, x], mean[:, y], color="C0", label="estimate" if first else None)
        panel.plot(mean[0, x], mean[0, y], "o", color="C0", label="start" if first else None)
        _draw_truth(panel, truth[:, x], truth[:, y], "truth" if first else None)
    sensors = getattr(model, "sensors", None)
    if isinstance(sensors, Tensor) and sensors.dim() == 2 and sensors.shape[1] >= 2:
        panel.plot(*sensors.detach().cpu().T[:2], "^", color="C1", markersize=4, label="sensors")
    x, y = tracks[0]
    panel.set_xlabel(_labelled(model, model.state_names[x], [x]))
    panel.set_ylabel(_labelled(model, model.state_names[y], [y]))
    panel.set_aspect("equal", adjustable="datalim")
    panel.legend(fontsize="small")


def _draw_truth(panel: Any, x: Tensor, y: Tensor, label: str | None) -> None:
    known = y.isfinite()
    if known.any():
        panel.plot(x, y, "k--" if known.all() else "k.", linewidth=1, label=label)


def _draw_curve(panel: Any, curve: Tensor, *style: str, label: str) -> None:
    steps = curve.isfinite().nonzero()[:, 0]
    steps = steps[_thinned(len(steps))]
    panel.plot(steps, curve[steps], *style, label=label, marker="." if len(steps) < 4 else "")
    panel.set_xlabel("step")


def _widen_scale(panel: Any, values: Tensor) -> None:
    """A logarithmic axis for values that span decades, and otherwise one from zero."""
    positive = values[values.isfinite() & (values > 0)]
    if len(positive) and positive.max() > 30 * positive.min():
        panel.set_yscale("log")
    else:
        panel.set_ylim(bottom=0)


def _thinned(count: int) -> Tensor:
    return torch.arange(0, count, max(1, -(-count // _MOST_POINTS)))
