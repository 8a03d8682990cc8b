"""Something that moves over the Earth and records satellite fixes."""

from typing import Self

import torch
from torch import Tensor

from torchmbf.models.model import Model
from torchmbf.models.step import Step

_NOISES = ("acceleration_std", "fix_std")


class GpsTracking(Model):
    """Constant velocity with white acceleration. The state is `(east, north, v_east, v_north)`.

    Without controls and covariates it moves in one plane, in metres. `torchmbf.data.read_track`
    instead gives each step a local frame of its own, so that the state stays small on a track of
    any length. It supplies five controls: the next frame's origin (east, north), the angle by
    which directions turn on the way there, a factor on `acceleration_std`, and 0 where the track
    starts anew after a gap, else 1. Each reading's one covariate is a factor on `fix_std`.

    Args:
        acceleration_std: The velocity's change in one second, in m/s. With None it counts as 1,
            and `read_track` chooses the factor along the track.
        fix_std: A fix's error along each axis, in metres. With None it counts as 1, and the
            factor is the reported accuracy, or else chosen by `read_track`.
        position_std: The prior standard deviation, at the start and after a gap.
        velocity_std: The same for the velocity.
        dt: The interval between steps when a call gives no `times`.
        steps: The length of a simulation when a call gives none.
    """

    reads_degrees = True
    noise_from_track: Tensor
    acceleration_std: Tensor
    fix_std: Tensor
    position_std: Tensor
    velocity_std: Tensor

    def __init__(
        self,
        *,
        acceleration_std: float | None = None,
        fix_std: float | None = None,
        position_std: float = 1000.0,
        velocity_std: float = 100.0,
        dt: float = 1.0,
        steps: int = 100,
    ) -> None:
        integrated = torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]]).kron(torch.eye(2))
        super().__init__(
            torch.zeros(4),
            torch.eye(4),
            integrated,
            torch.eye(2),
            linear=[2, 3],
            positions=[[0, 1]],
            state_names=["east", "north", "v_east", "v_north"],
            state_units=["m", "m", "m/s", "m/s"],
            observation_names=["east", "north"],
            dt=dt,
            steps=steps,
        )
        # A checkpoint holds this too, since it decides whether the two values are factors.
        chosen = [acceleration_std is None, fix_std is None]
        self.register_buffer("noise_from_track", torch.tensor(chosen))
        self.register_constant("acceleration_std", 1.0 if chosen[0] else acceleration_std)
        self.register_constant("fix_std", 1.0 if chosen[1] else fix_std)
        rows = ["position_std"] * 2 + ["velocity_std"] * 2
        self.scale_covariance(
            "initial_cov", rows, position_std=position_std, velocity_std=velocity_std
        )

    def learn(self, *names: str, **forms: str) -> Self:
        """As for any model, but a noise that is left to `read_track` cannot be learned."""
        for name, chosen in zip(_NOISES, self.noise_from_track.tolist(), strict=True):
            if chosen and name in (*names, *forms):
                raise ValueError(f"{name} is chosen from each track; to fit it, give it a value")
        return super().learn(*names, **forms)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        position, velocity = x[..., :2] + x[..., 2:] * step.dt, x[..., 2:]
        if step.control is None:
            return torch.cat([position, velocity], -1)
        origin, angle, _, linked = step.control.split([2, 1, 1, 1], -1)
        return linked * torch.cat([_turned(position - origin, angle), _turned(velocity, angle)], -1)

    def process_noise_scale(self, step: Step) -> Tensor:
        velocity = self.acceleration_std * step.dt.sqrt()
        position = velocity * step.dt
        if step.control is not None:
            factor, linked = step.control[..., 3:4], step.control[..., 4:] > 0
            position = torch.where(linked, factor * position, 3**0.5 * self.position_std)
            velocity = torch.where(linked, factor * velocity, self.velocity_std)
        return torch.cat([position, position, velocity, velocity], -1)

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return x[..., :2]

    def observation_noise(self, step: Step) -> Tensor:
        std = self.fix_std.expand(2)
        if step.covariates is not None:
            std = std * step.covariates[..., 0]
        return std.square().diag_embed()


def _turned(vector: Tensor, angle: Tensor) -> Tensor:
    """The vector (east, north) with its bearing, which runs clockwise, increased by `angle`."""
    east, north = vector.split(1, -1)
    cos, sin = angle.cos(), angle.sin()
    return torch.cat([cos * east + sin * north, cos * north - sin * east], -1)
