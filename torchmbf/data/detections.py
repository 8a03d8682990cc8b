"""Detections from MOTChallenge folders and from tables, and tracks in the same formats."""

import configparser
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.data.atomic import write_atomically
from torchmbf.data.errors import DataError, listed
from torchmbf.data.memory import require_memory
from torchmbf.data.runs.roles import TIME_NAMES
from torchmbf.data.tables.files import load_table
from torchmbf.data.tables.numerals import decimal_mark, read_finite, read_numbers
from torchmbf.data.tables.options import FileOptions
from torchmbf.data.tables.table import Table
from torchmbf.data.tables.times import read_times
from torchmbf.models.builtin.boxes import Boxes
from torchmbf.models.model import Model
from torchmbf.tracking import BoxTracker, Scene, Tracks

_COUNTERS, _SCORES = ("scan", "frame"), ("score", "confidence")
_FRAME_RATE = 30.0


@dataclass(frozen=True)
class Detections:
    """A file's detections, as a scene of one run in float64.

    Attributes:
        scene: What a tracker takes. Its times are in seconds.
        stamps: Each scan's time or number, as the file gives it.
        annotations: The rows of a MOTChallenge `gt.txt`, if there is one, for `metrics.hota`.
        notes: What the user should know about how it was read.
    """

    scene: Scene
    stamps: Sequence[Any]
    annotations: np.ndarray | None = None
    notes: Sequence[str] = ()


