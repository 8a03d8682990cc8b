"""Writing a filter's estimates as a table."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchmbf.data.atomic import write_atomically
from torchmbf.data.errors import DataError, listed
from torchmbf.data.runs.recordings import Recordings


def write_estimates(
    path: str | os.PathLike[str],
    recordings: Recordings,
    mean: torch.Tensor,
    std: torch.Tensor,
    state_names: Sequence[str],
) -> None:
    """Write a CSV file of `run`, `time`, each state entry, and each entry's `<name>_std`.

    The file is written whole or not at all, and has one row for each step that is not padding.
    Times are written as the input gave them; without times, `time` counts steps from 0.

    Args:
        path: The file to write.
        recordings: What was filtered.
        mean: `[B, T, D]` estimates.
        std: `[B, T, D]` standard deviations.
        state_names: The D names.

    Raises:
        DataError: A shape is wrong, `path` is one of `recordings.sources`, or the write fails.
    """
    shape = [*recordings.observations.shape[:2], len(state_names)]
    for name, tensor in (("mean", mean), ("std", std)):
        if list(tensor.shape) != shape:
            raise DataError(f"{name} is {list(tensor.shape)}, not [B, T, D] = {shape}")
    header = ["run", "time", *state_names, *(f"{name}_std" for name in state_names)]
    if len(set(header)) < len(header):
        raise DataError(f"a column would occur twice in {listed(header)}; rename the state entry")

    inside = np.arange(shape[1]) < recordings.lengths.cpu().numpy()[:, None]
    run, step = inside.nonzero()
    if recordings.time_labels is None:
        times = pl.Series(step)
    else:
        times = as_text(list(itertools.chain.from_iterable(recordings.time_labels)))
    entries = [pl.Series(entry) for tensor in (mean, std) for entry in as_array(tensor)[inside].T]
    columns = [as_text(recordings.run_names).gather(run), times, *entries]
    frame = pl.DataFrame(dict(zip(as_text(header), columns, strict=True)))
    write_csv(path, frame, recordings.sources)


def write_csv(path: str | os.PathLike[str], frame: pl.DataFrame, inputs: Sequence[Path]) -> None:
    """Write a table that has a column `run`, whole or not at all, and never over an input."""
    # Excel reads UTF-8 only after a byte-order mark, which trips some scripts: add it if needed.
    marked = not "".join([*frame.columns, *frame["run"].unique()]).isascii()
    with (
        write_atomically(path, inputs=inputs) as temporary,
        temporary.open("wb") as file,
    ):
        frame.write_csv(file, include_bom=marked)


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """The values on the CPU, in float32 or better."""
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return tensor.detach().to("cpu", dtype).numpy()


def as_text(texts: Sequence[str]) -> pl.Series:
    """Put an apostrophe before whatever a spreadsheet would take for a formula."""
    cells = pl.Series(texts, dtype=pl.String)
    formula = cells.str.contains(r"^\s*[-=+@]") & cells.cast(pl.Float64, strict=False).is_null()
    # Where semicolons or tabs separate, a spreadsheet starts a new cell after each of them.
    return (
        ("'" + cells).zip_with(formula, cells).str.replace_all(r"([;\t]\s*)([-=+@])", "${1}'${2}")
    )
