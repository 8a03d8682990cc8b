"""Random draws that belong to the run, so that no result depends on the size of a chunk."""

from typing import Self

import torch
from torch import Tensor

from torchmbf.app.evaluation.simulation import seeded
from torchmbf.execution.key_source import KeySource
from torchmbf.messages.draws import draw_keys

# Each group of this many runs has a random stream of its own.
_GROUP = 4096


class ChunkGenerator(KeySource):
    """Draws the keys of whole groups of runs, and hands out those of one chunk.

    Args:
        seed: The job's seed.
        chunk: The numbers of the chunk's runs.
        runs: The number of runs in the job.
    """

    def __new__(cls, seed: int, chunk: range, runs: int) -> Self:
        return super().__new__(cls)

    def __init__(self, seed: int, chunk: range, runs: int) -> None:
        firsts = range(chunk.start - chunk.start % _GROUP, chunk.stop, _GROUP)
        self._groups = [(min(_GROUP, runs - first), seeded(seed, 1, first)) for first in firsts]
        self._columns = slice(chunk.start - firsts[0], chunk.stop - firsts[0])

    def keys(self, steps: int) -> Tensor:
        """The keys `[steps, runs of the chunk]` of the next steps."""
        groups = [draw_keys((steps, size), self.device, source) for size, source in self._groups]
        return torch.cat(groups, 1)[:, self._columns].contiguous()
