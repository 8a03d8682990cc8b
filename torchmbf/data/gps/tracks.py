"""Tracks in degrees as `GpsTracking` takes them, and its estimates in degrees again."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmbf.data.errors import DataError, counted, listed, quoted
from torchmbf.data.gps import geodesy, jumps, noise, stamps
from torchmbf.data.gps.fixes import RADIUS, read_fixes
from torchmbf.data.gps.plausibility import first_few, stretches
from torchmbf.data.runs.recordings import Recordings, join_files
from torchmbf.data.runs.request import Request, as_names
from torchmbf.data.tables.files import list_files
from torchmbf.data.tables.options import FileOptions
from torchmbf.execution.failures import warn
from torchmbf.models.builtin.gps import GpsTracking

_LEAST_GAP, _GAP_INTERVALS = 60.0, 20
# So many fixes in a row that are left out get a warning, and fewer only a note.
_LONG_BURST = 4


class Track(NamedTuple):
    """Recorded tracks, each step in a local frame of its own.

    Attributes:
        recordings: The runs in metres, with the controls and covariates of `GpsTracking`.
        origins: The latitude and longitude of each step's frame, `[B, T, 2]`.
    """

    recordings: Recordings
    origins: Tensor

    @property
    def names(self) -> tuple[str, ...]:
        """What `in_degrees` gives."""
        return ("latitude", "longitude", "v_east", "v_north")

    def in_degrees(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates and their standard deviations `[B, T, 4]` as `names`, in float64.

        Of positions alone, `[B, T, 2]`, it gives the first two.
        """
        centre, spread = (values.detach().cpu().double().numpy() for values in (mean, std))
        places, angle = geodesy.to_degrees(self.origins.numpy(), centre[..., :2])
        velocity = (centre[..., 2::2] + 1j * centre[..., 3::2]) * np.exp(-1j * angle[..., None])
        degrees = np.minimum(spread[..., 1::-1] / geodesy.metres_per_degree(places), 180)
        return (
            torch.from_numpy(np.concatenate([places, velocity.real, velocity.imag], -1)),
            torch.from_numpy(np.concatenate([degrees, spread[..., 2:]], -1)),
        )


def read_track(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    model: GpsTracking,
    *,
    measurement_columns: Sequence[str] | None = None,
    covariate_columns: Sequence[str] = (),
    time_column: str | None = None,
    run_column: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    exclude: Sequence[str] = (),
    column_names: Sequence[str] | None = None,
    sheet: str | None = None,
    time_zone: str | None = None,
    place_unit: str | None = None,
) -> Track:
    """Read GPX files or tables in degrees, and choose the noise that `model` leaves open.

    Args:
        paths: A file, a folder, or a list of them.
        model: The model that is to filter them.
        measurement_columns: The columns of latitude and longitude, if their names are unusual.
        covariate_columns: The one column of the accuracy in metres, likewise.
        time_column: This and the following are as in `read_tables`.
        run_column: The column that tells runs apart.
        time_unit: The unit of numeric times.
        date_format: A strftime pattern.
        decimal: "point" or "comma".
        encoding: The encoding of text files.
        exclude: Files of a folder to leave out.
        column_names: The names of all columns, for files without a header.
        sheet: The sheet of a workbook.
        time_zone: The zone of local times, such as Europe/Paris, to undo its clock changes.
        place_unit: deg, rad, e7 or semicircles, if the header does not say.

    Raises:
        DataError: A file is unreadable or ambiguous, or a run has no fix.
    """
    request = Request(
        size=2,
        measurements=as_names(measurement_columns),
        covariates=as_names(covariate_columns),
        time_column=time_column,
        run_column=run_column,
        time_unit=time_unit,
        date_format=date_format,
        time_zone=time_zone,
        decimal=decimal,
        file_options=FileOptions(encoding, as_names(column_names), sheet),
    )
    if len(request.covariates) > 1:
        raise DataError("covariate_columns of a track is one column, the accuracy in metres")
    notes: list[str] = []
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files, parts = list_files(given, as_names(exclude), notes), []
    for path in files:
        runs, own = read_fixes(path, request, place_unit)
        if runs.times is None:
            raise DataError(f"{path}: the fixes have no times; if there are some, set time_column")
        if time_unit is None and _look_like_days(runs.times):
            raise DataError(
                f"{path}: the times look like a spreadsheet's dates that have lost their format; "
                "set time_unit to d if so, or else to s"
            )
        parts.append(runs)
        notes += own
    return _in_local_frames(join_files(files, parts, notes), model, run_column is not None)


