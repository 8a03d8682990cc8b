"""Which of a node's blocks sees which readings, and how the blocks are batched."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending
from torchmbf.adaptive.coupled.groups import Group, Pattern
from torchmbf.linalg import Entries
from torchmbf.models.checks.coupling import Coupling
from torchmbf.models.model import Model


class BlockLayout(nn.Module):
    """The tables that follow from a coupling. A block is anchored if some reading is its alone.

    Attributes:
        whole: The rules for all blocks as one.
        groups: Neighbouring blocks with the same rules, which run as one batch.
        measured: For each group, the `Pattern` of its readings.
        moved: The same of its next entries.
        anchored: Which blocks are, `[K]`.
        private: The readings that depend on one block, `[P]`.
        optional: The readings between several blocks that are all anchored, `[P]`.
        across: The entries `[n, n]` of a matrix that lie between two blocks.
        all_anchored: Whether every block is.
        separable: Whether each block moves without regard to the others.
    """

    measured: Any
    moved: Any
    anchored: Tensor
    private: Tensor
    optional: Tensor
    across: Tensor

    def __init__(
        self, model: Model, blocks: Sequence[Entries], num_particles: int, coupling: Coupling
    ) -> None:
        super().__init__()
        self.coupling, entries = coupling, sum(blocks, ())
        size, outputs, device = len(entries), model.observation_size, model.initial_mean.device
        self.whole = Blending.of(model, entries, num_particles * len(blocks))
        own = [tuple(map(entries.index, block)) for block in blocks]
        moved = [la.among(reach, entries) for reach in coupling.moves]

        self.groups: list[Group] = []
        self.measured, self.moved, first = nn.ModuleList(), nn.ModuleList(), 0
        for blending, alike in groupby(Blending.of(model, b, num_particles) for b in blocks):
            group = Group(blending, own[first][0], len(list(alike)))
            part, first = slice(first, first + group.number), first + group.number
            seen, angles = coupling.readings[part], model.observation_angles
            self.groups.append(group)
            self.measured.append(Pattern(group, seen, seen, (size, outputs), angles, device))
            self.moved.append(Pattern(group, own[part], moved[part], (size, size), None, device))

        readers = [
            [block for block, seen in enumerate(coupling.readings) if reading in seen]
            for reading in range(outputs)
        ]
        anchored = [[block] in readers for block in range(len(blocks))]
        owners = [block for block, places in enumerate(own) for _ in places]
        tables = {
            "anchored": anchored,
            "private": [len(some) == 1 for some in readers],
            "optional": [len(some) > 1 and all(anchored[k] for k in some) for some in readers],
            "across": [[row != column for column in owners] for row in owners],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, device=device), persistent=False)
        self.all_anchored = all(anchored)
        self.separable = all(set(reach) <= set(b) for reach, b in zip(moved, own, strict=True))

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The groups' entries or rows, end to end for each run."""
        return torch.cat([g.unfold(part) for g, part in zip(self.groups, parts, strict=True)], 2)

    def by_block(self, values: Sequence[Tensor]) -> Tensor:
        """One value for each block, from the groups' `[B·K]` to `[B, K]`."""
        return self.join([part[:, None, None] for part in values])[:, 0]

    def side_by_side(self, roots: Sequence[Tensor]) -> Tensor:
        """The root over all blocks of independent parts."""
        parts = zip(self.groups, roots, strict=True)
        return la.block([[group.side_by_side(root, self.whole.size) for group, root in parts]])
