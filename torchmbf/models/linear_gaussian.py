"""The linear Gaussian model, which has an exact answer."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.arguments import common_type
from torchmbf.models.model import Model
from torchmbf.models.step import Step, require_shape

Matrix = Tensor | Sequence[Sequence[float]]


class LinearGaussian(Model):
    """`x' = F x + G u + w` and `y = H x + e`. The defaults are a constant velocity on a line.

    Args:
        transition_matrix: `F`, `[D, D]`.
        observation_matrix: `H`, `[P, D]`.
        process_cov: `[D, D]`; by default 0.1 times the identity.
        observation_cov: `[P, P]`; by default the identity.
        initial_mean: `[D]`; by default zero.
        initial_cov: `[D, D]`; by default the identity.
        control_matrix: `G`, `[D, U]`, for a model with controls.
        linear: The entries that RBPF, DBF and SDBF leave to their Kalman filter. Any choice is
            true of this model; the default is the second half.
        state_names: A name for each state entry.
        observation_names: A name for each measurement entry.
        steps: The length of a simulation when a call gives none.
    """

    transition_matrix: Tensor
    observation_matrix: Tensor
    control_matrix: Tensor | None

    def __init__(
        self,
        transition_matrix: Matrix = ((1.0, 1.0), (0.0, 1.0)),
        observation_matrix: Matrix = ((1.0, 0.0),),
        process_cov: Matrix | None = None,
        observation_cov: Matrix | None = None,
        initial_mean: Tensor | Sequence[float] | None = None,
        initial_cov: Matrix | None = None,
        *,
        control_matrix: Matrix | None = None,
        linear: Sequence[int] | None = None,
        state_names: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        steps: int = 100,
    ) -> None:
        moves, measures = common_type([transition_matrix, observation_matrix])
        require_shape("observation_matrix", measures, {"P": None, "D": None})
        outputs, size = measures.shape
        require_shape("transition_matrix", moves, {"rows": size, "columns": size})
        eye = torch.eye(max(size, outputs), dtype=moves.dtype, device=moves.device)
        super().__init__(
            moves.new_zeros(size) if initial_mean is None else initial_mean,
            eye[:size, :size] if initial_cov is None else initial_cov,
            (0.1 * np.eye(size)).tolist() if process_cov is None else process_cov,
            eye[:outputs, :outputs] if observation_cov is None else observation_cov,
            linear=range((size + 1) // 2, size) if linear is None else linear,
            state_names=state_names,
            observation_names=observation_names,
            steps=steps,
        )
        require_shape("initial_mean", self.initial_mean, {"D": size})
        require_shape(
            "observation_cov", self.observation_cov, {"rows": outputs, "columns": outputs}
        )
        device = self.initial_mean.device if moves.is_cpu else moves.device
        self.to(device, torch.promote_types(moves.dtype, self.initial_mean.dtype))
        self._constant("transition_matrix", transition_matrix, "free", unit=0.1)
        self._constant("observation_matrix", observation_matrix, "free", unit=0.1)
        if control_matrix is None:
            self.control_matrix = None
        else:
            require_shape(
                "control_matrix", common_type([control_matrix])[0], {"D": size, "U": None}
            )
            self._constant("control_matrix", control_matrix, "free", unit=0.1)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        moved = la.transform(self.transition_matrix, x)
        if step.control is None:
            return moved
        inputs = 0 if self.control_matrix is None else self.control_matrix.shape[1]
        if self.control_matrix is None or step.control.shape[-1] != inputs:
            raise ValueError(
                f"controls have {step.control.shape[-1]} inputs, but control_matrix takes {inputs}"
            )
        return moved + la.transform(self.control_matrix, step.control)

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return la.transform(self.observation_matrix, x)

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return self.transition_matrix

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return self.observation_matrix
