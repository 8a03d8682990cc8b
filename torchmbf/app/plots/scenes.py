"""Tracks among the detections that they came from."""

import numpy as np
import torch
from torch import Tensor

from torchmbf.app.plots.canvas import Charts, chart
from torchmbf.models.model import Model
from torchmbf.tracking import Tracks

_MOST_DETECTIONS, _MOST_TRACKS = 20_000, 500
_HEIGHT = 3.2


def charts(title: str, model: Model, measured: Tensor, tracks: Tracks, places: Tensor) -> Charts:
    """The first run in the first two measurement entries, and along the first over the scans.

    Args:
        measured: Its detections as the model measures them, `[T, M, P]`.
        places: The same for its slots, `[T, K, P]`.
    """
    names = [*(model.observation_names or (f"y{n}" for n in range(places.shape[-1]))), "scan"]
    scans = torch.arange(len(places), device=places.device)[:, None, None]
    points, paths = (
        torch.cat([x, scans.expand(-1, x.shape[1], 1)], -1).numpy(force=True)
        for x in (measured, places)
    )
    points = points[np.isfinite(points).all(-1)]
    points = points[:: len(points) // _MOST_DETECTIONS + 1]
    shown = tracks.present[0].numpy(force=True)
    paths, labels = paths[shown], tracks.labels[0].numpy(force=True)[shown]
    numbers, counts = np.unique(labels, return_counts=True)
    longest = numbers[np.argsort(-counts, kind="stable")[:_MOST_TRACKS]]
    views = {"plane": (0, 1)} if len(names) > 2 else {}
    for name, (across, up) in (views | {"time": (-1, 0)}).items():
        caption = f"{names[up]} against {names[across]}; grey: detections; a colour: a track"
        figure, axes = chart(title, caption, height=_HEIGHT)
        axes.plot(points[:, across], points[:, up], ".", color="0.7", markersize=1.5, mew=0)
        for label in np.sort(longest):
            axes.plot(*paths[labels == label][:, [across, up]].T, ".-", lw=1, markersize=1, mew=0)
        if name == "plane" and model.state_units[0] == "px":
            axes.invert_yaxis()
        yield name, figure
