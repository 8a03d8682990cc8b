"""One run's estimate against its truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchmbf.app.cli.terminal import printable
from torchmbf.app.plots.canvas import Charts, chart, curve_chart, legend
from torchmbf.app.plots.curves import thinned
from torchmbf.app.plots.scales import limits_around, mark_off_scale
from torchmbf.app.plots.units import unit, with_unit
from torchmbf.models.model import Model

_MOST_ENTRIES = 5


class Example(NamedTuple):
    """One run: its estimates, their standard deviations and the truth, `[T, D]`, and its times."""

    name: str
    mean: Tensor
    std: Tensor | None
    states: Tensor | None
    times: Tensor | None


def charts(title: str, model: Model, example: Example) -> Charts:
    """The tracks on a map, and the main state entries over time."""
    caption = f"{title}: {printable(example.name)}"[:50]
    shown = thinned(len(example.mean))
    mean = example.mean[shown].double()
    truth = mean * torch.nan if example.states is None else example.states[shown].double()
    reach = torch.zeros_like(mean) if example.std is None else 2 * example.std[shown].double()
    if tracks := [target[:2] for target in model.positions if len(target) >= 2]:
        yield "map", _map(caption, model, tracks, mean, truth, reach)

    moments = shown if example.times is None else example.times[shown]
    ranked = [*sum(model.positions, ()), *model.nonlinear, *model.linear]
    for index, entry in enumerate(list(dict.fromkeys(ranked))[:_MOST_ENTRIES]):
        name = model.state_names[entry]
        figure, axes = curve_chart(with_unit(name, unit(model, [entry])), caption)
        estimate, true, width = mean[:, entry], truth[:, entry], reach[:, entry]
        axes.plot(moments, estimate, lw=1, label="estimate", marker="." if len(mean) == 1 else "")
        if example.std is not None:
            axes.fill_between(moments, estimate - width, estimate + width, alpha=0.25, label="± 2σ")
        _draw_truth(axes, moments, true, "truth")
        axes.set_xlabel("step" if example.times is None else "time (s)", loc="right")
        axes.set_ylim(_limits(estimate, true, width))
        mark_off_scale(axes, moments, estimate)
        if index == 0:
            legend(axes)
        yield name, figure


def _map(
    caption: str,
    model: Model,
    tracks: Sequence[Sequence[int]],
    mean: Tensor,
    truth: Tensor,
    reach: Tensor,
) -> Figure:
    east, north = (list(entries) for entries in zip(*tracks, strict=True))
    title = f"{model.state_names[north[0]]} against {model.state_names[east[0]]}"
    figure, axes = chart(with_unit(title, unit(model, tracks[0])), caption, right=0.8)
    for target, (x, y) in enumerate(tracks):
        first = target == 0
        axes.plot(mean[:, x], mean[:, y], "C0", lw=1, label="estimate" if first else None)
        axes.plot(mean[0, x], mean[0, y], "oC0", markersize=4, label="start" if first else None)
        _draw_truth(axes, truth[:, x], truth[:, y], "truth" if first else None)
    corners = torch.tensor([_limits(mean[:, k], truth[:, k], reach[:, k]) for k in (east, north)]).T
    sensors = getattr(model, "sensors", None)
    if isinstance(sensors, Tensor) and sensors.dim() == 2 and sensors.shape[1] >= 2:
        places = sensors.detach().cpu()[:, :2]
        axes.plot(*places.T, "^C1", markersize=3, label="sensors", clip_on=False)
        corners = torch.cat([corners, places])

    # Both axes get the same scale.
    low, high = corners.aminmax(dim=0)
    sides = corners.new_tensor(axes.bbox.size)
    half = sides * ((high - low) / sides).max() / 2
    xlim, ylim = torch.stack([(low + high) / 2 - half, (low + high) / 2 + half], 1).tolist()
    axes.set(xlim=xlim, ylim=ylim)
    mark_off_scale(axes, mean[:, east].flatten(), mean[:, north].flatten())
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _limits(estimate: Tensor, truth: Tensor, reach: Tensor) -> tuple[float, float]:
    """Around the truth, or where there is none, around the middle 90% of the estimates."""
    reference, finite = truth[truth.isfinite()], estimate[estimate.isfinite()]
    if not len(reference) and len(finite):
        reference = finite.quantile(finite.new_tensor([0.05, 0.95]), interpolation="nearest")
    spread = reach.nanquantile(0.1).nan_to_num(0, 0).item()
    return limits_around(
        reference, torch.stack([estimate - reach, estimate, estimate + reach]), spread
    )


def _draw_truth(axes: Any, x: Tensor, y: Tensor, label: str | None) -> None:
    known = y.isfinite()
    if known.any():
        style = "k--" if known.all() and len(y) > 1 else "k."
        axes.plot(x, y, style, lw=0.8, markersize=2, label=label)
