"""Finding the runs that broke down, and saying why."""

import inspect
import warnings
from types import FrameType
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.models.vmapped import all_slices

_SINGULAR = (
    "the innovation covariance is singular, because observation_cov is singular and the state's "
    "uncertainty does not make up for it; add measurement noise, or use EKF or UKF if every "
    "noiseless entry is uncertain"
)

# The topics that each filter has warned of. Kept apart, so that a call never changes the filter.
_told: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()


class FilterWarning(RuntimeWarning):
    """Some runs failed, results may be wrong, or a filter cannot work in the way that was asked."""


def broken(report: Report) -> Tensor:
    """Where the results are not finite: `[B]` for one step, `[B, T]` for a sequence."""
    total = report["log_likelihood"] + report["mean"].sum(-1)
    if "cov" in report:
        total = total + la.diagonal(report["cov"]).sum(-1)
    return ~total.isfinite()


def find_failures(history: Report) -> Tensor | None:
    """The steps `[B, T]` from each run's breakdown onward, or `None` if there is none."""
    checked = [
        history[name].detach() for name in ("log_likelihood", "mean", "cov") if name in history
    ]
    if checked[0].is_meta or torch.stack([all_slices(x).sum() for x in checked]).isfinite().all():
        return None
    lost = broken(history).cummax(1).values
    return lost if all_slices(lost).any() else None


def explain(name: str, history: Report, lost: Tensor, impossible: str | None) -> None:
    """Warn once about all failed runs. Raise if a singular `observation_cov` broke every run.

    `impossible` is the filter's own account of a log-likelihood of −∞, if it has one.
    """
    # Under `vmap`, the runs of all slices are counted through.
    slices = all_slices(lost).shape[:-2]
    history = {
        key: _through(history[key], lost, slices)
        for key in ("log_likelihood", "mean", "ess")
        if key in history
    }
    lost = _through(lost, lost, slices)
    # A smoother carries NaN back to the start, but the forward pass's likelihood shows the place.
    terms = history["log_likelihood"]
    unlikely = ~terms.isfinite()
    carried_back = (lost[:, 0] & unlikely.any(1))[:, None]
    index, run = torch.where(carried_back, unlikely, lost).T.nonzero()[0].tolist()
    count = int(lost[:, -1].sum())
    if terms[run, index] == torch.inf:
        if count == len(lost):
            raise ValueError(f"{name} cannot go past step {index}: {_SINGULAR}")
        cause = _SINGULAR
    elif impossible and terms[run, index] == -torch.inf:
        cause = impossible
    elif "ess" in history and not history["ess"][run, index].isfinite():
        cause = "no particle has a finite likelihood; the model returned NaN or overflowed for all"
    elif not history["mean"][run, index].isfinite().all():
        cause = "the estimate is not finite; the model or its Jacobian returned NaN or overflowed"
    else:
        cause = "the covariance or the log-likelihood overflowed"
    warn(
        f"{name}: {count} of {len(lost)} runs failed and are marked in `failed`. "
        f"The first was run {run} at step {index}: {cause}."
    )


def _through(values: Tensor, lost: Tensor, slices: torch.Size) -> Tensor:
    """A result with the runs of all the slices that `lost` has along its first axis."""
    return all_slices(values.where(spread(lost, values), values)).flatten(0, len(slices))


def warn(message: str) -> None:
    """Give a `FilterWarning` that points at the user's own call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and _package(frame) in ("torchmbf", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def has_warned(owner: object, topic: str) -> bool:
    """Whether `warn_once` has spoken for this filter on this topic."""
    return topic in _told.get(owner, ())


def warn_once(owner: object, topic: str, message: str | None) -> None:
    """Give the message, if there is one, unless this filter has warned on the topic before."""
    if message is not None and not has_warned(owner, topic):
        warn(f"{type(owner).__name__}: {message}.")
        _told.setdefault(owner, set()).add(topic)


def blank(report: Report, lost: Tensor) -> Report:
    """Put NaN in the places `lost`, which covers the leading axes of every result.

    Results that cannot hold NaN, such as counts, stay as they are.
    """
    return {
        name: torch.where(spread(lost, x), torch.nan, x) if x.is_floating_point() else x
        for name, x in report.items()
    }


def spread(flags: Tensor, like: Tensor) -> Tensor:
    """Values for the leading axes of `like`, shaped to broadcast over its other axes."""
    return flags.view(*flags.shape, *[1] * (like.dim() - flags.dim()))
