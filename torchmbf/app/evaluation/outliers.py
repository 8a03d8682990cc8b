"""Counting the readings that an outlier rule distrusted."""

from collections import Counter
from collections.abc import Mapping

import torch

from torchmbf.app.evaluation import sizing
from torchmbf.app.evaluation.runner import Runner
from torchmbf.data.batch import Batch
from torchmbf.data.errors import counted
from torchmbf.execution.results import Result
from torchmbf.filters.base import Filter
from torchmbf.metrics.accuracy import counted_steps


def count_readings(batch: Batch, result: Result) -> dict[str, int]:
    """The counts for `metrics.json`, without padding or failed runs. Without a rule, none."""
    if result.observation_weights is None:
        return {}
    weights = result.observation_weights[counted_steps(result, batch.lengths)]
    return {
        "readings": int((~weights.isnan()).sum()),
        "readings_down_weighted": int((weights < 1).sum()),
        "readings_left_out": int((weights == 0).sum()),
    }


@torch.no_grad()
def filter_and_count(filter: Filter, batch: Batch, seed: int) -> dict[str, int]:
    """The same counts from a pass of their own, which only a filter with a rule makes."""
    if filter.outliers is None:
        return {}
    runs, steps = batch.observations.shape[:2]
    chunk = sizing.runs_at_once(filter, filter.model.initial_mean.device, runs, steps, False, 0)
    counts: Counter[str] = Counter()
    for part, result in Runner(filter.eval(), False, (), seed, 1).run([batch], runs, chunk):
        counts.update(count_readings(part, result))
    return dict(counts)


def describe_counts(values: Mapping[str, float | None]) -> str:
    """The counts as a sentence."""
    total, lowered, left_out = (
        int(values[f"readings{kind}"] or 0) for kind in ("", "_down_weighted", "_left_out")
    )
    return (
        f"{lowered:,} of {counted(total, 'reading')} down-weighted "
        f"({lowered / max(total, 1):.1%}), {left_out:,} of them left out"
    )
