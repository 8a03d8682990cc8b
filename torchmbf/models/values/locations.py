"""Where a model's entries lie, and which readings are near each state entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmbf.models.arrays import unmasked


@dataclass(frozen=True, eq=False)
class Locations:
    """Coordinates `[D, K]` and `[P, K]`, and each axis's period, which is 0 if it has none."""

    states: np.ndarray
    readings: np.ndarray
    periods: np.ndarray


def checked_locations(
    states: Any, readings: Any, periods: Any, sizes: tuple[int, int]
) -> Locations | None:
    """A model's arguments as `Locations`, if it gives any."""
    if states is None and readings is None and periods is None:
        return None
    if states is None or readings is None:
        raise ValueError("give both state_locations and observation_locations")
    both = []
    for name, given, size in zip(("state", "observation"), (states, readings), sizes, strict=True):
        places = _as_array(given)
        if places.ndim not in (1, 2) or len(places) != size or not places.size:
            raise ValueError(
                f"{name}_locations must be [{size}] or [{size}, axes], but is {list(places.shape)}"
            )
        if not np.isfinite(places).all():
            raise ValueError(f"{name}_locations must be finite")
        both.append(places.reshape(size, -1))
    if (axes := both[0].shape[1]) != both[1].shape[1]:
        raise ValueError("state_locations and observation_locations must have the same axes")
    lengths = np.full(axes, np.inf) if periods is None else _as_array(periods).reshape(-1)
    if len(lengths) != axes or not (lengths > 0).all():
        raise ValueError(
            f"periods must be a positive length for each of the {axes} axes, or inf for one that "
            f"does not wrap around; got {periods}"
        )
    return Locations(both[0], both[1], np.where(np.isinf(lengths), 0, lengths))


def nearby_readings(locations: Locations, radius: float) -> tuple[Tensor, Tensor]:
    """For each state entry, the readings within `2·radius` and their tapers, both `[D, K]`.

    An entry with fewer than `K` has tapers of zero for the rest.
    """
    from scipy.spatial import KDTree  # It takes a while to load.

    periods = locations.periods
    divisors = np.where(periods > 0, periods, 1)
    # A tiny negative coordinate first rounds to the period itself.
    states, readings = (
        np.where(periods > 0, places % divisors % divisors, places)
        for places in (locations.states, locations.readings)
    )
    tree = KDTree(readings, boxsize=periods if periods.any() else None)
    most = tree.query_ball_point(states, 2 * radius, return_length=True).max()
    if most == 0:
        raise ValueError(f"no reading lies within twice radius={radius} of any state entry")
    distances, nearby = tree.query(states, range(1, most + 1))
    return torch.from_numpy(nearby), torch.from_numpy(_gaspari_cohn(distances / radius))


def _gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """The taper of Gaspari and Cohn (1999), which falls from 1 at 0 to 0 at 2."""
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = r.clip(1, 2)
    return np.where(r < 1, inner, (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far))


def _as_array(value: Any) -> np.ndarray:
    return np.array(value.tolist() if isinstance(value, Tensor) else unmasked(value), dtype=float)
