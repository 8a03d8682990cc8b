"""Blocks of the same kind as one batch, and a model's factors as each block sees them.

Block `k` of run `b` is run `b·K + k` of the batch. A block sees the outputs that depend on it, with
all other blocks at their means. Blocks that share no output have the same colour, and are varied in
the same evaluation of the model, so a sparse coupling costs a few evaluations for any number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending, Message
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Affine
from torchmbf.models.function import Linearizable
from torchmbf.models.structure import Structure
from torchmbf.spaces import Space


class Group(NamedTuple):
    """`number` blocks with the same rules, whose entries follow each other from `start` on."""

    blending: Blending
    start: int
    number: int

    @property
    def stop(self) -> int:
        return self.start + self.number * self.blending.size

    def fold(self, joint: Tensor) -> Tensor:
        """The blocks' own entries or rows of `[B, N, n, ...]`, as `[B·K, N, d, ...]`."""
        return fold(joint[:, :, self.start : self.stop], self.number)

    def unfold(self, blocks: Tensor) -> Tensor:
        """From `[B·K, N, d, ...]` to `[B, N, K·d, ...]`."""
        if blocks.dim() == 3 or self.number * blocks.shape[2] <= la.UNROLL_LIMIT:
            blocks = kernels.unrolled(blocks, 0)
            return blocks.unflatten(0, (-1, self.number)).transpose(1, 2).flatten(2, 3)
        joint = blocks.unflatten(0, (-1, self.number)).transpose(1, 2).flatten(2, 3)
        return kernels.looped(joint, 2)

    def by_block(self, message: Message) -> Message:
        """From tensors `[B, K, ...]`, as they are carried, to `[B·K, ...]`."""
        return tree_map(lambda tensor: kernels.looped(tensor.flatten(0, 1), 0), message)

    def by_run(self, message: Message) -> Message:
        """From tensors `[B·K, ...]` to `[B, K, ...]`."""
        return tree_map(lambda x: kernels.looped(x, 0).unflatten(0, (-1, self.number)), message)

    def draws(self, draws: Draws) -> Draws:
        """Independent random numbers for each block."""
        return Draws(kernels.looped(draws.split(self.number).keys, 0), draws.dtype)

    def side_by_side(self, roots: Tensor, size: int) -> Tensor:
        """The root `[B, 1, size, K·C]` of independent blocks that have these, `[B·K, 1, d, C]`."""
        eye = la.identity(self.number, roots)[0, 0].repeat(len(roots) // self.number, 1)
        rows = self.unfold((eye[:, None, None, :, None] * roots[..., None, :]).flatten(-2))
        return nn.functional.pad(rows, (0, 0, self.start, size - self.stop))


def fold(joint: Tensor, number: int) -> Tensor:
    """Split the third axis among `number` blocks, and move those into the batch."""
    blocks = joint.unflatten(2, (number, -1)).transpose(1, 2).flatten(0, 1)
    return la.arrange(kernels.looped(blocks, 0))


class Pattern(nn.Module):
    """Which of a factor's outputs each block of a group sees, in `W` slots, with the angles last.

    Attributes:
        varied: The entries that each colour varies, `[C, n]`.
        colours: Each block's colour, `[K]`.
        outputs: The output in each block's slots, `[K·W]`; any output if a slot is empty.
        sources: The same among the outputs of all colours, end to end.
        places: Marks each slot's output, `[K, W, P]`. An empty slot has no mark.
    """

    varied: Tensor
    colours: Tensor
    outputs: Tensor
    sources: Tensor
    places: Tensor

    def __init__(
        self,
        group: Group,
        seen: Sequence[Entries],
        influenced: Sequence[Entries],
        sizes: tuple[int, int],
        angles: Entries | None,
        device: torch.device,
    ) -> None:
        """`sizes` are the factor's inputs and outputs. Without `angles`, `seen` keeps its order."""
        super().__init__()
        self.group, (inputs, size) = group, sizes
        slots: list[list[int | None]] = [[] for _ in seen]
        self.angles = group.blending.angles
        for is_angle in (False,) if angles is None else (False, True):
            parts = [[e for e in own if (e in (angles or ())) == is_angle] for own in seen]
            start, width = len(slots[0]), max(int(not is_angle), *map(len, parts))
            for row, part in zip(slots, parts, strict=True):
                row += part + [None] * (width - len(part))
            if is_angle:
                self.angles = tuple(range(start, start + width))
        colours = _colour(seen, influenced)
        owners = [-1] * group.start + [c for c in colours for _ in range(group.blending.size)]
        owners += [-1] * (inputs - group.stop)
        tables = {
            "varied": [[owner == colour for owner in owners] for colour in sorted(set(colours))],
            "colours": colours,
            "outputs": [output or 0 for row in slots for output in row],
            "sources": [
                colour * size + (output or 0)
                for colour, row in zip(colours, slots, strict=True)
                for output in row
            ],
            "places": [[[own == e for e in range(size)] for own in row] for row in slots],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, device=device), persistent=False)

    @property
    def space(self) -> Space:
        """Where a block's slots live."""
        return Space(self.angles)

    def take(self, outputs: Tensor, runs: int) -> Tensor:
        """Each block's slots `[B·K, N, W, ...]` of the outputs `[B, N, P, ...]`."""
        chosen = outputs.index_select(2, self.outputs)
        return fold(chosen.expand(runs, *chosen.shape[1:]), self.group.number)

    def filled(self, like: Tensor, runs: int) -> Tensor:
        """1 in each slot that holds an output and 0 in the others, `[B·K, 1, W]`."""
        return self.places.any(-1).to(like.dtype).repeat(runs, 1)[:, None]

    def total(self, values: Tensor) -> Tensor:
        """For each output, `[B, 1, P]`, the sum of the blocks' values for it, `[B·K, 1, W]`."""
        slots = self.group.unfold(values)[..., None]
        return torch.where(self.places.flatten(0, 1), slots, 0).sum(-2)

    def side_by_side(self, roots: Tensor) -> Tensor:
        """The root `[B, 1, P, K·C]` of the sum of independent parts, `[B·K, 1, W, C]`."""
        rows = roots.view(-1, self.group.number, roots.shape[-2], 1, roots.shape[-1])
        columns = torch.where(self.places[..., None], rows, 0).sum(2)
        return columns.transpose(1, 2).flatten(2)[:, None]


