"""Constant-velocity motion, which the tracking models share."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmbf.models.model import Model
from torchmbf.models.step import Step


class ConstantVelocity(Model):
    """A state of all velocities and then all positions, with `p' = p + v·dt`."""

    def transition(self, x: Tensor, step: Step) -> Tensor:
        velocity, position = x.chunk(2, -1)
        return torch.cat([velocity, position + velocity * step.dt], -1)

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        eye = torch.eye(self.state_size, dtype=x.dtype, device=x.device)
        by_velocity = eye.roll(self.state_size // 2, 0).tril()
        return eye + by_velocity * step.dt[..., None]


def per_axis(pattern: list[list[float]], axes: int) -> Any:
    """A covariance, as an array, with this 2×2 pattern over each axis's velocity and position."""
    return np.kron(pattern, np.eye(axes))
