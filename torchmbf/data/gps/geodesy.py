"""Between degrees and metres in a local frame, on the WGS 84 ellipsoid and in float64.

A place is `[..., 2]`, latitude and longitude. The frame at a place keeps true distances and
bearings from it, so it is exact at any range, at the poles and across the date line.
"""

import numpy as np
from pyproj import Geod
from scipy.ndimage import median_filter

_EARTH = Geod(ellps="WGS84")


def to_metres(origins: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """East and north of each place from its origin, and the radians that a bearing gains there."""
    origins, places = np.broadcast_arrays(origins, places)
    leaving, back, distance = _EARTH.inv(*_longitude_first(origins), *_longitude_first(places))
    bearing = np.radians(leaving)
    offsets = distance[..., None] * np.stack([np.sin(bearing), np.cos(bearing)], -1)
    return offsets, np.radians((back - leaving) % 360 - 180)


def to_degrees(origins: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places at these offsets, and the radians that a bearing gains on the way."""
    origins, offsets = np.broadcast_arrays(origins, offsets)
    east, north = np.moveaxis(offsets, -1, 0)
    leaving = np.degrees(np.arctan2(east, north))
    longitude, latitude, back = _EARTH.fwd(
        *_longitude_first(origins), leaving, np.hypot(east, north)
    )
    return np.stack([latitude, longitude], -1), np.radians((back - leaving) % 360 - 180)


def metres_per_degree(places: np.ndarray) -> np.ndarray:
    """The length of a degree of latitude and of longitude at each place."""
    latitude = np.radians(places[..., 0])
    flattened = 1 - _EARTH.es * np.sin(latitude) ** 2
    radii = np.stack([(1 - _EARTH.es) / flattened, np.cos(latitude)], -1)
    return np.radians(_EARTH.a) * radii / np.sqrt(flattened)[..., None]


def running_median(places: np.ndarray, window: int) -> np.ndarray:
    """A path `[T, 2]` that stays near the places but ignores lone ones far from the rest."""
    latitude, longitude = np.radians(places).T
    level = np.cos(latitude)
    normals = np.stack([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)])
    x, y, z = median_filter(normals, size=(1, window), mode="nearest")
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], -1))


def _longitude_first(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return places[..., 1].copy(), places[..., 0].copy()
