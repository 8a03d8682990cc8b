"""Tracks in degrees as `GpsTracking` takes them, and its estimates in degrees again."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmbf.data.errors import DataError, counted, quoted
from torchmbf.data.gps import geodesy, noise
from torchmbf.data.gps.fixes import read_fixes
from torchmbf.data.runs.recordings import Recordings, join_files
from torchmbf.data.runs.request import Request, as_names
from torchmbf.data.tables.files import list_files
from torchmbf.data.tables.options import FileOptions
from torchmbf.models.builtin.gps import GpsTracking

# A reported accuracy is the radius that holds 68% of the fixes: this many standard deviations.
_RADIUS = 1.51
_LEAST_GAP, _GAP_INTERVALS = 60.0, 20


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
        decimal=decimal,
        file_options=FileOptions(encoding, as_names(column_names), sheet),
    )
    if len(request.covariates) > 1:
        raise DataError("covariate_columns of a track is one column, the accuracy in metres")
    notes: list[str] = []
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files, parts = list_files(given, as_names(exclude), notes), []
    for path in files:
        runs, own = read_fixes(path, request)
        if runs.times is None:
            raise DataError(f"{path}: the fixes have no times; if there are some, set time_column")
        if time_unit is None and _look_like_days(runs.times):
            raise DataError(
                f"{path}: the times look like a spreadsheet's dates that have lost their format; "
                "set time_unit to d if so, or else to s"
            )
        parts.append(runs)
        notes += own
    return _in_local_frames(join_files(files, parts, notes), model)


def _look_like_days(times: np.ndarray) -> bool:
    """A spreadsheet's days from 1980 to 2099, which as seconds would be over 200 fixes a second."""
    intervals = np.diff(times)
    usual = np.median(intervals[intervals > 0]) if (intervals > 0).any() else np.inf
    return bool(times.min() > 29_220 and times.max() < 73_051 and usual < 0.005)


def _in_local_frames(degrees: Recordings, model: GpsTracking) -> Track:
    assert degrees.times is not None
    shape, notes = degrees.times.shape, list(degrees.notes)
    origins, controls = np.zeros((*shape, 2)), np.zeros((*shape, 5))
    offsets, stds = np.full((*shape, 2), np.nan), np.ones((*shape, 2, 1))
    for run, (name, length) in enumerate(zip(degrees.run_names, degrees.lengths, strict=True)):
        inside = (run, slice(int(length)))
        times, rows = degrees.times[inside].numpy(), degrees.observations[inside].numpy()
        fixed = _new_fixes(times, rows[:, :2])
        if not fixed.size:
            raise DataError(f"the run {quoted(name)} has no fix")
        anchors = geodesy.running_median(rows[fixed, :2], 5)
        measured, _ = geodesy.to_metres(anchors, rows[fixed, :2])
        fixes = noise.Fixes(
            times[fixed], measured, _frame_changes(times[fixed], anchors), np.ones(len(fixed))
        )
        factors, levels, remarks = _choose_noise(fixes, rows[fixed, 2], rows[fixed, 3], model)

        latest = (np.searchsorted(fixed, np.arange(len(times)), side="right") - 1).clip(0)
        origins[inside] = anchors[latest]
        controls[inside] = _frame_changes(times, origins[inside])
        controls[*inside, 3], stds[inside] = levels[latest], factors[latest, None, None]
        offsets[run, fixed] = measured
        if gaps := int((controls[*inside, 4] == 0).sum()):
            remarks.append(f"started anew after {counted(gaps, 'long gap')}")
        if idle := len(times) - len(fixed):
            remarks.append(f"no new fix in {counted(idle, 'row')}")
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


def _frame_changes(times: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The controls `[T, 5]` that lead from each frame to the next. The last frame stays."""
    controls = np.tile([0.0, 0, 0, 1, 1], (len(times), 1))
    controls[:-1, :2], controls[:-1, 2] = geodesy.to_metres(origins[:-1], origins[1:])
    intervals = np.diff(times)
    if intervals.any():
        usual = np.quantile(intervals[intervals > 0], 0.5, method="lower")
        controls[:-1, 4] = intervals <= max(_LEAST_GAP, _GAP_INTERVALS * usual)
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
        factors = np.nan_to_num(accuracy, nan=np.nanmedian(accuracy)) / _RADIUS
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
