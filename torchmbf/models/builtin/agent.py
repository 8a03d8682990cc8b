"""The paper's first model: an agent on a spring, with cubic drag."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmbf.models.model import Model
from torchmbf.models.step import Step


class DampedAgent(Model):
    """An agent on a plane, whose position and speed are measured (the paper's SSM#1).

    The state is `(p_x, p_y, v_x, v_y)` and the position is linear:

        a  = −spring·p / reference_distance − drag·|v|²·v / reference_speed³
        p' = p + v·dt + a·dt²/2
        v' = forgetting·v + a·dt
        y  = (p, |v|)

    Units are metres and seconds. Each `_std` is the standard deviation of one entry.
    """

    spring: Tensor
    reference_distance: Tensor
    drag: Tensor
    reference_speed: Tensor
    forgetting: Tensor

    def __init__(
        self,
        *,
        spring: float = 1.5,
        reference_distance: float = 0.5,
        drag: float = 0.05,
        reference_speed: float = 1.0,
        forgetting: float = 0.99,
        position_process_std: float = 0.01,
        velocity_process_std: float = 0.01,
        position_measurement_std: float = 0.05,
        speed_measurement_std: float = 0.05,
        initial_mean: Sequence[float] = (5.0, 8.0, 4.0, 4.0),
        initial_std: float = 0.1,
        dt: float = 0.1,
        steps: int = 300,
    ) -> None:
        super().__init__(
            initial_mean,
            torch.eye(4),
            torch.eye(4),
            torch.eye(3),
            linear=[0, 1],
            positions=[[0, 1]],
            state_names=["p_x", "p_y", "v_x", "v_y"],
            state_units=["m", "m", "m/s", "m/s"],
            observation_names=["p_x", "p_y", "speed"],
            dt=dt,
            steps=steps,
        )
        self.register_constant("spring", spring)
        self.register_constant("reference_distance", reference_distance)
        self.register_constant("drag", drag)
        self.register_constant("reference_speed", reference_speed)
        self.register_constant("forgetting", forgetting)
        self.scale_covariance("initial_cov", ["initial_std"], initial_std=initial_std)
        self.scale_covariance(
            "process_cov",
            ["position_process_std"] * 2 + ["velocity_process_std"] * 2,
            position_process_std=position_process_std,
            velocity_process_std=velocity_process_std,
        )
        self.scale_covariance(
            "observation_cov",
            ["position_measurement_std"] * 2 + ["speed_measurement_std"],
            position_measurement_std=position_measurement_std,
            speed_measurement_std=speed_measurement_std,
        )

    def transition(self, x: Tensor, step: Step) -> Tensor:
        position, velocity = x[..., :2], x[..., 2:]
        stiffness, friction = self._coefficients()
        squared_speed = velocity.square().sum(-1, keepdim=True)
        change = (stiffness * position + friction * squared_speed * velocity) * step.dt
        moved = position + (velocity + change / 2) * step.dt
        return torch.cat([moved, self.forgetting * velocity + change], -1)

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return torch.cat([x[..., :2], _speed(x[..., 2:])], -1)

    # The Jacobians could be derived. These closed forms only speed up calls that are not fused.

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        # The lines of `transition`, with each quantity replaced by its derivative.
        position, velocity = torch.eye(4, dtype=x.dtype, device=x.device).split(2)
        stiffness, friction = self._coefficients()
        v, dt = x[..., 2:, None], step.dt[..., None]
        cubic = v.square().sum(-2, keepdim=True) * velocity[:, 2:] + (v + v) * v.mT
        change = (stiffness * position + pad(friction * cubic, (2, 0))) * dt
        moved = position + (velocity + change / 2) * dt
        return torch.cat([moved, self.forgetting * velocity + change], -2)

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        direction = x[..., None, 2:] / _speed(x[..., None, 2:])
        position = torch.eye(2, 4, dtype=x.dtype, device=x.device).expand(*x.shape[:-1], 2, 4)
        return torch.cat([position, pad(direction, (2, 0))], -2)

    def _coefficients(self) -> tuple[Tensor, Tensor]:
        return -self.spring / self.reference_distance, -self.drag / self.reference_speed**3


def _speed(velocity: Tensor) -> Tensor:
    # The floor keeps the Jacobian and the gradients finite at rest.
    floor = torch.finfo(velocity.dtype).tiny ** 0.5
    return velocity.square().sum(-1, keepdim=True).clamp(min=floor).sqrt()
