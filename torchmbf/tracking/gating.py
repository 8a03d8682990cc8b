"""Finding the detections near each track without looking at every pair.

The region is cut into strips across one measurement entry. A scan is sorted by strip, and within a
strip by a second entry. The detections in a box then lie in a few stretches, found by bisection.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchmbf.linalg import Entries

# A key is the strip's number, plus the place along the strip, which fills this share of a unit.
_FILLED = 0.5
# The last stretch runs on through all further strips, so that no box is too wide.
_STRETCHES = 3


def _cell(places: Any, entries: Entries, width: int) -> tuple[Any, Any]:
    """The strip and the place along it, for tensors or arrays `[..., P]` with the region as 0 to 1.

    A strip is about four times as wide as evenly spread detections are apart.
    """
    strips = math.isqrt(width) // 4 if len(entries) > 1 else 1
    across = (places[..., entries[0]] * strips).clip(0, strips - 1)
    return across // 1, places[..., entries[:2][-1]].clip(0, 1) * _FILLED


def keys_of(places: Any, entries: Entries, width: int) -> Any:
    """What a scan of up to `width` detections is sorted by, from the first two `entries`."""
    strip, along = _cell(places, entries, width)
    return strip + along


def candidates(
    keys: Tensor, low: Tensor, high: Tensor, entries: Entries, count: int
) -> tuple[Tensor, Tensor]:
    """The detections that may lie in each box from `low` to `high`, `[B, K, P]`.

    Returns:
        The first `count` of their places `[B, K, count]` among the sorted `keys`, and how many
        there are, `[B, K]`. Places beyond that number are valid, but mean nothing.
    """
    width, keys = keys.shape[1], keys.contiguous()
    (first, start), (last, end) = (_cell(corner, entries, width) for corner in (low, high))
    slack = width**0.5 * torch.finfo(keys.dtype).eps
    ranks = torch.arange(count, device=keys.device)
    places, found = ranks, torch.zeros_like(first, dtype=torch.int64)
    for offset in range(_STRETCHES if len(entries) > 1 else 1):
        strip = first + offset
        begin = torch.searchsorted(keys, strip + start - slack)
        stop = torch.searchsorted(keys, (last if offset == _STRETCHES - 1 else strip) + end + slack)
        places = torch.where(ranks >= found[..., None], (begin - found)[..., None] + ranks, places)
        found = found + torch.where(strip <= last, (stop - begin).clamp(min=0), 0)
    return places.clamp(0, width - 1), found
