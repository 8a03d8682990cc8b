"""Forecasts beyond the end of each run, as the rows of `forecast.csv`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.app.cli import terminal
from torchmbf.app.evaluation.draws import ChunkGenerator
from torchmbf.data.batch import Batch, filter_arguments, lengths_of
from torchmbf.data.errors import DataError, listed
from torchmbf.data.estimates import as_array, as_text, write_csv
from torchmbf.data.runs.recordings import Recordings
from torchmbf.filters.base import Filter

if TYPE_CHECKING:
    from torchmbf.data import Track


class Forecasts:
    """Forecasts `steps` steps for one chunk after another, of `runs` runs in all."""

    def __init__(
        self,
        filter: Filter,
        steps: int,
        seed: int,
        runs: int,
        tables: Recordings | None,
        track: "Track | None" = None,
    ) -> None:
        self._filter, self._steps, self._seed, self._runs = filter, steps, seed, runs
        self._tables, self._track, model = tables, track, filter.model
        measured = model.observation_names or [f"y{i}" for i in range(model.observation_size)]
        states, measured = (
            (track.names, track.names[:2]) if track else (model.state_names, measured)
        )
        self._header = ["run", "from_time", "step", "time_ahead"]
        for names in (states, [f"predicted_{name}" for name in measured]):
            self._header += [*names, *(f"{name}_std" for name in names)]
        if len(set(self._header)) < len(self._header):
            raise DataError(
                f"a column of forecast.csv would occur twice in {listed(self._header)}; "
                "rename the state entry"
            )
        self._parts: list[pl.DataFrame] = []
        if tables and not track and tables.controls is not None:
            terminal.complain("note", "the forecast holds each run's last controls")
        if tables and not track and tables.covariates is not None:
            terminal.complain("note", "the forecast holds the covariates of each run's last step")

    @property
    def bytes_held(self) -> int:
        """The memory that the table will take."""
        return 16 * self._runs * self._steps * len(self._header)

    def add(self, batch: Batch, first_run: int) -> None:
        """Forecast a chunk."""
        runs = range(first_run, first_run + len(batch.observations))
        intervals = _usual_intervals(batch, float(self._filter.model.dt))
        forecast = self._filter.forecast(
            batch.observations,
            self._steps,
            generator=ChunkGenerator(self._seed, runs, self._runs),
            **filter_arguments(_continued(batch, self._steps, intervals)),
        )
        run, step = np.divmod(np.arange(len(runs) * self._steps), self._steps)
        names, last_times = self._origins(batch, runs)
        columns = [as_text(names).gather(run), as_text(last_times).gather(run), step + 1]
        columns.append((intervals.numpy()[run] * (step + 1)).round(12))
        for mean, cov in (
            (forecast.mean, forecast.cov),
            (forecast.observation_mean, forecast.observation_cov),
        ):
            moments = mean, la.diagonal(cov).clamp(min=0).sqrt()
            if self._track:  # A forecast stays in the frame of its run's last step.
                last = self._track.origins[list(runs), lengths_of(batch).cpu() - 1, None]
                moments = self._track._replace(origins=last).in_degrees(*moments)
            for values in moments:
                columns.extend(as_array(values.flatten(0, 1)).T)
        self._parts.append(pl.DataFrame(dict(zip(as_text(self._header), columns, strict=True))))

    def write(self, path: Path) -> None:
        """Write all the chunks."""
        write_csv(path, pl.concat(self._parts), self._tables.sources if self._tables else ())

    def _origins(self, batch: Batch, runs: range) -> tuple[Sequence[str], Sequence[str]]:
        """Each run's name and last time, as `estimates.csv` has them."""
        tables, chunk = self._tables, slice(runs.start, runs.stop)
        names = tables.run_names[chunk] if tables else [str(run) for run in runs]
        if tables and tables.time_labels:
            return names, [labels[-1] for labels in tables.time_labels[chunk]]
        return names, [str(length - 1) for length in lengths_of(batch).tolist()]


def _usual_intervals(batch: Batch, default: float) -> Tensor:
    """Each run's median interval `[B]`, or `default` where it has none that is positive."""
    runs = len(batch.observations)
    if batch.times is None or batch.times.shape[-1] < 2:
        return torch.full((runs,), default, dtype=torch.float64, device="cpu")
    intervals = batch.times.cpu().double().expand(runs, -1).diff()
    return intervals.masked_fill(intervals <= 0, torch.nan).nanmedian(1).values.nan_to_num(default)


def _continued(batch: Batch, steps: int, intervals: Tensor) -> Batch:
    """The batch with its inputs for `steps` more steps after each run's own end."""
    runs, count = batch.observations.shape[:2]
    index = torch.arange(count + steps, device="cpu")
    known = index.minimum(lengths_of(batch).cpu()[:, None] - 1)
    rows = torch.arange(runs, device="cpu")[:, None]
    if batch.times is not None:
        times = batch.times.cpu().double().expand(runs, -1)[rows, known]
        times = times + (index - known) * intervals[:, None]
        batch = batch._replace(times=times.to(batch.times))
    if batch.controls is not None:
        batch = batch._replace(controls=batch.controls[rows, known])
    if batch.covariates is not None:
        batch = batch._replace(covariates=batch.covariates[rows, known])
    return batch
