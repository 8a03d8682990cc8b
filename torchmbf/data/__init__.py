"""Recordings in, estimates out. `tables` reads files, `runs` makes steps, and `gps` has places."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchmbf import _compat
from torchmbf.data.errors import DataError

if TYPE_CHECKING:
    from torchmbf.data.detections import (
        Detections,
        mot_rows,
        read_detections,
        read_mot,
        write_tracks,
    )
    from torchmbf.data.estimates import write_estimates
    from torchmbf.data.gps.tracks import Track, read_track
    from torchmbf.data.runs.merging import read_merged
    from torchmbf.data.runs.recordings import Recordings, read_tables
    from torchmbf.data.runs.sensors import read_sensors
    from torchmbf.data.runs.starts import read_starts

__all__ = [
    "DataError",
    "Detections",
    "Recordings",
    "Track",
    "mot_rows",
    "read_detections",
    "read_merged",
    "read_mot",
    "read_sensors",
    "read_starts",
    "read_tables",
    "read_track",
    "write_estimates",
    "write_tracks",
]

# polars is slow to import, and simulated runs do not need it.
_NEED_POLARS = {
    "Detections": "detections",
    "mot_rows": "detections",
    "read_detections": "detections",
    "read_mot": "detections",
    "write_tracks": "detections",
    "Recordings": "runs.recordings",
    "Track": "gps.tracks",
    "read_merged": "runs.merging",
    "read_sensors": "runs.sensors",
    "read_starts": "runs.starts",
    "read_tables": "runs.recordings",
    "read_track": "gps.tracks",
    "write_estimates": "estimates",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_POLARS:
        return _compat.moved_names(__name__)(name)
    return getattr(import_module(f"{__name__}.{_NEED_POLARS[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_NEED_POLARS]
