"""A measurement with few of its entries present, moved into a fixed number of slots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.models import derivatives
from torchmbf.models.calling import call
from torchmbf.models.constants import constant
from torchmbf.models.equations import overrides
from torchmbf.models.measurement import Measurement, nudge
from torchmbf.models.noise import observation_cov, observation_root
from torchmbf.spaces import Space


@dataclass(eq=False, kw_only=True)
class PackedMeasurement(Measurement):
    """To a filter, a measurement with `W` outputs. Angles have slots of their own, the last.

    Attributes:
        entries: The measurement entry in each slot, `[B, 1, W]`; any entry if it is empty.
        filled: Which slots hold a reading, `[B, 1, W]`.
        slots: The slot of each entry, `[B, 1, P]`; any slot if it is missing.
        present: Which entries hold a reading, `[B, 1, P]`.
        angle_slots: The slots for angles.
    """

    entries: Tensor
    filled: Tensor
    slots: Tensor
    present: Tensor
    angle_slots: Entries

    @property
    def space(self) -> Space:
        return Space(self.angle_slots)

    def jacobian(self, x: Tensor) -> Tensor:
        model = self.model
        if overrides(model, "observation_jacobian"):
            return self.from_entries(super().jacobian(x))
        return derivatives.jacobian(
            lambda points: call(model.observe, points, self.step),
            x,
            model.observation_size,
            self.entries,
        )

    def noise(self, x: Tensor) -> Tensor:
        if self.structure.diagonal_noise:
            return self.compact_noise(x).diag_embed()
        if not overrides(self.model, "observation_noise"):
            return self._scaled(self.from_entries(observation_root(self.model, x, self.step)))
        cov = self.from_entries(observation_cov(self.model, x, self.step))
        pairs = self.filled[..., None] & self.filled[..., None, :]
        cov = _gather(cov, self.entries, 3)
        return self._scaled(la.cholesky(torch.where(pairs, cov, la.identity(cov.shape[-1], cov))))

    def from_entries(self, values: Tensor) -> Tensor:
        return _gather(values, self.entries, 2)

    def to_entries(self, values: Tensor, absent: Tensor | float, axis: int = 2) -> Tensor:
        present = _along(self.present, axis, values.dim())
        return torch.where(present, _gather(values, self.slots, axis), absent)

    def in_order(self, values: Tensor) -> Tensor:
        width = self.entries.shape[-1]
        if len(self.angle_slots) in (0, width):
            return values
        slots = torch.arange(width, device=values.device)
        keys = self.entries * width + slots
        ranks = (keys[..., None] > keys[..., None, :]).sum(-1)
        return _gather(values, ((slots[:, None] == ranks[..., None, :]) * slots).sum(-1), 2)

    def _nudged(self, x: Tensor) -> Tensor:
        return x + nudge(x)


def pack(whole: Measurement, width: int) -> PackedMeasurement:
    """Give `width` slots to the angles among the readings that are seen, and as many to the others.

    The caller must know that they suffice.
    """
    assert whole.seen is not None
    present, angles = whole.seen != 0, whole.space.angles
    size, device = present.shape[-1], present.device
    entries, filled, slots, start = [], [], torch.zeros_like(present, dtype=torch.int64), 0
    for members, count in kinds(angles, size, device):
        own = present if members is None else present & members
        ranks = own.cumsum(-1)
        wanted = torch.arange(1, min(width, count) + 1, device=device).repeat(len(present), 1, 1)
        entries.append(torch.searchsorted(ranks.contiguous(), wanted).clamp(max=size - 1))
        filled.append(wanted <= ranks[..., -1:])
        slots, start = torch.where(own, ranks + (start - 1), slots), start + min(width, count)
    used = torch.cat(filled, -1)
    return PackedMeasurement(
        whole.model,
        whole.step,
        whole.structure,
        seen=used.to(whole.seen.dtype),
        entries=torch.cat(entries, -1),
        filled=used,
        slots=slots,
        present=present,
        angle_slots=tuple(range(start - min(width, len(angles)), start)),
    )


@constant
def kinds(angles: Entries, size: int, device: torch.device) -> list[tuple[Tensor | None, int]]:
    """The plain entries and the angles, each as a mask and a count. `None` marks all entries."""
    if len(angles) in (0, size):
        return [(None, size)]
    chosen = set(angles)
    mask = torch.tensor([entry in chosen for entry in range(size)], device=device)
    return [(~mask, size - len(angles)), (mask, len(angles))]


def _along(vector: Tensor, axis: int, rank: int) -> Tensor:
    return vector.reshape(len(vector), *[-1 if other == axis else 1 for other in range(1, rank)])


def _gather(values: Tensor, index: Tensor, axis: int) -> Tensor:
    shape = [max(len(values), len(index)), *values.shape[1:]]
    shape[axis] = -1
    return values.expand(shape).gather(axis, _along(index, axis, values.dim()).expand(shape))
