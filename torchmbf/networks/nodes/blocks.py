"""Several particle filters as one batch: each block of entries has its own weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.messages.draws import Draws
from torchmbf.messages.particles import Particles
from torchmbf.spaces import Space


class Blocks(nn.Module):
    """Turns joint particles `[B, M, d]` into a batch of blocks `[B·G, M, width]`, and back.

    A narrower block is padded with copies of its first entry, so any sizes share one operation.
    """

    owner: Tensor
    members: Tensor
    slots: Tensor

    def __init__(self, sizes: Sequence[int], device: torch.device) -> None:
        super().__init__()
        self.count, self.width = len(sizes), max(sizes)
        owner = [block for block, size in enumerate(sizes) for _ in range(size)]
        self.starts = [owner.index(block) for block in range(self.count)]
        self.sizes = list(sizes)
        members = [
            start + (offset if offset < size else 0)
            for start, size in zip(self.starts, sizes, strict=True)
            for offset in range(self.width)
        ]
        slots = [members.index(entry) for entry in range(len(owner))]
        for name, indices in (("owner", owner), ("members", members), ("slots", slots)):
            self.register_buffer(name, torch.tensor(indices, device=device), persistent=False)

    def fold(self, values: Tensor, log_weights: Tensor, space: Space) -> Particles:
        """Each block's particles, given each block's log-weights `[B, G, M]`."""
        if space.angles:
            values = space.unwrap(values, log_weights.softmax(-1).index_select(1, self.owner).mT)
        blocks = values.index_select(-1, self.members).unflatten(-1, (self.count, self.width))
        folded = la.arrange(blocks.transpose(1, 2).flatten(0, 1))
        return Particles(folded, log_weights.flatten(0, 1))

    def unfold(self, values: Tensor) -> Tensor:
        """Put the blocks' vectors side by side again."""
        blocks = values.unflatten(0, (-1, self.count)).transpose(1, 2)
        return la.arrange(blocks.flatten(-2).index_select(-1, self.slots))

    def unfold_cov(self, matrices: Tensor) -> Tensor:
        """The blocks' matrices `[B·G, 1, width, width]` as one block diagonal for each run."""
        blocks = matrices.unflatten(0, (-1, self.count)).unbind(1)
        parts = zip(blocks, self.starts, self.sizes, strict=True)
        return la.block([[la.pad_columns(m[..., :n, :n], start)] for m, start, n in parts])

    def join(self, resampled: Particles, draws: Draws) -> Particles:
        """Joint particles from the blocks' resampled ones.

        Resampling returns sorted ancestors, which would correlate the blocks: each is shuffled.
        """
        order = draws.uniform(resampled.values.shape[1]).argsort(dim=-1, stable=True)
        log_weights = resampled.log_weights.gather(-1, order).unflatten(0, (-1, self.count))
        values = self.unfold(la.gather(resampled.values, order))
        return Particles(values, log_weights.sum(1).log_softmax(-1))
