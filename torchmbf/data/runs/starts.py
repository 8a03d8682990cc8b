"""Each run's prior, from a table or from its own truth."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchmbf.data.errors import DataError, listed
from torchmbf.data.runs.recordings import Recordings
from torchmbf.data.tables.files import list_files, load_table, name_files
from torchmbf.data.tables.numerals import decimal_mark, read_numbers
from torchmbf.data.tables.options import FileOptions
from torchmbf.data.tables.table import Table
from torchmbf.models.model import Model


def read_starts(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    recordings: Recordings,
    model: Model,
    *,
    run_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Recordings:
    """Return the recordings with `initial_mean` and, if any is given, `initial_cov`.

    Whatever `source` leaves open is the model's own prior.

    Args:
        source: "truth", for the truth at each run's first step. Or files with the columns
            `initial_<state>` or `<state>`, and optionally the same with `_std`.
        recordings: The runs, which are matched by name.
        model: The model.
        run_column: The column that names the run, if it is not called `run`.
        decimal: "point" or "comma".
        encoding: The encoding of text files that have no byte-order mark and are not UTF-8.

    Raises:
        DataError: A file is unreadable or contradicts itself, or a run has no start.
    """
    names, size = recordings.run_names, model.state_size
    given = np.full((len(names), 2 * size), np.nan)  # Means, then standard deviations.
    notes: list[str] = []
    files: list[Path] = []
    if source == "truth":
        if recordings.states is not None:
            given[:, :size] = recordings.states[:, 0].numpy()
    else:
        files = list_files([source] if isinstance(source, str | os.PathLike) else source, (), notes)
        wanted = [*model.state_names, *(f"{name}_std" for name in model.state_names)]
        expected = ["run", *wanted, *(f"initial_{name}" for name in wanted)]
        for path, stem in zip(files, name_files(files), strict=True):
            table = load_table(path, FileOptions(encoding), expected, {})
            table.drop_empty_rows()
            runs = _runs_of_rows(table, run_column, stem if len(files) > 1 else None, names)
            _fill(given, table, runs, wanted, decimal)

    if absent := [name for name, row in zip(names, given, strict=True) if np.isnan(row).all()]:
        place = files[0] if files else "the truth at the first step"
        raise DataError(f"{place} gives no start for {listed(absent)}")
    mean, std = torch.from_numpy(given).split(size, 1)
    if left := [n for n, own in zip(model.state_names, mean.T, strict=True) if own.isnan().any()]:
        notes.append(f"the model's own prior mean stands in for the start of {listed(left)}")
    prior_mean, prior_cov = (
        x.detach().cpu().double() for x in (model.initial_mean, model.initial_cov)
    )
    kept = std.isnan()
    cov = prior_cov * (kept[:, None] & kept[..., None]) + std.nan_to_num().square().diag_embed()
    return recordings._replace(
        initial_mean=torch.where(mean.isnan(), prior_mean, mean),
        initial_cov=None if kept.all() else cov,
        sources=tuple(dict.fromkeys([*recordings.sources, *(path.absolute() for path in files)])),
        notes=(*recordings.notes, *notes),
    )


def _runs_of_rows(
    table: Table, run_column: str | None, stem: str | None, names: Sequence[str]
) -> np.ndarray:
    """The run that each row is about, or -1. `stem` names the file, if it is one of several."""
    column = table.find(*filter(None, (run_column, "run", "run_id")))
    numbers = {name: number for number, name in enumerate(names)}
    if column is not None:
        labels = table.labels(column)
        return np.array([numbers.get(f"{stem}/{x}", numbers.get(x, -1)) for x in labels])
    if stem is None and len(names) > 1:
        raise table.error(f"needs a column 'run' that names {listed(names)}")
    return np.full(len(table.rows), 0 if stem is None else numbers.get(stem, -1))


def _fill(
    given: np.ndarray, table: Table, runs: np.ndarray, wanted: Sequence[str], decimal: str | None
) -> None:
    # A log's own `x` would be a reading, so plain names count only where there are no others.
    prefix = "initial_" if table.find(*(f"initial_{name}" for name in wanted)) is not None else ""
    found = {i: c for i, name in enumerate(wanted) if (c := table.find(prefix + name)) is not None}
    if not found:
        raise table.error(
            f"no column among {listed(table.names)} is named after a state entry, as "
            f"'initial_{wanted[0]}' or '{wanted[0]}'"
        )
    mark = decimal_mark(table, list(found.values()), decimal)
    for entry, column in found.items():
        numbers = read_numbers(table, column, mark)
        table.refuse(numbers.is_infinite(), column, "is infinite; correct it")
        if 2 * entry >= len(wanted):
            table.refuse(numbers < 0, column, "is not a standard deviation")
        values = numbers.to_numpy()
        known = (runs >= 0) & ~np.isnan(values)
        given[runs[known], entry] = values[known]
        differs = pl.Series(known & (given[runs, entry] != values))
        table.refuse(differs, column, "differs from another row of its run, which has one start")
