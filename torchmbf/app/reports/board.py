"""Numbers in TensorBoard."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

# TensorBoard sorts groups of cards by name, and opens the first two.
FIRST_GROUP, SECOND_GROUP = "1 RMSE and time", "2 learning"
_MOST_POINTS = 500
_MAIN = ("gospa", "hota", "rmse", "nees", "divergence", "log_likelihood", "seconds")


def fresh_writer(folder: Path) -> SummaryWriter:
    """A writer for `folder`, without the events of an earlier attempt at the same job."""
    for stale in folder.glob("events.out.tfevents.*.torchmbf"):
        stale.unlink()
    return SummaryWriter(str(folder), max_queue=1000, filename_suffix=".torchmbf")


def leading_rmse(values: Mapping[str, float | None]) -> float | None:
    """The RMSE of the position if the model names one, and otherwise that of the state."""
    position = values.get("rmse_position")
    return values.get("rmse") if position is None else position


def add_result(
    writer: SummaryWriter, settings: dict[str, Any], values: Mapping[str, float | None]
) -> None:
    """Log a run's settings and final numbers, with RMSE and time first."""
    first = {"RMSE": leading_rmse(values), "GOSPA": values.get("gospa")}
    first["Time (s)"] = values["seconds"]
    first = {name: value for name, value in first.items() if value is not None}
    # HParams puts five settings before any metric, which fills the screen. It sorts capitals
    # first, so these two lead the table if they are logged among the settings.
    _, start, end = hparams(first | settings, {})
    # `add_hparams` would open a second run, and limit the columns to those of the first job read.
    _add(writer, start)
    for name, value in first.items():
        # A line, since a card takes the lowest and the highest of single points for outliers.
        for step in (0, 1):
            writer.add_scalar(f"{FIRST_GROUP}/{name}", value, step)
    for name, value in values.items():
        writer.add_scalar(f"{'main' if name in _MAIN else 'other'}/{name}", value, 0)
    _add(writer, end)


def add_curves(writer: SummaryWriter, curves: Mapping[str, Tensor]) -> None:
    """Log each curve `[T]` under its tag, thinned if it is long. A step takes one event."""
    by_step: dict[int, Any] = defaultdict(Summary)
    for tag, curve in curves.items():
        steps = curve.isfinite().nonzero()[:, 0]
        steps = steps[:: max(1, -(-len(steps) // _MOST_POINTS))]
        for step, value in zip(steps.tolist(), curve[steps].float().tolist(), strict=True):
            by_step[step].value.add(tag=tag, simple_value=value)
    for step in sorted(by_step):
        _add(writer, by_step[step], step)


def _add(writer: SummaryWriter, summary: Any, step: int | None = None) -> None:
    assert writer.file_writer is not None
    writer.file_writer.add_summary(summary, step)
