"""Numbers in TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

_MOST_POINTS = 500
# At first the HParams tab shows only the five metrics whose tags come first in the alphabet.
_MAIN = ("rmse", "nees", "divergence", "log_likelihood", "seconds")


def fresh_writer(folder: Path) -> SummaryWriter:
    """A writer for `folder`, without the events of an earlier attempt at the same job."""
    for stale in folder.glob("events.out.tfevents.*.torchmbf"):
        stale.unlink()
    return SummaryWriter(str(folder), filename_suffix=".torchmbf")


def add_result(
    writer: SummaryWriter, settings: dict[str, Any], values: Mapping[str, float | None]
) -> None:
    """Log a run's settings and final numbers, for the HParams tab.

    `add_hparams` would open a second run, and fix the tab's columns to those of the first job read.
    """
    _, start, end = hparams(settings, {})
    events = writer._get_file_writer()
    events.add_summary(start)
    for name, value in values.items():
        writer.add_scalar(f"{'main' if name in _MAIN else 'other'}/{name}", value, 0)
    events.add_summary(end)


def add_curves(
    writer: SummaryWriter, curves: Mapping[str, Tensor], units: Mapping[str, str]
) -> None:
    """Log each curve `[T]` against the step, thinned if it is long, with its unit in its tag."""
    for name, curve in curves.items():
        # A slash would open another group of charts.
        unit = units.get(name.removesuffix("_bound"), "").replace("/", " per ")
        tag = f"step/{name} ({unit})" if unit else f"step/{name}"
        steps = curve.isfinite().nonzero()[:, 0]
        steps = steps[:: max(1, -(-len(steps) // _MOST_POINTS))]
        for step, value in zip(steps.tolist(), curve[steps].tolist(), strict=True):
            writer.add_scalar(tag, value, step)
