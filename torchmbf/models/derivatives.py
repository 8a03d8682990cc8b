"""Jacobians of a model's functions, by automatic differentiation."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmbf import kernels


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor, outputs: int) -> Tensor:
    """The Jacobian `[..., outputs, D]` at each of the points `[..., D]`.

    The points are repeated once for each output, so one backward pass gives every row. That is
    several times faster than forward mode in eager torch, and more operations support it.
    """
    copies = x.expand(outputs, *x.shape)
    rows = torch.eye(outputs, dtype=x.dtype, device=x.device)
    rows = rows.view(outputs, *[1] * (x.dim() - 1), outputs).expand(*copies.shape[:-1], outputs)
    if not kernels.is_recording() and (
        kernels.is_transformed() or torch.is_inference_mode_enabled()
    ):
        # Only this works there. Its first use imports torch's compiler, which takes seconds.
        return torch.func.vjp(function, copies)[1](rows)[0].movedim(0, -2)
    again = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)
    with torch.enable_grad():
        if not (again and x.requires_grad):
            copies = copies.detach().clone().requires_grad_()
        value = function(copies)
        if not value.requires_grad:
            return torch.zeros_like(copies).movedim(0, -2)
        (gradients,) = torch.autograd.grad(
            value, copies, rows, create_graph=again, allow_unused=True
        )
    return (torch.zeros_like(copies) if gradients is None else gradients).movedim(0, -2)