def read_mot(
    path: str | os.PathLike[str],
    *,
    stride: int = 1,
    image_size: Sequence[float] | None = None,
    frame_rate: float | None = None,
) -> Detections:
    """Read a MOTChallenge folder, or its `det.txt`, for a `BoxTracker`.

    Args:
        path: A row is a frame from 1, an identity that is ignored, left, top, width, height, score.
        stride: Take only every so many frames.
        image_size: The width and the height, in place of those in `seqinfo.ini`.
        frame_rate: Frames a second, likewise.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        path = path / "det.txt" if (path / "det.txt").exists() else path / "det" / "det.txt"
    folder = path.parent.parent if path.parent.name == "det" else path.parent
    rows, info, notes = _read_rows(path, 7), _read_info(folder / "seqinfo.ini"), []
    if image_size is None and {"imwidth", "imheight"} <= info.keys():
        image_size = info["imwidth"], info["imheight"]
    if image_size is None:
        image_size = (rows[:, 2:4] + rows[:, 4:6]).max(0, initial=1).tolist()
        notes.append(f"{path}: no image size is given, so it is taken from the boxes")
    if (frame_rate := info.get("framerate") if frame_rate is None else frame_rate) is None:
        frame_rate = _FRAME_RATE
        notes.append(f"{path}: no frame rate is given, so it is taken to be {frame_rate:g}")
    if not (isinstance(stride, int) and stride > 0 and frame_rate > 0):
        raise DataError(f"stride and frame_rate must be above zero; got {stride} and {frame_rate}")
    truth = _read_rows(folder / "gt" / "gt.txt", 8) if (folder / "gt" / "gt.txt").exists() else None
    last = max(
        x[:, 0].max(initial=info.get("seqlength", 1)) for x in (rows, truth) if x is not None
    )
    frames = range(1, int(last) + 1, stride)

    def by_frame(rows: np.ndarray, values: np.ndarray) -> Tensor:
        steps, rest = np.divmod(rows[:, 0].astype(int) - 1, stride)
        return _by_scan(steps[rest == 0], values[rest == 0], len(frames))

    boxes = by_frame(rows, np.c_[rows[:, 2:4], rows[:, 2:4] + rows[:, 4:6], rows[:, 6]])
    times = torch.arange(len(frames), dtype=torch.float64) * (stride / frame_rate)
    scene = Scene(boxes[..., :4], boxes[..., 4], times, region=BoxTracker.region_of(image_size))
    if truth is not None:
        truth = truth[(truth[:, 0] - 1) % stride == 0]
        own = truth[(truth[:, 6] != 0) & (truth[:, 7] == 1)]  # The pedestrians that are scored.
        states = np.c_[own[:, 2:4] + own[:, 4:6] / 2, own[:, 4:6], np.full((len(own), 4), np.nan)]
        annotated = by_frame(own, np.c_[own[:, 2:4], own[:, 2:4] + own[:, 4:6], own[:, 1]])
        pairs = zip(boxes[0].numpy(), annotated[0].numpy(), strict=True)
        identities = torch.from_numpy(np.stack([_identities(*pair) for pair in pairs]))[None]
        scene = replace(scene, truth=by_frame(own, states), identities=identities)
    return Detections(scene, frames, truth, notes)


def read_detections(
    path: str | os.PathLike[str],
    model: Model,
    *,
    truth_path: str | os.PathLike[str] | None = None,
    measurement_columns: Sequence[str] | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    column_names: Sequence[str] | None = None,
    sheet: str | None = None,
) -> Detections:
    """Read a table with a row for each detection, in any format that `read_tables` takes.

    The rows of one time are a scan, and a row with nothing but its time is an empty one. A column
    `scan` or `frame` may number the scans in place of a time; they are then the model's `dt` apart,
    and a number that is left out is an empty scan. Optional columns are `score` or `confidence`,
    and `identity`, which is empty or −1 for clutter.

    Args:
        path: The table.
        model: One object's. Its `observation_names` are the columns to read.
        truth_path: A table with a row for each object at each scan, and the model's `state_names`.
        measurement_columns: Other columns than the model names.

    The other arguments are as for `read_tables`.
    """
    names = measurement_columns or model.observation_names or ()
    if len(names) != model.observation_size:
        raise DataError(f"{path}: name the model's {model.observation_size} measurement_columns")
    clocks = [time_column] if time_column else [*TIME_NAMES, "t", *_COUNTERS]

    def load(path: Any, wanted: Sequence[str], options: FileOptions) -> tuple[Table, int]:
        table = load_table(Path(path).expanduser(), options, [*clocks, *wanted], {})
        table.drop_empty_rows()
        if (clock := table.find(*clocks)) is None:
            raise table.error(f"no time or scan among {listed(table.names)}; set time_column")
        return table, clock

    def ticks_of(table: Table, clock: int, mark: str) -> tuple[np.ndarray, float, Any]:
        """Each row's time as a count, the seconds of one count, and the time as it is written."""
        if table.names[clock].lower() in _COUNTERS:
            numbers = read_finite(table, clock, mark, "a scan's number")
            table.refuse(numbers != numbers.round(), clock, "is not a whole number")
            return numbers.cast(pl.Int64).to_numpy(), model.dt, None
        times = read_times(table, clock, None, mark, time_unit, date_format)
        return np.array(times.ticks.to_list()), float(times.tick), times.labels

    table, clock = load(path, names, FileOptions(encoding, tuple(column_names or ()), sheet))
    columns = [table.require(name, "set measurement_columns") for name in names]
    columns += [column for column in [table.find(*_SCORES)] if column is not None]
    mark = decimal_mark(table, [clock, *columns], decimal)
    values, real = _whole_rows(table, columns, mark)
    ticks, unit, labels = ticks_of(table, clock, mark)
    scans, firsts = np.unique(ticks, return_index=True)
    if labels is None:
        require_memory(1024 * int(scans[-1] - scans[0]), f"{path}", "number its scans one by one")
        scans = np.arange(scans[0], scans[-1] + 1)
    stamps = scans.tolist() if labels is None else labels.gather(firsts).to_list()
    found = _by_scan(np.searchsorted(scans, ticks[real]), values[real], len(scans))
    scores = found[..., -1] if len(columns) > len(names) else None
    times = torch.from_numpy((scans - scans[0]).astype(float) * unit)
    scene = Scene(found[..., : len(names)], scores, times)
    if (owner := table.find("identity")) is not None:
        columns.append(owner)
        owners = read_numbers(table, owner, mark).to_numpy()[real, None]
        identities = _by_scan(np.searchsorted(scans, ticks[real]), owners, len(scans))
        scene = replace(scene, identities=identities[..., 0].nan_to_num(-1).long())
    if unused := [n for c, n in enumerate(table.names) if n and c not in (clock, *columns)]:
        table.note(f"ignored the columns {listed(unused)}")

    if truth_path is not None:
        truth, clock = load(truth_path, model.state_names, FileOptions(encoding))
        places = [truth.find(f"true_{name}", name) for name in model.state_names]
        known = {entry: column for entry, column in enumerate(places) if column is not None}
        if not known:
            raise truth.error(
                f"no column is named after a state entry: {listed(model.state_names)}"
            )
        mark = decimal_mark(truth, [clock, *known.values()], decimal)
        values, real = _whole_rows(truth, [*known.values()], mark)
        states, ticks = (
            np.full((len(values), model.state_size), np.nan),
            ticks_of(truth, clock, mark)[0],
        )
        states[:, [*known]], scanned = values, np.isin(ticks, scans)
        if not scanned.all():
            truth.note(f"ignored {(~scanned).sum()} rows at times without a scan")
        steps = np.searchsorted(scans, ticks[real & scanned])
        scene = replace(scene, truth=_by_scan(steps, states[real & scanned], len(scans)))
        table.notes += truth.notes
    return Detections(scene, stamps, None, table.notes)


def mot_rows(tracks: Tracks, frames: Sequence[int]) -> np.ndarray:
    """The present boxes of the first run, as MOTChallenge has them. Identities count from 1."""
    steps, slots = tracks.present[0].nonzero().T
    corners, labels, existence = (
        x[0, steps, slots].numpy(force=True)
        for x in (Boxes.corners(tracks.mean), tracks.labels, tracks.existence)
    )
    boxes = np.c_[corners[:, :2], corners[:, 2:] - corners[:, :2]].astype(float).round(2)
    rows = np.c_[np.asarray(frames)[steps.cpu()], labels + 1, boxes, existence.round(4)]
    return np.c_[rows, np.full((len(rows), 3), -1)][np.lexsort(rows.T[1::-1])]


