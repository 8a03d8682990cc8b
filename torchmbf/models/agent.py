"""The paper's first model: an agent on a spring, with cubic drag."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.constants import constant
from torchmbf.models.model import Model
from torchmbf.models.step import Step


class DampedAgent(Model):
    """An agent on a plane, whose position and speed are measured (the paper's SSM#1).

    The state is `(p_x, p_y, v_x, v_y)` and the position is linear:

        a  = −spring·p / reference_distance − drag·|v|²·v / reference_speed³
        p' = p + v·dt + a·dt²/2
        v' = forgetting·v + a·dt
        y  = (p, |v|)

    Units are metres and seconds. Each `_std` is the deviation of one entry.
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
        self._constant("spring", spring)
        self._constant("reference_distance", reference_distance)
        self._constant("drag", drag)
        self._constant("reference_speed", reference_speed)
        self._constant("forgetting", forgetting)
        self._deviations("initial_cov", ["initial_std"], initial_std=initial_std)
        self._deviations(
            "process_cov",
            ["position_process_std"] * 2 + ["velocity_process_std"] * 2,
            position_process_std=position_process_std,
            velocity_process_std=velocity_process_std,
        )
        self._deviations(
            "observation_cov",
            ["position_measurement_std"] * 2 + ["speed_measurement_std"],
            position_measurement_std=position_measurement_std,
            speed_measurement_std=speed_measurement_std,
        )

    def transition(self, x: Tensor, step: Step) -> Tensor:
        position, velocity = x[..., :2], x[..., 2:]
        stiffness, friction = self._coefficients()
        braking = friction * velocity.square().sum(-1, keepdim=True)
        change = torch.addcmul(position * stiffness, velocity, braking) * step.dt
        moved = torch.addcmul(position, torch.add(velocity, change, alpha=0.5), step.dt)
        return la.concat([moved, torch.addcmul(change, velocity, self.forgetting)])

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return la.concat([x[..., :2], _speed(x[..., 2:])])

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        # The lines of `transition`, with each quantity replaced by its derivative.
        position, velocity, pull, eye = self._fixed_derivatives()
        v, dt = x[..., 2:, None], step.dt[..., None]
        outer = v * v.mT
        cubic = torch.addcmul(outer + outer, eye, v.square().sum(-2, True))
        change = la.block([[pull, cubic * self._coefficients()[1]]]) * dt
        moved = torch.addcmul(position, torch.add(velocity, change, alpha=0.5), dt)
        return la.block([[moved], [torch.addcmul(change, velocity, self.forgetting)]])

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        position, velocity = self._fixed_derivatives()[0], x[..., 2:]
        heading = (velocity / _speed(velocity))[..., None, :]
        return la.block([[position], [x.new_zeros(1, 1, 1, 2), heading]])

    @constant
    def _fixed_derivatives(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Position and velocity by the state, the spring's pull by position, and the identity."""
        position, velocity = la.identity(4, self.initial_mean).split(2, -2)
        eye = position[..., :2]
        return position, velocity, eye * self._coefficients()[0], eye

    @constant
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        return -self.spring / self.reference_distance, -self.drag / self.reference_speed**3


def _speed(velocity: Tensor) -> Tensor:
    # The floor keeps the heading and the gradients finite at rest.
    floor = torch.finfo(velocity.dtype).tiny ** 0.5
    return velocity.square().sum(-1, keepdim=True).clamp(min=floor).sqrt()
