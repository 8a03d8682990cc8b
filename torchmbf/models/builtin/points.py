"""One of many points whose positions are detected."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf.models.builtin.motion import per_axis
from torchmbf.models.model import Model
from torchmbf.models.step import Step


class PositionsFirst(Model):
    """Constant velocity, for a state of the measured entries and then their velocities."""

    def transition(self, x: Tensor, step: Step) -> Tensor:
        position, velocity = x.chunk(2, -1)
        return torch.cat([position + velocity * step.dt, velocity], -1)

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        eye = torch.eye(self.state_size, dtype=x.dtype, device=x.device)
        return eye + eye.roll(self.observation_size, 0).triu() * step.dt[..., None]

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return x[..., : self.observation_size]

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return torch.eye(self.observation_size, self.state_size, dtype=x.dtype, device=x.device)


class Points(PositionsFirst):
    """Constant velocity with white acceleration, for a `tracking.Tracker`.

    The state is the position and then the velocity. The position is measured.

    Args:
        acceleration_std: The velocity's change in one unit of time.
        detection_std: A detection's error along each axis.
        velocity_std: The velocity of a new object along each axis.
        axes: The names of the axes, which are those of a table's columns.
        dt: The interval between scans when a call gives no `times`.
        steps: The length of a simulation when a call gives none.
    """

    acceleration_std: Tensor

    def __init__(
        self,
        *,
        acceleration_std: float = 0.25,
        detection_std: float = 5.0,
        velocity_std: float = 5.0,
        axes: Sequence[str] = ("x", "y"),
        dt: float = 1.0,
        steps: int = 100,
    ) -> None:
        count = len(axes)
        super().__init__(
            [0.0] * 2 * count,
            [1.0] * 2 * count,
            per_axis([[1 / 3, 1 / 2], [1 / 2, 1]], count).tolist(),
            [1.0] * count,
            positions=[range(count)],
            state_names=[*axes, *(f"v_{axis}" for axis in axes)],
            observation_names=axes,
            dt=dt,
            steps=steps,
        )
        self.register_constant("acceleration_std", acceleration_std, shape=())
        self.scale_covariance("observation_cov", ["detection_std"], detection_std=detection_std)
        rows = ["position_std"] * count + ["velocity_std"] * count
        self.scale_covariance("initial_cov", rows, position_std=100.0, velocity_std=velocity_std)

    def process_noise_scale(self, step: Step) -> Tensor:
        velocity, count = self.acceleration_std * step.dt.sqrt(), self.observation_size
        return torch.cat([velocity * step.dt] * count + [velocity] * count, -1)
