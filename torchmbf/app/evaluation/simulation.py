"""Simulated runs, a block at a time."""

from collections.abc import Iterator

import numpy as np
import torch

from torchmbf.data.batch import Batch, fields_of
from torchmbf.models.model import Model

# Simulated runs come in blocks that do not depend on the filter, so all filters see the same data.
_BLOCK_RUNS = 4096
_BLOCK_NUMBERS = 2**24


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
        yield fields_of(data)
