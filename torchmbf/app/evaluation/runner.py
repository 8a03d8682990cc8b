"""Running a filter over chunks of runs, and timing it."""

import time
import warnings
from collections.abc import Iterable, Iterator
from functools import partial

import torch
from tqdm import tqdm

from torchmbf import kernels
from torchmbf.app.evaluation import sizing
from torchmbf.app.evaluation.draws import ChunkGenerator
from torchmbf.data.batch import Batch, filter_arguments, join_runs, slice_batch, to_device
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.results import Result
from torchmbf.filters.base import Filter

_WARM_UP_STEPS = 4
_BAR = "{l_bar}{bar}| {n:.0f}/{total} runs [{elapsed}<{remaining}]"


class Runner:
    """Filters or smooths runs a chunk at a time.

    Attributes:
        seconds: For each repeat, the time within the filter, without warm-up.
        engines: Those that the timed calls used. Chunks of unequal size may differ.
    """

    def __init__(
        self, filter: Filter, smooth: bool, keep: Iterable[str], seed: int, repeats: int
    ) -> None:
        self._filter = filter
        self._solve = filter.smooth if smooth else filter
        self._device = filter.model.initial_mean.device
        self._compiled = filter.is_compiled and self._device.type != "cpu"
        self._keep, self._seed = tuple(keep), seed
        self._warmed: set[int] = set()
        self._runs = 0
        self.seconds = [0.0] * repeats
        self.engines: set[str | None] = set()

    def run(self, blocks: Iterable[Batch], runs: int, chunk: int) -> Iterator[tuple[Batch, Result]]:
        """Each chunk with its result. If memory runs out, the chunk size is halved."""
        self._runs, done, source = runs, 0, iter(blocks)
        waiting: list[Batch] = []
        with tqdm(total=runs, bar_format=_BAR, leave=False, delay=1, disable=None) as progress:
            while done < runs:
                size = min(chunk, runs - done)
                while sum(len(block.observations) for block in waiting) < size:
                    waiting.append(next(source))
                waiting = [join_runs(waiting)]
                batch = to_device(slice_batch(waiting[0], slice(size)), self._device)
                with kernels.planning(progress=partial(_show, progress, done, size)):
                    result = self._attempt(batch, done)
                if result is None:
                    chunk = size // 2
                    sizing.announce(chunk)
                    continue
                yield batch, result
                del result
                waiting, done = [slice_batch(waiting[0], slice(size, None))], done + size
                progress.update(done - progress.n)

    def _attempt(self, batch: Batch, first_run: int) -> Result | None:
        try:
            self._warm_up(batch)
            return self._timed(batch, first_run)
        except (RuntimeError, MemoryError) as error:
            if not sizing.is_exhaustion(error):
                raise
            if len(batch.observations) == 1:
                advice = "lower filter.num_particles or data.steps"
                raise ValueError(f"memory ran out on a single run; {advice}") from error
            return None

    def _timed(self, batch: Batch, first_run: int) -> Result:
        times = []
        for _ in self.seconds:
            result = None  # The last repeat's memory is free before the next begins.
            begun = self._now()
            result = self._call(batch, first_run)
            times.append(self._now() - begun)
            self.engines.add(self._filter.last_engine)
        self.seconds = [total + part for total, part in zip(self.seconds, times, strict=True)]
        assert result is not None
        return result

    def _warm_up(self, batch: Batch) -> None:
        if len(batch.observations) in self._warmed:
            return
        # The timed call must compile nothing. `torch.compile` has to see missing values for that.
        opening = batch if self._compiled else slice_batch(batch, steps=_WARM_UP_STEPS)
        with warnings.catch_warnings(), kernels.planning(steps=batch.observations.shape[1]):
            # The timed call reports its own failures. Other warnings are given only once.
            warnings.filterwarnings("ignore", ".* runs failed and are marked", FilterWarning)
            self._call(opening, 0)
        self._warmed.add(len(batch.observations))

    def _call(self, batch: Batch, first_run: int) -> Result:
        chunk = range(first_run, first_run + len(batch.observations))
        generator = ChunkGenerator(self._seed, chunk, self._runs)
        options = filter_arguments(batch)
        return self._solve(batch.observations, generator=generator, keep=self._keep, **options)

    def _now(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return time.perf_counter()


def _show(progress: tqdm, done: int, size: int, share: float) -> None:
    """Move the bar within a chunk. It never moves back, as it would for a second repeat."""
    progress.update(max(done + size * share - progress.n, 0))
