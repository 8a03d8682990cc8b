"""The mixed linear/nonlinear benchmark of Lindsten and Schön."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmbf.models.model import Model
from torchmbf.models.step import Step


class MixedGrowth(Model):
    """A growth model whose gain follows a linear system. The sign of `u` is never measured.

    The state is `(z_1, ..., z_4, u)` and `z` is linear:

        z' = dynamics·z
        u' = decay·u + (gain + coupling·z)·u/(1 + u²) + forcing·cos(frequency·k)
        y  = measurement_gain·u²
    """

    dynamics: Tensor
    coupling: Tensor
    decay: Tensor
    gain: Tensor
    forcing: Tensor
    frequency: Tensor
    measurement_gain: Tensor

    def __init__(
        self,
        *,
        dynamics: Sequence[Sequence[float]] = (
            (3.0, -1.691, 0.849, -0.3201),
            (2.0, 0.0, 0.0, 0.0),
            (0.0, 1.0, 0.0, 0.0),
            (0.0, 0.0, 0.5, 0.0),
        ),
        coupling: Sequence[float] = (0.0, 0.04, 0.044, 0.008),
        decay: float = 0.5,
        gain: float = 25.0,
        forcing: float = 8.0,
        frequency: float = 1.2,
        measurement_gain: float = 0.05,
        linear_process_std: float = 0.1,
        nonlinear_process_std: float = 0.005**0.5,
        measurement_std: float = 0.1**0.5,
        initial_mean: Sequence[float] = (0.0,) * 5,
        linear_initial_std: float = 0.1,
        nonlinear_initial_std: float = 1.0,
        steps: int = 100,
    ) -> None:
        super().__init__(
            initial_mean,
            torch.eye(5),
            torch.eye(5),
            torch.eye(1),
            linear=range(4),
            state_names=["z_1", "z_2", "z_3", "z_4", "u"],
            steps=steps,
        )
        self.register_constant("dynamics", dynamics, "free", unit=0.01, shape=(4, 4))
        self.register_constant("coupling", coupling, "free", unit=0.01, shape=(4,))
        self.register_constant("decay", decay, "free", unit=0.1)
        self.register_constant("gain", gain, "free")
        self.register_constant("forcing", forcing, "free")
        self.register_constant("frequency", frequency, "free", unit=0.01)
        self.register_constant("measurement_gain", measurement_gain)
        self.scale_covariance(
            "initial_cov",
            ["linear_initial_std"] * 4 + ["nonlinear_initial_std"],
            linear_initial_std=linear_initial_std,
            nonlinear_initial_std=nonlinear_initial_std,
        )
        self.scale_covariance(
            "process_cov",
            ["linear_process_std"] * 4 + ["nonlinear_process_std"],
            linear_process_std=linear_process_std,
            nonlinear_process_std=nonlinear_process_std,
        )
        self.scale_covariance(
            "observation_cov", ["measurement_std"], measurement_std=measurement_std
        )

    def transition(self, x: Tensor, step: Step) -> Tensor:
        z, u = x[..., :4], x[..., 4:]
        drive = self.forcing * (self.frequency * step.index).cos()
        grown = self.decay * u + self._gain(z) * u / (1 + u.square()) + drive
        return torch.cat([z @ self.dynamics.T, grown], -1)

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return self.measurement_gain * x[..., 4:].square()

    # The Jacobians could be derived. These closed forms only speed up calls that are not fused.

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        z, u = x[..., :4], x[..., 4:]
        damping = 1 / (1 + u.square())
        by_z = u * damping * self.coupling
        by_u = self.decay + self._gain(z) * damping * (2 * damping - 1)
        upper = pad(self.dynamics, (0, 1)).expand(*x.shape[:-1], 4, 5)
        return torch.cat([upper, torch.cat([by_z, by_u], -1)[..., None, :]], -2)

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return pad(2 * self.measurement_gain * x[..., None, 4:], (4, 0))

    def _gain(self, z: Tensor) -> Tensor:
        return self.gain + z @ self.coupling[:, None]
