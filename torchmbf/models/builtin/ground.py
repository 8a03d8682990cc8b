"""Vehicles that move over ground of a known height."""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from torchmbf.models.builtin.motion import ConstantVelocity

HeightMap = Tensor | Sequence[Sequence[float]]


class OverGround(ConstantVelocity):
    """Constant-velocity motion over a height map, or over built-in hills."""

    file_arguments = MappingProxyType({"height_map": "heights"})
    height_map: Tensor | None

    def _set_ground(self, height_map: HeightMap | None, extent: Sequence[float] | None) -> None:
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

    def _height(self, east: Tensor, north: Tensor) -> Tensor:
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
