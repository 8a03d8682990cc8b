"""One object's box in a video."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf.models.builtin.points import PositionsFirst
from torchmbf.models.step import Step

_NAMES = ("x", "y", "width", "height")


class Boxes(PositionsFirst):
    """A box's centre and size in pixels, and then their velocities in pixels a second.

    It is the model of `tracking.BoxTracker`, which takes all its standard deviations to be in box
    heights. Each argument but the last has a value for x, y, the width and the height.

    Args:
        detection_std: The error of a detected box.
        drift_std: The box's random walk in a second, beside its velocity.
        acceleration_std: The velocity's change in a second.
        velocity_std: The velocity of a new object.
        frame_rate: Frames a second, when a call gives no `times`.
    """

    drift_std: Tensor
    acceleration_std: Tensor
    velocity_std: Tensor

    def __init__(
        self,
        *,
        detection_std: Sequence[float] = (0.0154, 0.0129, 0.0127, 0.0305),
        drift_std: Sequence[float] = (0.0601, 0.0637, 0.116, 0.125),
        acceleration_std: Sequence[float] = (0.227, 0.0334, 0.0114, 0.0269),
        velocity_std: Sequence[float] = (0.392, 0.0845, 0.0199, 0.235),
        frame_rate: float = 30.0,
    ) -> None:
        if not frame_rate > 0:
            raise ValueError(f"frame_rate must be above zero; got {frame_rate}")
        super().__init__(
            [0.0, 0.0, 50.0, 100.0, 0.0, 0.0, 0.0, 0.0],
            [1.0] * 8,
            [1.0] * 8,
            [1.0] * 4,
            positions=[[0, 1]],
            state_names=[*_NAMES, *(f"v_{name}" for name in _NAMES)],
            state_units=["px"] * 4 + ["px/s"] * 4,
            observation_names=_NAMES,
            dt=1 / frame_rate,
        )
        self.register_constant("detection_std", detection_std, shape=[4])
        self.register_constant("drift_std", drift_std, shape=[4])
        self.register_constant("acceleration_std", acceleration_std, shape=[4])
        self.register_constant("velocity_std", velocity_std, shape=[4])
        self.scale_covariance("observation_cov", ["detection_std"])

    @staticmethod
    def corners(states: Tensor) -> Tensor:
        """The boxes `(left, top, right, bottom)` of states `[..., 8]`."""
        centre, half = states[..., :2], states[..., 2:4] / 2
        return torch.cat([centre - half, centre + half], -1)

    def covariance_root(self, covariance: str) -> Tensor:
        if covariance != "initial_cov":
            return super().covariance_root(covariance)
        return torch.cat([torch.ones_like(self.velocity_std), self.velocity_std]).diag()

    def process_noise_scale(self, step: Step) -> Tensor:
        return torch.cat([self.drift_std, self.acceleration_std]) * step.dt.sqrt()
