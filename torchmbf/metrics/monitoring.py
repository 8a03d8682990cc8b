"""Telling from the innovations alone that a filter has lost track."""

import torch
from torch import Tensor

from torchmbf.execution.inputs import require_count
from torchmbf.execution.results import Result
from torchmbf.metrics.accuracy import counted_steps
from torchmbf.metrics.consistency import nis
from torchmbf.metrics.precision import in_float64

_CAP = 4  # times the threshold: a quarter of the window has to be bad, so outliers raise no flag


@torch.no_grad()
def lost_track(
    result: Result,
    observations: Tensor,
    *,
    lengths: Tensor | None = None,
    window: int = 20,
    threshold: float = 4.0,
    per_step: bool = False,
) -> Tensor:
    """Which runs have lost track at their end, `[B]`, judged without the truth.

    The flag is up while the NIS for each reading averages more than `threshold` over the last
    `window` steps with a measurement, and while one of those steps is a restart of an adaptive
    filter. A failed run is flagged throughout.

    Args:
        result: From a filter called with `"nis"` in `keep`.
        observations: What it filtered, `[B, T, P]`.
        lengths: Each run's number of steps, `[B]`.
        window: A number of steps.
        threshold: The default means innovations twice as large as the filter expects.
        per_step: Return the flag after each step, `[B, T]`. It stays as it is past a run's length.
    """
    window = require_count("window", window)
    if not threshold > 0:
        raise ValueError(f"threshold must be positive; got {threshold}")
    value, dof = nis(result, observations, lengths=lengths)
    score = (in_float64(value) / in_float64(dof).clamp(min=1)).clamp(max=_CAP * threshold)
    measured = (dof > 0).to(score.device).cumsum(1)
    flags = _recent(score, measured, window) > window * threshold
    if result.restarts is not None:
        restarts = result.restarts.masked_fill(~counted_steps(result, lengths), 0)
        flags |= _recent(in_float64(restarts), measured, window) > 0
    flags = flags.to(result.failed.device) | result.failed[:, None]
    return flags if per_step else flags[:, -1]


def _recent(values: Tensor, measured: Tensor, window: int) -> Tensor:
    """The sum over the last `window` measured steps; `measured` counts them up to each step."""
    totals = torch.nn.functional.pad(values.cumsum(1), (1, 0))
    return totals[:, 1:] - totals.gather(1, torch.searchsorted(measured, measured - window + 1))
