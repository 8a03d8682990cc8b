"""The mixed linear/nonlinear benchmark of Lindsten and Schön."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.model import Model
from torchmbf.models.step import Step, require_shape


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
        self._constant("dynamics", dynamics, "free", unit=0.01)
        self._constant("coupling", coupling, "free", unit=0.01)
        require_shape("dynamics", self.dynamics, {"rows": 4, "columns": 4})
        require_shape("coupling", self.coupling, {"entries": 4})
        self._constant("decay", decay, "free", unit=0.1)
        self._constant("gain", gain, "free")
        self._constant("forcing", forcing, "free")
        self._constant("frequency", frequency, "free", unit=0.01)
        self._constant("measurement_gain", measurement_gain)
        self._deviations(
            "initial_cov",
            ["linear_initial_std"] * 4 + ["nonlinear_initial_std"],
            linear_initial_std=linear_initial_std,
            nonlinear_initial_std=nonlinear_initial_std,
        )
        self._deviations(
            "process_cov",
            ["linear_process_std"] * 4 + ["nonlinear_process_std"],
            linear_process_std=linear_process_std,
            nonlinear_process_std=nonlinear_process_std,
        )
        self._deviations("observation_cov", ["measurement_std"], measurement_std=measurement_std)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        z, u = x[..., :4], x[..., 4:]
        drive = self.forcing * (self.frequency * step.index).cos()
        grown = self.decay * u + self._gain(z) * u / (1 + u.square()) + drive
        return la.concat([la.transform(self.dynamics, z), grown])

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return self.measurement_gain * x[..., 4:].square()

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        z, u = x[..., :4], x[..., 4:]
        damping = 1 / (1 + u.square())
        by_u = self.decay + self._gain(z) * damping * (2 * damping - 1)
        by_z = la.matmul((u * damping)[..., None], self.coupling[None, None, None])
        return la.block([[self.dynamics[None, None]], [by_z, by_u[..., None]]])

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return la.pad_columns(2 * self.measurement_gain * x[..., None, 4:], 4)

    def _gain(self, z: Tensor) -> Tensor:
        return self.gain + la.transform(self.coupling[None], z)
