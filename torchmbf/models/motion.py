"""Constant-velocity motion, which the tracking models share."""

import numpy as np
import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.model import Model
from torchmbf.models.step import Step


class ConstantVelocity(Model):
    """A state of all velocities and then all positions, with `p' = p + v·dt`."""

    def transition(self, x: Tensor, step: Step) -> Tensor:
        velocity, position = x.chunk(2, -1)
        return la.concat([velocity, torch.addcmul(position, velocity, step.dt)])

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        eye = la.identity(self.state_size // 2, x)
        return la.block([[eye], [eye * step.dt[..., None], eye]])


def per_axis(pattern: list[list[float]], axes: int) -> list[list[float]]:
    """The covariance in which each axis has this 2×2 pattern over its velocity and position."""
    return np.kron(pattern, np.eye(axes)).tolist()
