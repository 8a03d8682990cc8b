"""A planar robot that measures its own motion, and its distance to known landmarks."""

import math
from collections.abc import Sequence
from types import MappingProxyType

import torch
from torch import Tensor

from torchmbf.models.model import Model
from torchmbf.models.step import Step


class OdometryRobot(Model):
    """A robot with the state `(x, y, heading)`, whose controls are its speed and yaw rate.

    Over each step's own `dt` it follows a circular arc, at `speed_scale·speed` and
    `yaw_rate_scale·(yaw_rate − yaw_rate_bias)`, and white noise disturbs its position and heading.
    It reads `range_scale·distance + range_bias` for each landmark and, with `bearings`, then each
    landmark's direction less the heading. Units are metres, seconds and radians, and angles run
    from the x axis toward the y axis.

    Args:
        landmarks: Their positions, `[L, 2]` or `[L, 3]`.
        names: Their names, to match a table's columns. With `bearings` the readings are called
            `<name>_range` and `<name>_bearing`.
        bearings: Whether the `L` ranges are followed by `L` bearings.
        range_scale: What a range reads for each metre of distance.
        range_bias: What it reads too much: one value, or one for each landmark.
        range_std: The noise of a range: one value, or one for each landmark.
        bearing_std: The noise of a bearing.
        speed_scale: The true speed over the reported one.
        yaw_rate_scale: The same for the yaw rate.
        yaw_rate_bias: The yaw rate that is reported while the robot does not turn.
        position_noise: The standard deviation that each of x and y gains in one second.
        heading_noise: The same for the heading.
        height: The height of the robot's sensor, used where the landmarks have one.
        initial_position: The prior mean; by default the centre of the landmarks' area.
        position_std: The prior standard deviation; by default a third of that area's longer side.
        initial_heading: The prior mean of the heading.
        heading_std: Its standard deviation.
        dt: The interval between steps when a call gives no `times`.
        steps: The length of a simulation when a call gives none.
    """

    file_arguments = MappingProxyType({"landmarks": "places"})
    landmarks: Tensor
    range_scale: Tensor
    range_bias: Tensor
    range_std: Tensor
    bearing_std: Tensor
    speed_scale: Tensor
    yaw_rate_scale: Tensor
    yaw_rate_bias: Tensor
    height: Tensor

    def __init__(
        self,
        landmarks: Tensor | Sequence[Sequence[float]],
        names: Sequence[str] | None = None,
        *,
        bearings: bool = False,
        range_scale: float = 1.0,
        range_bias: float | Sequence[float] = 0.0,
        range_std: float | Sequence[float] = 0.1,
        bearing_std: float = 0.05,
        speed_scale: float = 1.0,
        yaw_rate_scale: float = 1.0,
        yaw_rate_bias: float = 0.0,
        position_noise: float = 0.02,
        heading_noise: float = 0.05,
        height: float = 0.0,
        initial_position: Sequence[float] | None = None,
        position_std: float | None = None,
        initial_heading: float = 0.0,
        heading_std: float = math.pi,
        dt: float = 1.0,
        steps: int = 100,
    ) -> None:
        places = torch.as_tensor(landmarks, dtype=torch.float64, device="cpu").detach()
        if places.dim() != 2 or places.shape[1] not in (2, 3) or len(places) == 0:
            raise ValueError(f"landmarks must be [L, 2] or [L, 3], but has shape {[*places.shape]}")
        count = len(places)
        if names is not None and len(names) != count:
            raise ValueError(f"there are {count} landmarks, but {len(names)} names")
        for name, value in (("range_bias", range_bias), ("range_std", range_std)):
            if torch.as_tensor(value).shape not in ((), (count,)):
                raise ValueError(f"{name} must be one value or {count}; got {value}")
        low, high = places[:, :2].aminmax(dim=0)
        centre = ((low + high) / 2).tolist() if initial_position is None else initial_position
        if torch.as_tensor(centre).shape != (2,):
            raise ValueError(f"initial_position must be [x, y]; got {initial_position}")
        if position_std is None and (low == high).all():
            raise ValueError("the landmarks span no area to take a prior from; give position_std")
        if names is not None and bearings:
            names = [f"{name}_{kind}" for kind in ("range", "bearing") for name in names]
        size = 2 * count if bearings else count
        super().__init__(
            [*map(float, centre), initial_heading],
            torch.eye(3).to(landmarks) if isinstance(landmarks, Tensor) else torch.eye(3),
            torch.eye(3),
            torch.eye(size),
            positions=[[0, 1]],
            state_angles=[2],
            observation_angles=range(count, size),
            state_names=["x", "y", "heading"],
            state_units=["m", "m", "rad"],
            observation_names=None if names is None else [str(name) for name in names],
            dt=dt,
            steps=steps,
        )
        self.bearings = bearings
        self.register_constant("landmarks", landmarks, "free")
        self.register_constant("height", height, "free")
        self.register_constant("range_scale", range_scale)
        self.register_constant("range_bias", range_bias, "free", unit=0.1)
        self.register_constant("range_std", range_std)
        self.register_constant("bearing_std", bearing_std)
        self.register_constant("speed_scale", speed_scale)
        self.register_constant("yaw_rate_scale", yaw_rate_scale, "free", unit=0.1)
        self.register_constant("yaw_rate_bias", yaw_rate_bias, "free", unit=0.01)
        self.scale_covariance(
            "initial_cov",
            ["position_std", "position_std", "heading_std"],
            position_std=float((high - low).max()) / 3 if position_std is None else position_std,
            heading_std=heading_std,
        )
        self.scale_covariance(
            "process_cov",
            ["position_noise", "position_noise", "heading_noise"],
            position_noise=position_noise,
            heading_noise=heading_noise,
        )

    def transition(self, x: Tensor, step: Step) -> Tensor:
        if step.control is None or step.control.shape[-1] != 2:
            raise ValueError(
                "OdometryRobot needs two controls, the speed and the yaw rate; in the command, "
                "read them from a recording with data.controls"
            )
        speed, yaw_rate = step.control.split(1, dim=-1)
        turn = self.yaw_rate_scale * (yaw_rate - self.yaw_rate_bias) * step.dt
        chord = self.speed_scale * speed * step.dt * _sinc(turn / 2)
        east, north, heading = x.split(1, dim=-1)
        course = heading + turn / 2
        moved = [east + chord * course.cos(), north + chord * course.sin(), heading + turn]
        return torch.cat(moved, -1)

    def process_noise_scale(self, step: Step) -> Tensor:
        return step.dt.sqrt()

    def observe(self, x: Tensor, step: Step) -> Tensor:
        if step.covariates is not None and type(self) is OdometryRobot:
            raise ValueError(
                "OdometryRobot would ignore covariates; drop them, or use them in a subclass's "
                "observation_noise"
            )
        east, north = self.landmarks[:, 0] - x[..., :1], self.landmarks[:, 1] - x[..., 1:2]
        level = east.square() + north.square()
        vertical = (self.landmarks[:, 2:] - self.height).square().sum(-1)
        # On a landmark itself neither reading has a derivative, and the prior mean may lie there.
        distance = (level + vertical + 1e-18).sqrt()
        ranges = self.range_scale * distance + self.range_bias
        if not self.bearings:
            return ranges
        direction = torch.atan2(torch.where(level > 0, north, 0), torch.where(level > 0, east, 1))
        return torch.cat([ranges, direction - x[..., 2:]], -1)

    def covariance_root(self, name: str) -> Tensor:
        if name != "observation_cov":
            return super().covariance_root(name)
        stds = [self.range_std, self.bearing_std] if self.bearings else [self.range_std]
        return torch.cat([std.expand(len(self.landmarks)) for std in stds]).diag()


def _sinc(angle: Tensor) -> Tensor:
    """`sin(angle) / angle`, by its series near 0, where the quotient's derivative cancels."""
    small, square = angle.abs() < 0.02, angle.square()
    safe = torch.where(small, 1, angle)
    return torch.where(small, 1 - square / 6 * (1 - square / 20), safe.sin() / safe)