def _look_like_days(times: np.ndarray) -> bool:
    """A spreadsheet's days from 1980 to 2099, which as seconds would be over 200 fixes a second."""
    intervals = np.diff(times)
    usual = np.median(intervals[intervals > 0]) if (intervals > 0).any() else np.inf
    return bool(times.min() > 29_220 and times.max() < 73_051 and usual < 0.005)


def _in_local_frames(degrees: Recordings, model: GpsTracking, is_parted: bool) -> Track:
    assert degrees.times is not None
    assert degrees.time_labels is not None
    shape, notes, all_times = degrees.times.shape, list(degrees.notes), degrees.times.numpy()
    origins, controls = np.zeros((*shape, 2)), np.zeros((*shape, 5))
    offsets, stds = np.full((*shape, 2), np.nan), np.ones((*shape, 2, 1))
    for run, (name, length) in enumerate(zip(degrees.run_names, degrees.lengths, strict=True)):
        inside, remarks = (run, slice(int(length))), []
        times, rows = all_times[inside], degrees.observations[inside].numpy()
        if (spread := stamps.spread_times(times, rows[:, :2])) is not None:
            times[:], all_times[run, int(length) :] = spread, spread[-1]
            remarks.append("spread the fixes that share a time stamp evenly over it")
        new = _new_fixes(times, rows[:, :2])
        if not new.size:
            raise DataError(f"the run {quoted(name)} has no fix")
        if not is_parted and jumps.hops(rows[new, :2], rows[new, 2]):
            raise DataError(
                f"the fixes of {quoted(name)} hop to and fro as those of several objects would; "
                "set run_column to a column that tells them apart, or to a constant one"
            )
        kept, restarts = _judged(times[new], rows[new])
        _warn_of_jumps(name, [degrees.time_labels[run][row] for row in new], kept, restarts)
        fixed, restarts = new[kept], restarts[kept]

        centres = geodesy.running_median(rows[fixed, :2], 5)
        offsets[run, fixed], _ = geodesy.to_metres(centres, rows[fixed, :2])
        moves = _frame_changes(centres, _linked(times[fixed], np.flatnonzero(restarts)))
        fixes = noise.Fixes(times[fixed], offsets[run, fixed], moves, np.ones(len(fixed)))
        factors, levels, chosen = _choose_noise(fixes, rows[fixed, 2], rows[fixed, 3], model)

        linked = _linked(times, fixed[restarts])
        nearest = _fix_of_each_row(fixed, linked)
        origins[inside] = centres[nearest]
        controls[inside] = _frame_changes(origins[inside], linked)
        controls[*inside, 3], stds[inside] = levels[nearest], factors[nearest, None, None]
        counts = (
            ("started anew after", int((~linked).sum() - restarts.sum()), "long gap"),
            ("no new fix in", len(times) - len(new), "row"),
            ("left out the impossible fix in", len(new) - len(fixed), "row"),
        )
        remarks += chosen + [f"{text} {counted(n, noun)}" for text, n, noun in counts if n]
        notes += [f"{name}: {'; '.join(remarks)}"] if remarks else []

    states = None
    if degrees.states is not None:
        truth, _ = geodesy.to_metres(origins, degrees.states.numpy())
        states = torch.from_numpy(np.concatenate([truth, truth * np.nan], -1))
    recordings = degrees._replace(
        observations=torch.from_numpy(offsets),
        controls=torch.from_numpy(controls),
        covariates=torch.from_numpy(stds),
        states=states,
        notes=tuple(notes),
    )
    return Track(recordings, torch.from_numpy(origins))


