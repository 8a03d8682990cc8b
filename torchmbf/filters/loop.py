"""The one time loop that runs every filter."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf import linalg as la
from torchmbf.filters import batches, threads
from torchmbf.filters.history import History
from torchmbf.filters.inputs import Inputs
from torchmbf.filters.keys import Keys
from torchmbf.filters.replay import Replay
from torchmbf.filters.results import Report
from torchmbf.models.constants import unchanging

if TYPE_CHECKING:
    from torchmbf.filters.driver import Filter

# Inputs are laid out, and keys are drawn, for this many steps at a time.
_STRETCH = 32
# By then a step has been compiled, and the shapes in the belief have settled.
_LEAD = 3


def filter_sequences(
    filter: "Filter", inputs: Inputs, keys: Keys, keep: tuple[str, ...], truncate: int | None
) -> Report:
    """Every step's results, `[B, T, ...]`."""
    runs, steps = inputs.observations.shape[:2]
    shares = threads.share_out(filter.model, runs, filter._points, filter._compiled is not None)
    outputs: Report = {}
    with threads.team(len(shares)) as side_by_side, unchanging(), la.reusing_memory():
        lanes = [
            _Lane(filter, share, History(outputs, runs, steps, share), keep, truncate)
            for share in shares
        ]
        for lane in lanes:
            lane.start(inputs.initial_mean, keys.of_prior())
        apart = len(lanes) > 1
        for start in range(0, steps, _STRETCH):
            stop = min(start + _STRETCH, steps)
            given = (inputs.of_steps(start, stop), keys.of_steps(start, stop), start)
            work = [lane.steps(*given) for lane in lanes]
            if start == 0 and apart:
                apart = _lead(work[0])
            if apart:
                side_by_side([partial(_do, part) for part in work])
            else:
                for part in work:
                    _do(part)
        for lane in lanes:
            lane.history.finish()
    return batches.hold_last(outputs, inputs.lengths)


def _lead(work: Iterator[None]) -> bool:
    """Take the first steps alone, as compiling requires. Say whether the rest can be in any order.

    They cannot if the model draws from torch's global generator.
    """
    before = torch.get_rng_state()
    _do(islice(work, _LEAD))
    return torch.equal(before, torch.get_rng_state())


def _do(work: Iterator[None]) -> None:
    for _ in work:
        pass


class _Lane:
    """A share of the runs on its way through time."""

    def __init__(
        self,
        filter: "Filter",
        share: threads.Share,
        history: History,
        keep: tuple[str, ...],
        truncate: int | None,
    ) -> None:
        self.history = history
        self._filter, self._share, self._keep, self._truncate = filter, share, keep, truncate
        self._belief: Any = None
        self._runs: Tensor | None = None

    def start(self, mean: Tensor, keys: Tensor) -> None:
        first, count, spare = self._share
        if count < len(mean) or spare:
            self._runs = torch.arange(first, first + count + spare, device=mean.device) % len(mean)
            mean, keys = mean[self._runs], keys[self._runs]
        self._belief = self._filter._first_belief(mean, keys)

    def steps(self, inputs: Inputs, keys: Tensor, start: int) -> Iterator[None]:
        """Go through a stretch that begins at step `start`, and pause after each step."""
        if self._runs is not None:
            inputs, keys = inputs.of_runs(self._runs), keys.index_select(1, self._runs)
        gradients, lengths = torch.is_grad_enabled(), inputs.lengths
        # Gradients take two steps to reach every part of the belief.
        settled = 1 + gradients
        each = zip(inputs.steps(self._filter.model), keys.unbind(), strict=True)
        for index, ((observation, step), key) in enumerate(each, start):
            age = index % self._truncate if self._truncate else index
            if age == 0 and index > 0:
                self._belief = tree_map(Tensor.detach, self._belief)
            if age in (0, settled):
                self._advance = self._filter._stepper(age == 0, self._keep)
                if age == settled and self._filter._compiled is not None:
                    self._advance = Replay(self._advance)
            given = (self._belief, observation, step, key)
            if lengths is not None and index > 0 and gradients:
                given = batches.replace_ended(index < lengths, lengths.argmax()[None], given)
            self._belief, report = self._advance(*given)
            self.history.add(report)
            yield
