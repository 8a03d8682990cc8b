"""Jacobians of a model's functions, by automatic differentiation."""

from collections.abc import Callable

import torch
from torch import Tensor


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor, outputs: int) -> Tensor:
    """The Jacobian `[..., outputs, D]` at each of the points `[..., D]`.

    The points are repeated once for each output, so one backward pass gives every row. That is
    several times faster than forward mode in eager torch, and more operations support it.
    """
    copies = x.expand(outputs, *x.shape)
    value, pull_back = torch.func.vjp(function, copies)[:2]
    rows = torch.eye(outputs, dtype=x.dtype, device=x.device)
    (gradients,) = pull_back(rows.view(outputs, *[1] * (x.dim() - 1), outputs).expand_as(value))
    return gradients.movedim(0, -2)