class BlockFunction(NamedTuple):
    """A factor as the blocks of a group see it. It can be linearised only at the `centre`.

    Attributes:
        factor: The factor of all blocks together.
        pattern: What each block sees of it.
        centre: The mean of all blocks, `[B, 1, n]`.
        affine: Each block's part of the linearisation there.
    """

    factor: Linearizable
    pattern: Pattern
    centre: Tensor
    affine: Affine

    @classmethod
    def at(
        cls, factor: Linearizable, pattern: Pattern, centre: Tensor, joint: Affine
    ) -> "BlockFunction":
        """The blocks' view of a factor whose linearisation at `centre` is `joint`."""
        group, runs = pattern.group, len(centre)
        by_group = joint.jacobian[..., group.start : group.stop]
        jacobian = _own_columns(pattern.take(by_group, runs), group.number)
        noise = la.triangularize(pattern.take(joint.noise, runs))
        return cls(
            factor, pattern, centre, Affine(pattern.take(joint.value, runs), jacobian, noise)
        )

    @property
    def space(self) -> Space:
        return self.pattern.space

    @property
    def structure(self) -> Structure:
        return Structure()

    def ignores(self, free: Entries) -> bool:
        return self.factor.ignores(self._of_all(free))

    def mean(self, x: Tensor) -> Tensor:
        return self._take(self.factor.mean(self._by_colour(x)))

    def noise(self, x: Tensor) -> Tensor:
        return self.affine.noise

    def linearize(self, x: Tensor) -> Affine:
        return self.affine

    def given_particles(self, x: Tensor, free: Entries = ()) -> tuple[Affine, Tensor]:
        pattern, runs = self.pattern, len(self.centre)
        wanted = () if self.ignores(free) else self._of_all(free)
        joint, log_valid = self.factor.given_particles(self._by_colour(x), wanted)
        if not wanted:
            jacobian = x.new_zeros(1, 1, self.affine.value.shape[-1], len(free))
        elif joint.jacobian.shape[1] == 1:
            jacobian = _own_columns(pattern.take(joint.jacobian, runs), pattern.group.number)
        else:
            jacobian = _own_columns(self._take(joint.jacobian), pattern.group.number)
        by_colour = log_valid.unflatten(1, (len(pattern.varied), -1))
        log_valid = kernels.looped(by_colour.index_select(1, pattern.colours).flatten(0, 1), 0)
        return Affine(self._take(joint.value), jacobian, self.affine.noise), log_valid

    def _of_all(self, free: Entries) -> Entries:
        group = self.pattern.group
        starts = range(group.start, group.stop, group.blending.size)
        return tuple([start + place for start in starts for place in free])

    def _by_colour(self, x: Tensor) -> Tensor:
        """From the blocks' points `[B·K, N, d]` to whole ones for each colour, `[B, C·N, n]`."""
        group = self.pattern.group
        own = nn.functional.pad(group.unfold(x), (group.start, self.centre.shape[-1] - group.stop))
        points = torch.where(self.pattern.varied[:, None], own[:, None], self.centre[:, None])
        return la.arrange(points.flatten(1, 2))

    def _take(self, outputs: Tensor) -> Tensor:
        """Each block's slots of the outputs `[B, C·N, P, ...]`, from its own colour."""
        by_colour = outputs.unflatten(1, (len(self.pattern.varied), -1)).transpose(1, 2)
        chosen = by_colour.flatten(2, 3).index_select(2, self.pattern.sources)
        return fold(chosen, self.pattern.group.number)


def _own_columns(rows: Tensor, number: int) -> Tensor:
    """Of each block's rows `[B·K, N, W, K·C]`, the `C` columns that are its own."""
    parts = rows.unflatten(-1, (number, -1)).unflatten(0, (-1, number))
    own = parts.diagonal(dim1=1, dim2=4).movedim(-1, 1).flatten(0, 1)
    return la.arrange(kernels.looped(own, 0))


def _colour(seen: Sequence[Entries], influenced: Sequence[Entries]) -> list[int]:
    """Greedy colours, such that no block influences what another one of its colour sees."""
    colours: list[int] = []
    for own, reach in zip(map(set, seen), map(set, influenced), strict=True):
        taken = {
            colour
            for colour, theirs, their_reach in zip(colours, seen, influenced, strict=False)
            if own.intersection(their_reach) or reach.intersection(theirs)
        }
        colours.append(min(set(range(len(colours) + 1)) - taken))
    return colours
