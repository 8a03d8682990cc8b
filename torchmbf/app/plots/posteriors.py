"""A posterior's traces and pairs, from samples `[chains, num_samples]` by name."""

from collections.abc import Mapping
from itertools import combinations, islice

import numpy as np

from torchmbf.app.plots import canvas

_MOST_TRACES, _MOST_PAIRS, _MOST_POINTS = 16, 15, 1000


def traces(samples: Mapping[str, np.ndarray]) -> canvas.Charts:
    """Each entry along its chains."""
    for name, chains in islice(samples.items(), _MOST_TRACES):
        figure, axes = canvas.chart(name, "by sample, a line for each chain")
        shown = np.arange(chains.shape[1])[_thinned(chains)]
        axes.plot(shown, chains[:, shown].T, linewidth=0.5)
        yield name, figure


def pairs(samples: Mapping[str, np.ndarray]) -> canvas.Charts:
    """Each entry against each other, with a colour for each chain."""
    for across, up in islice(combinations(samples, 2), _MOST_PAIRS):
        figure, axes = canvas.chart(up, f"against {across}")
        points = (samples[name][:, _thinned(samples[name])].T for name in (across, up))
        axes.plot(*points, ".", markersize=1.5, alpha=0.5)
        yield f"{up} against {across}", figure


def _thinned(chains: np.ndarray) -> slice:
    return slice(None, None, -(-chains.shape[1] // _MOST_POINTS))
