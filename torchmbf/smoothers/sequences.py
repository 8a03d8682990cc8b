"""The two ways to smooth a call: with all its readings, or with those up to a fixed lag."""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.batches import hold_last
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.smoothers import iterated
from torchmbf.smoothers.passes import Smoothable, backward_pass, forward_pass, own_smoother

# The numbers in the records of the windows that are smoothed at once.
_WINDOW_NUMBERS = 2**24


def fixed_interval(
    algorithm: Smoothable,
    inputs: Inputs,
    keys: Keys,
    keep: tuple[str, ...],
    num_paths: int | None,
    iterations: int,
) -> Report:
    """Each state given all the readings of its run."""
    history, records, linked = forward_pass(algorithm, inputs, keys, keep)
    streams, choice = algorithm.make_smoother().keys(keys, linked), own_smoother
    for _ in range(iterations - 1):
        points = backward_pass(algorithm, choice, records, linked, streams, (), None)["mean"]
        weights = history.get("observation_weights")
        records = iterated.forward_pass(algorithm, inputs, keys, points, weights)
        choice = iterated.smoother
    smoothed = backward_pass(algorithm, choice, records, linked, streams, keep, num_paths)
    return merged(history, _held(smoothed, history, inputs.lengths))


def fixed_lag(
    algorithm: Smoothable,
    lag: int,
    inputs: Inputs,
    keys: Keys,
    keep: tuple[str, ...],
    truncate: int | None,
) -> Report:
    """Each state given the readings up to `lag` steps later.

    Each step's window of records is smoothed as if it were a run of its own.
    """
    history, records, linked = forward_pass(algorithm, inputs, keys, keep, truncate)
    (runs, steps), streams = linked.shape, ~keys.whole()
    offsets = torch.arange(min(lag + 1, steps), device=linked.device)
    numbers = len(offsets) * sum(values[:, 0].numel() for values in records.values())
    parts = []
    for starts in torch.arange(steps, device=linked.device).split(_WINDOW_NUMBERS // numbers + 1):
        places = (starts[:, None] + offsets).clamp(max=steps - 1)
        windows = {name: values[:, places].flatten(0, 1) for name, values in records.items()}
        inside = (linked[:, places] & (offsets < lag)).flatten(0, 1)
        given = (windows, inside, streams[:, places].flatten(0, 1))
        found = backward_pass(algorithm, own_smoother, *given, keep, None)
        parts.append({name: x[:, 0].unflatten(0, (runs, -1)).clone() for name, x in found.items()})
    smoothed = {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}
    return merged(history, _held(smoothed, history, inputs.lengths))


def merged(filtered: Report, smoothed: Report) -> Report:
    """The filter's results with the smoother's in place of those that describe the state."""
    report = {k: x for k, x in filtered.items() if k not in ("std", "particles", "weights")}
    if "std" in filtered and "cov" in smoothed:
        report["std"] = la.diagonal(smoothed["cov"]).sqrt()
    return report | smoothed


def _held(smoothed: Report, history: Report, lengths: Tensor | None) -> Report:
    """Past a run's length the records repeat its last, but what is drawn from them does not."""
    return hold_last(smoothed | {"log_likelihood": history["log_likelihood"]}, lengths)
