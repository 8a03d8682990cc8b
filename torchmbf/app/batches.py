"""The runs to evaluate, simulated or recorded, a chunk at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmbf.data import Recordings
from torchmbf.models.model import Model

# Simulated runs come in blocks that do not depend on the filter, so all filters see the same data.
_BLOCK_RUNS = 4096
_BLOCK_NUMBERS = 2**24


class Batch(NamedTuple):
    """Some runs: their measurements, their truth, and the rest of a filter's arguments."""

    observations: Tensor
    states: Tensor | None
    initial_mean: Tensor | None = None
    times: Tensor | None = None
    controls: Tensor | None = None
    lengths: Tensor | None = None

    @property
    def runs(self) -> int:
        """The number of runs."""
        return len(self.observations)

    def options(self) -> dict[str, Tensor | None]:
        """The keyword arguments of a filter's call."""
        return {name: getattr(self, name) for name in self._fields[2:]}

    def part(self, start: int, stop: int, device: torch.device) -> "Batch":
        """The runs from `start` to before `stop`, on `device`."""
        observations, *rest = (x if x is None else x[start:stop].to(device) for x in self)
        assert observations is not None
        return Batch(observations, *rest)

    def opening(self, steps: int) -> "Batch":
        """The first steps of each run."""
        return self._replace(
            observations=self.observations[:, :steps],
            states=None,
            times=None if self.times is None else self.times[:, :steps],
            controls=None if self.controls is None else self.controls[:, :steps],
            lengths=None if self.lengths is None else self.lengths.clamp(max=steps),
        )


def seeded(seed: int, *purpose: int) -> torch.Generator:
    """A generator for one purpose, independent of those for other seeds and purposes."""
    state = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def block_size(model: Model, runs: int, steps: int) -> int:
    """How many runs are simulated at once."""
    fitting = _BLOCK_NUMBERS // (steps * (model.state_size + model.observation_size))
    return max(1, min(runs, _BLOCK_RUNS, fitting))


def simulated(model: Model, runs: int, steps: int, seed: int) -> Iterator[Batch]:
    """Blocks of simulated runs."""
    size = block_size(model, runs, steps)
    for block, start in enumerate(range(0, runs, size)):
        data = model.simulate(min(size, runs - start), steps, generator=seeded(seed, 0, block))
        yield Batch(data.observations, data.states, data.initial_mean)


def recorded(tables: Recordings) -> Batch:
    """All the recorded runs."""
    return Batch(
        tables.observations, tables.states, None, tables.times, tables.controls, tables.lengths
    )
