"""Merging the files of one run, each at its own rate, into one sequence of steps."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import torch

from torchmbf.data.errors import DataError, counted, listed
from torchmbf.data.memory import require_memory
from torchmbf.data.runs.recordings import Recordings
from torchmbf.data.runs.request import Request, as_bounds, as_names, entry_names
from torchmbf.data.runs.series import (
    NANOSECONDS,
    Series,
    common_ticks,
    read_controls,
    read_readings,
    read_truth,
)
from torchmbf.data.runs.slots import slot_count
from torchmbf.data.tables.files import list_files, name_files
from torchmbf.data.tables.options import FileOptions

_TIMINGS = ("until_next", "since_previous")
_LONG_GAP = 10  # In median intervals.


def read_merged(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    observation_size: int | None,
    observation_names: Sequence[str] | None = None,
    state_names: Sequence[str] | None = None,
    state_angles: Sequence[int] = (),
    control_path: str | os.PathLike[str] | None = None,
    controls: Sequence[str] = (),
    control_timing: str | None = None,
    truth_path: str | os.PathLike[str] | None = None,
    valid_range: Sequence[float | None] | None = None,
    measurement_columns: Sequence[str] | None = None,
    time_column: str | None = None,
    sensor_column: str | None = None,
    value_column: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    covariate_columns: Sequence[str] = (),
    slots: bool = False,
    column_names: Sequence[str] | None = None,
    control_column_names: Sequence[str] | None = None,
    truth_column_names: Sequence[str] | None = None,
    sheet: str | None = None,
    time_zone: str | None = None,
) -> Recordings:
    """Read one run from several files, with a step at each time of a reading or a control.

    Args:
        paths: The files of readings: long logs, or wide tables with some of the measurements.
        observation_size: P, the number of values that the model measures.
        observation_names: The model's names for them, which several files of readings need.
        state_names: The D state entries.
        state_angles: Those of them, by position, that are interpolated the short way round.
        control_path: The file of controls.
        controls: Its U columns.
        control_timing: "until_next" if a row of controls holds until the next row, as a command
            does; "since_previous" if it covers the interval before it, as odometry does.
        truth_path: A file with columns `true_<state>` or `<state>`, interpolated to each step.
        valid_range: `(low, high)` of the readings; others become missing.
        measurement_columns: The P columns or sensors, where the files have other names for them.
        time_column: The column of times in every file, if it has none of the usual names.
        sensor_column: A long log's column of sensor names, if it is not called `sensor`.
        value_column: A long log's column of readings, if it is not called `value`; or several.
        time_unit: The unit of numeric times in every file: s, ms, us, ns, min, h or d.
        date_format: A strftime pattern for the date, or for date and time of day.
        decimal: "point" or "comma".
        encoding: The encoding of text files that have no byte-order mark and are not UTF-8.
        covariate_columns: The K columns of what comes with each reading.
        slots: Put a long log's rows into the first free entries of their step, whatever their
            sensor. With `observation_size=None` there are as many as the fullest step needs.
        column_names: The names of all columns, for files of readings with no usable header.
        control_column_names: The same for the file of controls.
        truth_column_names: The same for the file of the truth.
        sheet: The sheet of a workbook, if it is not the first with numbers.
        time_zone: The zone of local times, such as Europe/Paris, to undo its clock changes.

    Raises:
        DataError: A file is unreadable or ambiguous, or the files' times do not fit together.
    """
    request = Request(
        size=observation_size,
        measurements=entry_names(
            observation_size, observation_names, measurement_columns, value_column, slots
        ),
        valid_range=as_bounds(valid_range),
        time_column=time_column,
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
    controls, states = as_names(controls), as_names(state_names)
    if len({control_path is None, not controls, control_timing is None}) > 1 or (
        control_timing not in (None, *_TIMINGS)
    ):
        raise DataError(
            "controls need all of control_path, controls (its columns) and control_timing, which "
            "is until_next if a row holds until the next one, or since_previous if it covers the "
            "interval before it"
        )
    if truth_path is not None and not states:
        raise DataError("truth_path needs state_names, to find its columns")
    notes: list[str] = []
    files = list_files([paths] if isinstance(paths, str | os.PathLike) else paths, (), notes)
    if len(files) > 1 and not request.measurements and not slots:
        raise DataError("several files of readings are matched by name; set measurement_columns")

    def headed(names: Sequence[str] | None) -> Request:
        return replace(request, file_options=FileOptions(encoding, as_names(names), sheet))

    readings = [read_readings(path, request) for path in files]
    offered = {entry for series in readings for entry in series.entries}
    if absent := [name for i, name in enumerate(request.measurements) if i not in offered]:
        raise DataError(f"no file of readings has {listed(absent)}; set measurement_columns")
    stepping, truth = list(readings), []
    if control_path is not None:
        path = Path(control_path).expanduser()
        stepping.append(read_controls(path, controls, headed(control_column_names)))
    if truth_path is not None:
        truth.append(read_truth(Path(truth_path).expanduser(), states, headed(truth_column_names)))
    everything = stepping + truth
    ticks = common_ticks(everything)
    notes += [note for series in everything for note in series.notes]
    for series, own in zip(stepping[1:], ticks[1:], strict=False):
        if own[0] > ticks[0][-1] or own[-1] < ticks[0][0]:
            notes.append(f"{series.path}: its times do not overlap those of {files[0]}")

    size = observation_size or sum(len(series.entries) for series in readings)
    width = size * (1 + len(request.covariates)) + len(controls) + len(states)
    require_memory(
        8 * width * sum(map(len, ticks)) + 80 * sum(series.values.size for series in readings),
        f"{files[0]}: merging {counted(len(everything), 'file')}",
        "split the run",
    )
    steps, observations, covariates = _steps(readings, ticks[: len(stepping)], request, notes)
    held = known = None
    if control_path is not None:
        own = ticks[len(readings)]
        held = _controls_at(steps, stepping[-1], own, control_timing == "until_next", notes)
    if truth:
        known = _truth_at(steps, truth[0], ticks[-1], len(states), state_angles, notes)
    seconds = (steps - (0 if readings[0].clock.origin is None else steps[0])) / NANOSECONDS
    return Recordings(
        observations=torch.from_numpy(observations)[None],
        times=torch.from_numpy(seconds)[None],
        controls=None if held is None else torch.from_numpy(held)[None],
        lengths=torch.tensor([len(steps)], device="cpu"),
        states=None if known is None else torch.from_numpy(known)[None],
        run_names=(name_files(files)[0],),
        time_labels=(_labels(steps, seconds, stepping, ticks, notes),),
        sources=tuple(dict.fromkeys(series.path.absolute() for series in everything)),
        notes=tuple(notes),
        covariates=torch.from_numpy(covariates)[None] if request.covariates else None,
    )


def _steps(
    readings: Sequence[Series], ticks: Sequence[np.ndarray], request: Request, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps' times `[T]`, readings `[T, P]` and covariates `[T, P, K]`.

    A second reading of one entry at one time opens another step.
    """
    parts, contents = [], []
    for file, (series, own) in enumerate(zip(readings, ticks, strict=False)):
        row, column = np.nonzero(~np.isnan(series.values))
        kind, slot = np.divmod(column, max(len(series.entries) // request.values, 1))
        entry, source = np.array(series.entries)[column], (file << 32) + slot
        parts.append(pl.DataFrame({"tick": own[row], "entry": entry, "kind": kind, "row": source}))
        extra = [] if series.covariates is None else [series.covariates[row, column]]
        contents.append(np.column_stack([series.values[row, column], *extra]))
    cells, size = pl.concat(parts), request.size or 0
    if request.slots:
        rank = cells.select(pl.col("row").rank("dense").over("tick")).to_series()
        turn = rank.cast(pl.Int64).to_numpy() - 1
        slots, note = slot_count(turn, request.size, request.values)
        notes += [note] if note else []
        size, entry = slots * request.values, cells["kind"].to_numpy() * slots + turn % slots
        cells = cells.with_columns(entry=entry, repeat=turn // slots)
    else:
        cells = cells.with_columns(repeat=pl.int_range(pl.len()).over("tick", "entry"))
    keys = ["tick", "repeat"]
    rows = pl.DataFrame({"tick": np.concatenate(ticks)}).with_columns(repeat=pl.lit(0, pl.Int64))
    steps = pl.concat([rows, cells.select(keys)]).unique().sort(keys).with_row_index("step")
    cells = cells.join(steps, on=keys, maintain_order="left")
    merged = np.full((len(steps), size, 1 + len(request.covariates)), np.nan)
    merged[cells["step"].to_numpy(), cells["entry"].to_numpy()] = np.concatenate(contents)
    return steps["tick"].to_numpy(), merged[..., 0].copy(), merged[..., 1:].copy()


def _controls_at(
    steps: np.ndarray, series: Series, ticks: np.ndarray, until_next: bool, notes: list[str]
) -> np.ndarray:
    """The controls `[T, U]` that drive the move from each step to the next."""
    usual = _median_interval(ticks)
    early, late = ticks[0] - steps[0], steps[-1] - ticks[-1]
    # Sensors never start and stop together, so the outermost rows may reach one interval further.
    covered_early = 0 if until_next else usual
    for excess, allowed, side, row in (
        (early, covered_early + usual, "before the first", 0),
        (late, np.inf if until_next else usual, "after the last", -1),
    ):
        span = f"{excess / NANOSECONDS:g} s {side} row of controls, at {series.labels[row]}"
        if excess > allowed:
            raise DataError(
                f"{series.path}: there are readings {span}; add controls for that time, cut the "
                "readings, or check that the files share a clock"
            )
        if excess > 0:
            notes.append(f"{series.path}: the run reaches {span}, and uses that row there")
    _note_gap(series, ticks, np.arange(len(ticks)), "one row of controls covers", notes)
    following = np.searchsorted(ticks, steps, side="right")
    return series.values[(following - until_next).clip(0, len(ticks) - 1)]


def _truth_at(
    steps: np.ndarray,
    series: Series,
    ticks: np.ndarray,
    size: int,
    angles: Sequence[int],
    notes: list[str],
) -> np.ndarray:
    """The truth `[T, D]`, linear between its rows and NaN outside them."""
    states = np.full((len(steps), size), np.nan)
    for entry, column in zip(series.entries, series.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        if not rows.size:
            continue
        values = np.unwrap(column[rows]) if entry in angles else column[rows]
        between = np.interp(steps - steps[0], ticks[rows] - steps[0], values, np.nan, np.nan)
        states[:, entry] = (between + np.pi) % (2 * np.pi) - np.pi if entry in angles else between
        _note_gap(series, ticks, rows, "interpolated the truth across", notes)
    unknown = int(np.isnan(states).all(1).sum())
    if unknown == len(steps):
        raise DataError(
            f"{series.path}: it has no truth within the times of the readings; check that the "
            "files share a clock"
        )
    if unknown:
        notes.append(f"{series.path}: no truth for {counted(unknown, 'step')} outside its times")
    return states


def _median_interval(ticks: np.ndarray) -> float:
    intervals = np.diff(np.unique(ticks))
    return float(np.median(intervals)) if intervals.size else 0.0


def _note_gap(
    series: Series, ticks: np.ndarray, rows: np.ndarray, effect: str, notes: list[str]
) -> None:
    gaps = np.diff(ticks[rows])
    if gaps.size and gaps.max() > _LONG_GAP * _median_interval(ticks[rows]):
        start = series.labels[rows[gaps.argmax()]]
        note = f"{series.path}: {effect} a gap of {gaps.max() / NANOSECONDS:g} s after time {start}"
        if note not in notes:
            notes.append(note)


def _labels(
    steps: np.ndarray,
    seconds: np.ndarray,
    stepping: Sequence[Series],
    ticks: Sequence[np.ndarray],
    notes: list[str],
) -> tuple[str, ...]:
    """Each step's time as the first file that has it writes it, unless that would mix units."""
    forms = {(series.clock.tick, ":" in series.labels[0]) for series in stepping}
    if len(forms) > 1:
        notes.append("the files write their times differently, so the steps' times are in seconds")
        return tuple(map(str, seconds.tolist()))
    labels = [label for series in stepping for label in series.labels]
    times, first = np.unique(np.concatenate(ticks[: len(stepping)]), return_index=True)
    return tuple(labels[row] for row in first[np.searchsorted(times, steps)])
