"""Reading recorded runs into one padded batch."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch

from torchmbf.data.errors import DataError, counted
from torchmbf.data.extended import Extended
from torchmbf.data.memory import require_memory
from torchmbf.data.runs.request import Request, as_bounds, as_names, entry_names
from torchmbf.data.runs.roles import expected_names
from torchmbf.data.runs.slots import widened
from torchmbf.data.runs.steps import FileRuns, read_runs
from torchmbf.data.tables.files import list_files, load_table, name_files
from torchmbf.data.tables.options import FileOptions


class _Items(NamedTuple):
    observations: torch.Tensor
    times: torch.Tensor | None
    controls: torch.Tensor | None
    lengths: torch.Tensor
    states: torch.Tensor | None
    run_names: tuple[str, ...]
    time_labels: tuple[tuple[str, ...], ...] | None
    sources: tuple[Path, ...]
    notes: tuple[str, ...]


class Recordings(Extended, _Items):  # type: ignore[misc]
    """B recorded runs, padded to the T steps of the longest. Real tensors are float64.

    It unpacks into the fields up to `notes`; the last three are only attributes.

    Attributes:
        observations: `[B, T, P]`, NaN where nothing was measured and in the padding.
        times: `[B, T]` seconds, padded with each run's last time; None without a time column.
            Dates and Unix times count from each run's first step.
        controls: `[B, T, U]`, padded with zeros; None if none were asked for.
        lengths: `[B]` int64, the steps in each run.
        states: `[B, T, D]`, the truth, NaN where unknown; None without `true_` columns.
        run_names: A distinct name for each run.
        time_labels: For each run, its times as the file gives them; None like `times`.
        sources: The files that were read, as absolute paths.
        notes: One line for each thing that was skipped, converted or rearranged.
        initial_mean: `[B, D]`, each run's prior mean; None if the model's holds.
        initial_cov: `[B, D, D]`, each run's prior covariance, likewise.
        covariates: `[B, T, P, K]`, what comes with each reading; None if none were asked for.
    """

    _added = ("initial_mean", "initial_cov", "covariates")
    initial_mean: torch.Tensor | None = None
    initial_cov: torch.Tensor | None = None
    covariates: torch.Tensor | None = None

    def __new__(
        cls,
        observations: torch.Tensor,
        times: torch.Tensor | None,
        controls: torch.Tensor | None,
        lengths: torch.Tensor,
        states: torch.Tensor | None,
        run_names: tuple[str, ...],
        time_labels: tuple[tuple[str, ...], ...] | None,
        sources: tuple[Path, ...],
        notes: tuple[str, ...],
        initial_mean: torch.Tensor | None = None,
        initial_cov: torch.Tensor | None = None,
        covariates: torch.Tensor | None = None,
    ) -> Self:
        tensors = (observations, times, controls, lengths, states)
        items = (*tensors, run_names, time_labels, sources, notes)
        return cls._build(items, initial_mean, initial_cov, covariates)


def read_tables(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    observation_size: int | None,
    observation_names: Sequence[str] | None = None,
    state_names: Sequence[str] | None = None,
    controls: Sequence[str] = (),
    valid_range: Sequence[float | None] | None = None,
    measurement_columns: Sequence[str] | None = None,
    time_column: str | None = None,
    run_column: str | None = None,
    sensor_column: str | None = None,
    value_column: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    exclude: Sequence[str] = (),
    covariate_columns: Sequence[str] = (),
    slots: bool = False,
    column_names: Sequence[str] | None = None,
    sheet: str | None = None,
    time_zone: str | None = None,
) -> Recordings:
    """Read wide tables or long logs into one batch.

    Args:
        paths: A file, a folder, or a list of them.
        observation_size: P, the number of values that the model measures.
        observation_names: The model's names for them, to be matched with columns or sensors.
            Without names, the first file's columns that have no other role are taken in order.
        state_names: The D state entries, whose truth is read from `true_<name>` columns.
        controls: The U columns that hold controls.
        valid_range: `(low, high)`, both included, None for an open end. Other readings, and
            infinite ones, become missing.
        measurement_columns: The P columns (in a long log, sensors) in the model's order, where
            the file calls them otherwise than `observation_names` does.
        time_column: The column of times, if it has none of the usual names.
        run_column: The column that tells runs apart, if it is not called `run`.
        sensor_column: A long log's column of sensor names, if it is not called `sensor`.
        value_column: A long log's column of readings, if it is not called `value`; or several.
        time_unit: The unit of numeric times: s, ms, us, ns, min, h or d.
        date_format: A strftime pattern for the date, or for date and time of day.
        decimal: "point" or "comma".
        encoding: The encoding of text files that have no byte-order mark and are not UTF-8.
        exclude: Names, or patterns such as `*.txt`, of files in a folder to leave out.
        covariate_columns: The K columns of what comes with each reading.
        slots: Put a long log's rows into the first free entries of their step, whatever their
            sensor. With `observation_size=None` there are as many as the fullest step needs.
        column_names: The names of all columns, for files with no header or an unusable one.
        sheet: The sheet of a workbook, if it is not the first with numbers.
        time_zone: The zone of local times, such as Europe/Paris, to undo its clock changes.

    Raises:
        DataError: A file is unreadable, ambiguous, or too large for the memory that is left.
    """
    request = Request(
        size=observation_size,
        measurements=entry_names(
            observation_size, observation_names, measurement_columns, value_column, slots
        ),
        states=as_names(state_names),
        controls=as_names(controls),
        valid_range=as_bounds(valid_range),
        time_column=time_column,
        run_column=run_column,
        sensor_column=sensor_column,
        value_columns=as_names(value_column),
        covariates=as_names(covariate_columns),
        slots=slots,
        file_options=FileOptions(encoding, as_names(column_names), sheet),
        time_unit=time_unit,
        date_format=date_format,
        time_zone=time_zone,
        decimal=decimal,
    )
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    parts: list[FileRuns] = []
    notes: list[str] = []
    files = list_files(given, as_names(exclude), notes)
    for path in files:
        try:
            runs, file_notes = _read_file(path, request)
        except DataError as error:
            if path not in (Path(name).expanduser() for name in given):
                advice = "to leave this file out, add its name to exclude"
            elif parts:
                advice = "each file is a run; the files of one run need read_merged, or data=merged"
            else:
                raise
            raise DataError(f"{error} ({advice})") from None
        parts.append(runs)
        notes += file_notes
        if (runs.times is None) != (parts[0].times is None):
            timed, untimed = (files[0], path) if runs.times is None else (path, files[0])
            raise DataError(f"{untimed}: no time column, though {timed} has one; read them apart")
        if not request.measurements:  # Later files may hold the same columns in another order.
            request = replace(request, measurements=runs.measurements)
    if observation_size is None:
        parts = _equally_wide(parts, request.values)
    return join_files(files, parts, notes)


def _read_file(path: Path, request: Request) -> tuple[FileRuns, list[str]]:
    table = load_table(path, request.file_options, expected_names(request), request.blocks)
    return read_runs(table, request), table.notes


def _equally_wide(parts: list[FileRuns], values: int) -> list[FileRuns]:
    """Give every file as many slots as the one with the most."""
    size = max(runs.observations.shape[1] for runs in parts)
    return [
        runs._replace(
            observations=widened(runs.observations, values, size),
            covariates=None if runs.covariates is None else widened(runs.covariates, values, size),
        )
        for runs in parts
    ]


def join_files(files: list[Path], parts: list[FileRuns], notes: list[str]) -> Recordings:
    """The runs of all files as one padded batch."""
    lengths = np.concatenate([runs.lengths for runs in parts])
    names = _run_names(files, parts)
    fields: list[list[np.ndarray | None]] = [
        [runs.observations for runs in parts],
        [None if runs.times is None else runs.times[:, None] for runs in parts],
        [runs.controls for runs in parts],
        [runs.states for runs in parts],
        [None if (x := runs.covariates) is None else x.reshape(len(x), -1) for runs in parts],
    ]
    widths = [max(0 if block is None else block.shape[1] for block in field) for field in fields]
    batch, steps = len(lengths), int(lengths.max())
    require_memory(
        batch * steps * (8 * sum(widths) + 1),
        f"{files[0]}: padding {counted(batch, 'run')} to the {steps:,} steps of "
        f"{names[lengths.argmax()]!r}",
        "read fewer runs at a time, and long runs apart from short ones",
    )
    inside = np.arange(steps) < lengths[:, None]
    ends = np.cumsum([len(runs.lengths) for runs in parts])

    def padded(field: Sequence[np.ndarray | None], width: int, fill: float) -> np.ndarray:
        result = np.full((batch, steps, width), fill)
        for block, runs, end in zip(field, parts, ends, strict=True):
            if block is not None:
                own = slice(end - len(runs.lengths), end)
                result[own][inside[own]] = block
        return result

    fills = (np.nan, -np.inf, 0.0, np.nan, np.nan)
    observations, times, controls, states, covariates = map(padded, fields, widths, fills)
    np.maximum.accumulate(times, axis=1, out=times)  # Times are sorted: this repeats the last.
    covariates = covariates.reshape(*observations.shape, widths[-1] // widths[0])
    return Recordings(
        observations=torch.from_numpy(observations),
        times=torch.from_numpy(times[..., 0]) if times.size else None,
        controls=torch.from_numpy(controls) if controls.size else None,
        lengths=torch.from_numpy(lengths.astype(np.int64)),
        states=torch.from_numpy(states) if states.size else None,
        run_names=names,
        time_labels=_time_labels(parts) if times.size else None,
        sources=tuple(path.absolute() for path in files),
        notes=tuple(notes),
        covariates=torch.from_numpy(covariates) if covariates.size else None,
    )


def _run_names(files: list[Path], parts: list[FileRuns]) -> tuple[str, ...]:
    names = []
    for file_name, runs in zip(name_files(files), parts, strict=True):
        prefix = f"{file_name}/" if len(files) > 1 else ""
        names += [file_name] if runs.names is None else [prefix + name for name in runs.names]
    return tuple(names)


def _time_labels(parts: list[FileRuns]) -> tuple[tuple[str, ...], ...]:
    return tuple(
        tuple(runs.time_labels[end - length : end])
        for runs in parts
        if runs.time_labels is not None
        for length, end in zip(runs.lengths, runs.lengths.cumsum(), strict=True)
    )
