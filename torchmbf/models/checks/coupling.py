"""Finding out which outputs of a model depend on which blocks of its state."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.linalg import Entries
from torchmbf.models.calling import call
from torchmbf.models.checks.dependence import branches, reads
from torchmbf.models.checks.linearity import count_runs, probe_points
from torchmbf.models.methods import own_move
from torchmbf.models.model import Model
from torchmbf.models.noise_source import GivenNoise
from torchmbf.models.step import Step
from torchmbf.models.vmapped import all_slices


class Coupling(NamedTuple):
    """For each block, the outputs that depend on it."""

    readings: tuple[Entries, ...]
    moves: tuple[Entries, ...]  # entries of the next state


def full_coupling(model: Model, blocks: Sequence[Entries]) -> Coupling:
    """Everything depends on everything, which is never wrong."""
    readings, moves = tuple(range(model.observation_size)), tuple(range(model.state_size))
    return Coupling((readings,) * len(blocks), (moves,) * len(blocks))


@torch.no_grad()
def find_coupling(model: Model, blocks: Sequence[Entries], steps: list[Step]) -> Coupling:
    """Change one block at a time, at points near and far, and see which outputs follow."""

    def outputs(method: Callable[[Tensor, Step], Tensor]) -> tuple[Entries, ...]:
        found = torch.stack([_dependence(model, method, blocks, step) for step in steps]).any(0)
        rows = (all_slices(row).reshape(-1, len(row)).any(0) for row in found)
        return tuple(tuple(row.nonzero()[:, 0].tolist()) for row in rows)

    return Coupling(outputs(model.observe), outputs(own_move(model, GivenNoise)))


def _dependence(
    model: Model, method: Callable[[Tensor, Step], Tensor], blocks: Sequence[Entries], step: Step
) -> Tensor:
    """Whether each output depends on each block, `[K, outputs]`."""

    def function(x: Tensor) -> Tensor:
        return call(method, x.expand(count_runs(step), -1, -1), step)

    points, others = (_with_neighbours(x, blocks) for x in probe_points(model, sum(blocks, ())))
    here = function(points)
    with torch.enable_grad():
        learned = function(points).requires_grad
    # A factor that is zero now may be a parameter or an input, and so be otherwise later.
    timed = reads(
        method, points.expand(count_runs(step), -1, -1), step, (*Step._fields, "covariates")
    )
    branching = branches(function, points)
    if timed and branching:
        return here.new_ones(len(blocks), here.shape[-1], dtype=torch.bool)
    rows = []
    for block in blocks:
        changed = points.clone()
        changed[..., block] = others[..., block]
        there = function(changed)
        differs = (there != here) & ~(there.isnan() & here.isnan())
        if (timed or learned) and not branching:
            changed[..., block] = torch.nan
            differs |= function(changed).isnan() & ~here.isnan()
        rows.append(differs.flatten(0, 1).any(0))
    return torch.stack(rows)


def _with_neighbours(points: Tensor, blocks: Sequence[Entries]) -> Tensor:
    """The points, and copies in which the blocks lie close, for forces that have a short reach."""
    copies = [points]
    for distance in (1e-1, 1e-3, 1e-5):
        close = points.clone()
        for block in blocks[1:]:
            shared = min(len(block), len(blocks[0]))
            first, own = points[..., blocks[0][:shared]], points[..., block[:shared]]
            close[..., block[:shared]] = torch.lerp(first, own, distance)
        copies.append(close)
    return torch.cat(copies, 1)
