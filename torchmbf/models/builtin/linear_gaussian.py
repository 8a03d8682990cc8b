"""The linear Gaussian model, which has an exact answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmbf.models.model import Model
from torchmbf.models.step import Step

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
        found = _shape(observation_matrix)
        if len(found) != 2 or 0 in found:
            raise ValueError(f"observation_matrix must have shape [P, D], but has {found}")
        outputs, size = found
        for name, value, shape in (
            ("transition_matrix", transition_matrix, (size, size)),
            ("initial_mean", initial_mean, (size,)),
            ("observation_cov", observation_cov, (outputs, outputs)),
        ):
            if value is not None and (found := _shape(value)) != list(shape):
                raise ValueError(f"{name} must have shape {list(shape)}, but has {found}")
        like = _like(transition_matrix, observation_matrix)
        eye = torch.eye(max(size, outputs), dtype=like.dtype, device=like.device)
        super().__init__(
            like.new_zeros(size) if initial_mean is None else initial_mean,
            eye[:size, :size] if initial_cov is None else initial_cov,
            (0.1 * np.eye(size)).tolist() if process_cov is None else process_cov,
            eye[:outputs, :outputs] if observation_cov is None else observation_cov,
            linear=range((size + 1) // 2, size) if linear is None else linear,
            state_names=state_names,
            observation_names=observation_names,
            steps=steps,
        )
        device = self.initial_mean.device if like.is_cpu else like.device
        self.to(device, torch.promote_types(like.dtype, self.initial_mean.dtype))
        self.register_constant("transition_matrix", transition_matrix, "free", unit=0.1)
        self.register_constant("observation_matrix", observation_matrix, "free", unit=0.1)
        if control_matrix is None:
            self.control_matrix = None
        else:
            self.register_constant(
                "control_matrix", control_matrix, "free", unit=0.1, shape=(size, None)
            )

    def transition(self, x: Tensor, step: Step) -> Tensor:
        moved = x @ self.transition_matrix.T
        if step.control is None:
            return moved
        inputs = 0 if self.control_matrix is None else self.control_matrix.shape[1]
        if self.control_matrix is None or step.control.shape[-1] != inputs:
            raise ValueError(
                f"controls have {step.control.shape[-1]} inputs, but control_matrix takes {inputs}"
            )
        return moved + step.control @ self.control_matrix.T

    def observe(self, x: Tensor, step: Step) -> Tensor:
        return x @ self.observation_matrix.T

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return self.transition_matrix

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        return self.observation_matrix


def _shape(value: Any) -> list[int]:
    return list((value if isinstance(value, Tensor) else torch.as_tensor(value)).shape)


def _like(*matrices: Matrix) -> Tensor:
    """An empty tensor of the type and on the device that the tensors among these call for."""
    tensors = [matrix for matrix in matrices if isinstance(matrix, Tensor)]
    types = [t for t in (torch.float64, torch.float32) if any(m.dtype == t for m in tensors)]
    devices = [matrix.device for matrix in sorted(tensors, key=lambda matrix: matrix.is_cpu)]
    return torch.empty(0, dtype=next(iter(types), None), device=next(iter(devices), None))