def _new_fixes(times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The rows with a fix. A logger that runs faster than its receiver repeats the last one."""
    rows = np.flatnonzero(~np.isnan(places[:, 0]))
    changed = (np.diff(places[rows], axis=0, prepend=np.nan) != 0).any(1)
    age = times[rows] - np.maximum.accumulate(np.where(changed, times[rows], -np.inf))
    # A place that stays the same for longer is a stop, which counts once a second or so.
    return rows[changed | (np.diff(age // 1.5, prepend=0) > 0)]


def _linked(times: np.ndarray, restarts: Sequence[int] | np.ndarray = ()) -> np.ndarray:
    """Whether each step `[T − 1]` leads on to the next: not over a long gap, or into a restart."""
    intervals = np.diff(times)
    usual = np.quantile(intervals[intervals > 0], 0.5, method="lower") if intervals.any() else 0
    linked = intervals <= max(_LEAST_GAP, _GAP_INTERVALS * usual)
    linked[np.array(restarts, int) - 1] = False
    return linked


def _judged(times: np.ndarray, rows: np.ndarray) -> jumps.Verdict:
    """The verdict on all fixes, of which those between two long gaps are judged together."""
    cuts = np.flatnonzero(~_linked(times)) + 1
    parts = zip(np.split(times, cuts), np.split(rows, cuts), strict=True)
    verdicts = [jumps.judge(own, fixes[:, :2], fixes[:, 2]) for own, fixes in parts]
    return jumps.Verdict(*map(np.concatenate, zip(*verdicts, strict=True)))


def _warn_of_jumps(name: str, labels: list[str], kept: np.ndarray, restarts: np.ndarray) -> None:
    edges = stretches(~kept)
    if bursts := [f"{labels[a]} to {labels[b]}" for a, b in edges if b + 1 - a >= _LONG_BURST]:
        warn(
            f"{name}: left out the fixes at the times {first_few(bursts)}, which are frozen or out "
            "of reach of the rest."
        )
    if restarts.any():
        warn(
            f"{name}: the track jumps, and starts anew, at the times "
            f"{listed([labels[k] for k in np.flatnonzero(restarts)], 4)}; if the file holds "
            "several tracks, set run_column."
        )


def _fix_of_each_row(fixed: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """The latest fix, or the next one if the track has started anew since."""
    stretch = np.r_[0, np.cumsum(~linked)]
    latest = (np.searchsorted(fixed, np.arange(len(stretch)), side="right") - 1).clip(0)
    following = np.minimum(latest + 1, len(fixed) - 1)
    is_cut_off = (stretch[fixed[latest]] < stretch) & (stretch[fixed[following]] == stretch)
    return np.where(is_cut_off, following, latest)


def _frame_changes(origins: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """The controls `[T, 5]` that lead from each frame to the next. The last frame stays."""
    controls = np.tile([0.0, 0, 0, 1, 1], (len(origins), 1))
    controls[:-1, :2], controls[:-1, 2] = geodesy.to_metres(origins[:-1], origins[1:])
    controls[:-1, 4] = linked
    return controls


def _choose_noise(
    fixes: noise.Fixes, accuracy: np.ndarray, hdop: np.ndarray, model: GpsTracking
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each fix's factors on the model's `fix_std` and `acceleration_std`, and what was chosen."""
    factors, levels, remarks = np.ones_like(accuracy), np.ones_like(accuracy), []
    adapts_acceleration, adapts_fix = model.noise_from_track.tolist()
    if not adapts_fix:
        fixes = fixes._replace(stds=factors * model.fix_std.item())
    elif not np.isnan(accuracy).all():
        factors = np.nan_to_num(accuracy, nan=np.nanmedian(accuracy)) / RADIUS
        fixes = fixes._replace(stds=factors)
        remarks.append(f"used the reported accuracy, of about {np.nanmedian(accuracy):.2g} m")
    else:
        if not np.isnan(hdop).all():
            fixes = fixes._replace(stds=np.nan_to_num(hdop, nan=np.nanmedian(hdop)))
        given = None if adapts_acceleration else model.acceleration_std.item()
        factors = fixes.stds * noise.fix_scale(fixes, given)
        fixes = fixes._replace(stds=factors)
        remarks.append(f"chose a fix_std of about {np.median(factors):.2g} m")
    if adapts_acceleration:
        levels = noise.accelerations(fixes)
        span = " to ".join(dict.fromkeys(f"{x:.2g}" for x in (levels.min(), levels.max())))
        remarks.append(f"chose an acceleration_std of {span} m/s")
    return factors, levels, remarks
