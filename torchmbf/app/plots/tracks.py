"""A track in degrees: its map over the fixes, and its speed."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from torchmbf.app.cli.terminal import printable
from torchmbf.app.plots.canvas import WIDTH, Charts, chart, legend
from torchmbf.app.plots.curves import thinned
from torchmbf.app.plots.estimates import Example
from torchmbf.data.gps import geodesy

if TYPE_CHECKING:
    from torchmbf.data import Track

_MOST_POINTS = 20_000


def charts(title: str, track: "Track", example: Example) -> Charts:
    """The map, in distances east and north of the start, and the speed over time."""
    caption = f"{title}: {printable(example.name)}"[:50]
    tables, steps = track.recordings, len(example.mean)
    run = tables.run_names.index(example.name)
    assert tables.controls is not None
    assert example.times is not None
    assert example.std is not None
    origins, mean = track.origins[run, :steps].numpy(), example.mean.double().numpy()
    local = {"fixes": tables.observations[run, :steps].numpy(), "estimate": mean[:, :2]}
    if example.states is not None:
        local["truth"] = example.states[:, :2].double().numpy()
    places = {name: geodesy.to_degrees(origins, offsets)[0] for name, offsets in local.items()}
    gaps = np.flatnonzero(tables.controls[run, : steps - 1, 4].numpy() == 0) + 1
    yield "map", _map(caption, origins[0], places, gaps)

    shown = thinned(steps).numpy()
    seconds = (example.times - example.times[0]).numpy()
    scale, unit = (
        (3600, "h") if seconds[-1] > 10_800 else (60, "min") if seconds[-1] > 300 else (1, "s")
    )
    speed, reach = np.hypot(*mean[:, 2:].T), 2 * example.std[:, 2:].amax(1).numpy()
    time, speed, reach = (
        np.insert(x[shown], np.searchsorted(shown, gaps), np.nan)
        for x in (seconds / scale, speed, reach)
    )
    figure, axes = chart("speed (m/s)", caption, height=WIDTH)
    axes.plot(time, speed, lw=1, label="estimate")
    axes.fill_between(time, (speed - reach).clip(0), speed + reach, alpha=0.25, label="± 2σ")
    axes.set_xlabel(f"time ({unit})", loc="right")
    axes.set_ylim(0, 1.3 * np.nan_to_num(speed).max() + 0.5)
    legend(axes)
    yield "speed", figure


def _map(
    caption: str, start: np.ndarray, places: dict[str, np.ndarray], gaps: np.ndarray
) -> Figure:
    metres = {name: geodesy.to_metres(start, own)[0] for name, own in places.items()}
    # Wild fixes do not set the scale.
    reached = np.nan_to_num(metres["estimate"])
    low, high = reached.min(0), reached.max(0)
    scale, unit = (1000, "km") if (high - low).max() > 3000 else (1, "m")
    north, east = "NS"[int(start[0] < 0)], "EW"[int(start[1] < 0)]
    title = f"{unit} from {abs(start[0]):.4f}° {north}, {abs(start[1]):.4f}° {east}"
    figure, axes = chart(title, caption, height=WIDTH)
    dot = 2 if len(reached) > 100 else 6
    styles = {
        "fixes": {"color": "C1", "marker": ".", "markersize": dot, "ls": "", "mew": 0.3},
        "truth": {"color": "k", "lw": 0.6, "ls": "--"},
        "estimate": {"color": "C0", "lw": 1},
    }
    stride = -(-len(reached) // _MOST_POINTS)
    for name in (name for name in styles if name in metres):
        points = np.insert(metres[name][::stride], -(-gaps // stride), np.nan, axis=0) / scale
        axes.plot(*points.T, label=name, **styles[name])
    axes.plot(*reached[0] / scale, "oC0", markersize=4, label="start")
    half = axes.bbox.size / axes.bbox.size.min() * (0.56 * (high - low).max() + 5)
    xlim, ylim = np.stack([(low + high) / 2 - half, (low + high) / 2 + half], 1) / scale
    axes.set(xlim=xlim, ylim=ylim)
    axes.set_xlabel("east", loc="right")
    legend(axes, loc="best")
    return figure
