"""The backward pass: Rauch-Tung-Striebel along each track, and the same for its existence.

The associations stay those of the forward pass.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.kernels import Size
from torchmbf.messages.covariance import Moments
from torchmbf.messages.gaussian import Gaussian
from torchmbf.messages.mixtures import collapse, log_probabilities
from torchmbf.models.equations import state_space
from torchmbf.smoothers.moments import regress
from torchmbf.tracking import objects
from torchmbf.tracking.objects import as_runs, as_slots
from torchmbf.tracking.recursion import TINY, Recursion, Scan, claims

_SMOOTHED = ("mean", "cov", "existence", "labels", "visibility")


def smooth(tracker: Recursion, history: Report, scans: Scan, real: Tensor, size: Size) -> Report:
    """The history with each track estimated from all scans. `real` `[B, T]` marks no padding."""

    def following(values: Any) -> Any:
        return None if values is None else torch.cat([values[:, 1:], values[:, -1:]], 1)

    goes_on = torch.cat([real[:, 1:], torch.zeros_like(real[:, :1])], 1)[..., None]
    own = [history[name] for name in _SMOOTHED]
    later = [following(history[name]) * goes_on for name in ("kept", "prior")]
    later += map(following, (history["shares"], history.get("shift"), *scans.move))
    sequences = tuple(None if x is None else x.flip(1) for x in (*own, *later))
    last = tuple(x[:, -1] for x in own)
    found = tracker._engine.scan(partial(_earlier, tracker), last, sequences, size)
    history = history | {name: x.flip(1) for name, x in found.items()}
    probability = history["certainty"] * history["existence"]
    width = history["association"].shape[-1]
    return history | {
        "association": claims(history["labels"], history["source"], probability, width),
    }


def _earlier(
    tracker: Recursion, later: tuple[Tensor, ...], inputs: tuple[Any, ...]
) -> tuple[Any, Report]:
    """The smoothed tracks at a scan, from those at the next."""
    mean, cov, existence, labels, visibility, kept, prior, shares, shift, *move = inputs
    filter, space, size = tracker.filter, state_space(tracker.model), mean.shape[-1]

    # An object that is gone at the next scan has either died, or never existed.
    goes_on = torch.where(kept, later[2], 0)
    died = ((existence - prior) / (1 - prior).clamp(min=TINY)).clamp(0, 1)
    smoothed = goes_on + (1 - goes_on) * torch.where(prior < 1, died, 1)
    share = as_runs(goes_on / smoothed.clamp(min=TINY))[..., None]

    now = tracker._as_gaussian(Moments(mean, cov))
    context = objects.context_of(filter, existence, tuple(move), tracker._size(now.mean))
    joints = []
    for mode in objects.modes_of(filter):
        own = objects.own_context(filter, mode, context)
        moved = mode.filter._predict(own.transition, now)  # type: ignore[operator]
        root = la.block([[moved.response, moved.noise], [now.root]])
        joints.append(Gaussian(la.concat([moved.mean, now.mean]), root))
    joint = joints[0]
    if joints[1:]:
        joint = collapse(joints, log_probabilities(shares.flatten(0, 1)), space.squared(size))

    # A slot that another track has taken is compared with its own prediction, which is harmless.
    centre, then = joint.mean[..., :size], tracker._as_gaussian(Moments(*later[:2]))
    reached = then.mean if shift is None else then.mean - as_runs(shift[:, None].expand_as(mean))
    offset = torch.where(as_runs(kept)[..., None], space.minus(reached, centre), 0)
    predicted, earlier = joint.root.split(size, -2)
    step, *roots = regress(predicted, earlier, Gaussian(offset, then.root), centre)
    spread = (1 - share)[..., None] * step[..., None] * step[..., None, :]
    mixed = share[..., None] * (sum(map(la.gram, roots)) + spread) + (1 - share)[
        ..., None
    ] * as_runs(cov)
    carried = (
        as_slots(space.wrap(now.mean + share * step), existence),
        objects.symmetric(tracker._decoupled(as_slots(mixed, existence))),
        smoothed,
        torch.where(kept, later[3], labels),
        # An object that is seen again is reported while it is hidden.
        torch.where(
            kept, visibility.maximum(later[4] * as_slots(share, existence)[..., 0]), visibility
        ),
    )
    return carried, dict(zip(_SMOOTHED, carried, strict=True))