def write_tracks(
    path: str | os.PathLike[str], tracks: Tracks, stamps: Sequence[Any], model: Model
) -> None:
    """Write the present tracks: for a `.txt` file as `mot_rows`, and otherwise as a CSV table.

    The table has `run`, `time`, `label`, `existence`, and each state entry with its `<name>_std`.
    """
    with write_atomically(path) as temporary:
        if temporary.suffix == ".txt":
            np.savetxt(
                temporary, mot_rows(tracks, stamps), "%d,%d,%.2f,%.2f,%.2f,%.2f,%.4f,%d,%d,%d"
            )
            return
        shown = tracks.present
        runs, steps, _ = shown.nonzero().T.numpy(force=True)
        table = {"run": runs, "step": steps, "time": pl.Series(stamps).gather(steps)}
        parts = {"label": tracks.labels[shown], "existence": tracks.existence[shown]}
        parts |= dict(zip(model.state_names, tracks.mean[shown].T, strict=True))
        if tracks.cov is not None:
            std = la.diagonal(tracks.cov[shown]).clamp(min=0).sqrt().T
            parts |= {f"{name}_std": x for name, x in zip(model.state_names, std, strict=True)}
        table |= {name: x.numpy(force=True) for name, x in parts.items()}
        pl.DataFrame(table).sort("run", "step", "label").drop("step").write_csv(temporary)


def _by_scan(steps: np.ndarray, values: np.ndarray, count: int) -> Tensor:
    """Rows, each of one of `count` scans, as `[1, count, M, ·]` padded with NaN."""
    order = np.argsort(steps, kind="stable")
    steps = steps[order]
    ranks = np.arange(len(steps)) - np.searchsorted(steps, steps)
    shape = (1, count, int(ranks.max(initial=0)) + 1, values.shape[1])
    require_memory(8 * count * shape[2] * shape[3], f"{count:,} scans", "check their numbers")
    padded = np.full(shape, np.nan)
    padded[0, steps, ranks] = values[order]
    return torch.from_numpy(padded)


def _identities(boxes: np.ndarray, annotated: np.ndarray) -> np.ndarray:
    """For a frame's corners and scores, the identities of the annotated boxes that they cover.

    Each annotated box goes to one detection at most. Of those that overlap it by half, a detector's
    own choice is the one that scores most.
    """
    from scipy.optimize import linear_sum_assignment

    own = boxes[:, None]
    sides = np.minimum(own[..., 2:4], annotated[:, 2:4]) - np.maximum(
        own[..., :2], annotated[:, :2]
    )
    shared = sides.clip(0).prod(-1)
    areas = sum((x[..., 2:4] - x[..., :2]).prod(-1) for x in (own, annotated))
    overlap = shared / np.maximum(areas - shared, 1e-9)
    gains = np.where(overlap >= 0.5, overlap + own[..., 4].clip(0), 0)
    found, true = linear_sum_assignment(gains, maximize=True)
    identities = np.full(len(boxes), -1)
    identities[found] = np.where(gains[found, true] > 0, annotated[true, 4], -1)
    return identities


def _whole_rows(table: Table, columns: Sequence[int], mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The columns' numbers, and the rows that have any. Those must have all."""
    numbers = [read_numbers(table, column, mark) for column in columns]
    values = np.stack([cells.to_numpy() for cells in numbers], 1)
    real = ~np.isnan(values).all(1)
    for column, cells in zip(columns, values.T, strict=True):
        table.refuse(
            pl.Series(real & ~np.isfinite(cells)), column, "stands where a number is needed"
        )
    return values, real


def _read_rows(path: Path, columns: int) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):  # An empty file is a video of nothing.
            rows = np.loadtxt(
                path, delimiter=",", usecols=range(columns), ndmin=2, encoding="utf-8-sig"
            )
    except OSError:
        raise DataError(
            f"{path}: no such file; name a MOTChallenge folder or its det.txt"
        ) from None
    except ValueError as error:
        raise DataError(
            f"{path}: a row must begin with {columns} numbers between commas: {error}"
        ) from None
    faults = {
        "has a number that is not finite": ~np.isfinite(rows).all(1),
        "has a frame that is no whole number from 1": (rows[:, 0] < 1)
        | (rows[:, 0] != rows[:, 0].round()),
        "has a box of negative size": (rows[:, 4:6] < 0).any(1),
    }
    for problem, wrong in faults.items():
        if wrong.any():
            raise DataError(f"{path}, row {wrong.argmax() + 1}: {problem}")
    return rows


def _read_info(path: Path) -> dict[str, float]:
    parser, keys = configparser.ConfigParser(), ("imwidth", "imheight", "framerate", "seqlength")
    try:
        parser.read(path, encoding="utf-8-sig")
        return {
            key: parser.getfloat("Sequence", key)
            for key in keys
            if parser.has_option("Sequence", key)
        }
    except (configparser.Error, ValueError) as error:
        raise DataError(f"{path}: cannot be read: {error}") from None
