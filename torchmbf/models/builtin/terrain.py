"""Navigation by the height of the ground."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmbf.models.builtin.motion import ConstantVelocity
from torchmbf.models.step import Step


class TerrainNavigation(ConstantVelocity):
    """A vehicle that measures only the ground's height. Many places fit, so an EKF gets lost.

    The state is `(v_x, v_y, p_x, p_y)` and the velocity is linear. Units are metres and steps.
    Without a map, the height is

        60·sin(x/170)·cos(y/130) + 30·sin((x + 2y)/110 + 1) + 15·cos((2x − y)/70)

    Args:
        height_map: Heights `[rows, columns]` on a regular grid, rows along y. It is interpolated
            bilinearly, and continues at the height of its edge.
        extent: `(x_min, x_max, y_min, y_max)` of the map's outermost points.
        velocity_process_std: Process noise of each velocity entry.
        position_process_std: Process noise of each position entry.
        measurement_std: Noise of the height.
        initial_mean: The prior mean.
        velocity_std: Prior standard deviation of each velocity entry.
        position_std: Prior standard deviation of each position entry.
        steps: The length of a simulation when a call gives none.
    """

    height_map: Tensor | None

    def __init__(
        self,
        height_map: Tensor | Sequence[Sequence[float]] | None = None,
        extent: Sequence[float] | None = None,
        *,
        velocity_process_std: float = 0.1,
        position_process_std: float = 1.0,
        measurement_std: float = 3.0,
        initial_mean: Sequence[float] = (20.0, 12.0, 0.0, 0.0),
        velocity_std: float = 1.0,
        position_std: float = 150.0,
        steps: int = 150,
    ) -> None:
        super().__init__(
            initial_mean,
            torch.eye(4),
            torch.eye(4),
            torch.eye(1),
            linear=[0, 1],
            positions=[[2, 3]],
            state_names=["v_x", "v_y", "p_x", "p_y"],
            state_units=["m/s", "m/s", "m", "m"],
            observation_names=["height"],
            steps=steps,
        )
        self.scale_covariance(
            "initial_cov",
            ["velocity_std"] * 2 + ["position_std"] * 2,
            velocity_std=velocity_std,
            position_std=position_std,
        )
        self.scale_covariance(
            "process_cov",
            ["velocity_process_std"] * 2 + ["position_process_std"] * 2,
            velocity_process_std=velocity_process_std,
            position_process_std=position_process_std,
        )
        self.scale_covariance(
            "observation_cov", ["measurement_std"], measurement_std=measurement_std
        )
        self.extent = tuple(map(float, () if extent is None else extent))
        if height_map is None:
            if extent is not None:
                raise ValueError("extent is given, but no height_map")
            self.height_map = None
            return
        shape = np.shape(height_map)
        if len(shape) != 2 or min(shape) < 2:
            raise ValueError(f"height_map must be a grid of at least 2×2; its shape is {[*shape]}")
        bounds = self.extent
        if len(bounds) != 4 or not (bounds[0] < bounds[1] and bounds[2] < bounds[3]):
            raise ValueError(f"height_map needs extent=(x_min, x_max, y_min, y_max); got {extent}")
        self.register_constant("height_map", height_map, "free")

    def observe(self, x: Tensor, step: Step) -> Tensor:
        east, north = x[..., 2:3], x[..., 3:]
        if self.height_map is not None:
            return self._interpolate(self.height_map, east, north)
        hills = 60 * (east / 170).sin() * (north / 130).cos()
        ridges = 30 * ((east + 2 * north) / 110 + 1).sin()
        return hills + ridges + 15 * ((2 * east - north) / 70).cos()

    def _interpolate(self, heights: Tensor, east: Tensor, north: Tensor) -> Tensor:
        rows, columns = heights.shape
        column, across = _cell(east, self.extent[0], self.extent[1], columns)
        row, up = _cell(north, self.extent[2], self.extent[3], rows)
        below = torch.lerp(heights[row, column], heights[row, column + 1], across)
        above = torch.lerp(heights[row + 1, column], heights[row + 1, column + 1], across)
        return torch.lerp(below, above, up)


def _cell(coordinate: Tensor, low: float, high: float, points: int) -> tuple[Tensor, Tensor]:
    """The grid cell that holds each coordinate, and how far across it the coordinate lies."""
    position = ((coordinate - low) * ((points - 1) / (high - low))).clamp(0, points - 1)
    cell = position.long().clamp(0, points - 2)
    return cell, position - cell
