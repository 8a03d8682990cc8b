"""Treating some runs of a batch differently: those that have ended or failed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf.execution import failures
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys


def select_runs(chosen: Tensor, new: Any, old: Any) -> Any:
    """The belief `new` for the runs `chosen`, and `old` for the others."""
    return tree_map(lambda a, b: torch.where(failures.spread(chosen, a), a, b), new, old)


def hold_last(history: Report, lengths: Tensor | None) -> Report:
    """Past each run's length, repeat its last results and add nothing to its likelihood."""
    if lengths is None:
        return history
    index = torch.arange(history["mean"].shape[1], device=lengths.device)
    source = index.minimum(lengths[:, None] - 1)
    runs = torch.arange(len(lengths), device=lengths.device)[:, None]
    held = {name: values[runs, source] for name, values in history.items()}
    return held | {"log_likelihood": history["log_likelihood"].masked_fill(source < index, 0)}


def without_failed_gradients(
    history: Report, failed: Tensor, inputs: Inputs, keys: Keys, run: Callable[..., Report]
) -> Report:
    """Run again with a sound run in each failed one's place, so that no NaN is differentiated."""
    runs = torch.arange(len(failed), device=failed.device)
    runs = torch.where(failed, runs[~failed][0], runs)
    sound = run(inputs.of_runs(runs), keys.of_runs(runs))
    return select_runs(failed, tree_map(Tensor.detach, history), sound)


def replace_ended(running: Tensor, longest: Tensor, inputs: Any) -> Any:
    """Let the runs that have ended copy the longest, so that no padding is differentiated."""

    def replace(value: Any) -> Any:
        if not isinstance(value, Tensor) or value.shape[:1] != running.shape:
            return value
        return torch.where(failures.spread(running, value), value, value[longest].detach())

    return tree_map(replace, inputs)
