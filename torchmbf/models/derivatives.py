"""Jacobians of a model's functions, by automatic differentiation."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchmbf import kernels

# From this many rows, one forward pass and a vectorised backward pass beat a copy for each row.
_VECTORIZED_ROWS = 12


def jacobian(
    function: Callable[[Tensor], Tensor], x: Tensor, outputs: int, chosen: Tensor | None = None
) -> Tensor:
    """The Jacobian `[..., outputs, D]` at each of the points `[..., D]`.

    The points are repeated once for each output, so one backward pass gives every row. That is
    several times faster than forward mode in eager torch, and more operations support it.
    With `chosen` `[..., W]`, only those outputs' rows are computed.
    """
    picks = _picks(x, outputs, chosen)
    if kernels.is_recording() or not kernels.is_transformed():
        try:
            return _by_autograd(function, x, picks)
        except RuntimeError as error:
            # Autograd cannot keep a tensor that was made in inference mode.
            if "nference" not in str(error):
                raise
    # Its first use imports torch's compiler, which takes seconds.
    copies = x.expand(len(picks), *x.shape)
    return torch.func.vjp(function, copies)[1](picks)[0].movedim(0, -2)


def _by_autograd(function: Callable[[Tensor], Tensor], x: Tensor, picks: Tensor) -> Tensor:
    again = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)

    def pull_back(points: Tensor) -> Callable[[Tensor], Tensor]:
        if not (again and x.requires_grad):
            points = points.detach().clone().requires_grad_()
        value = function(points)
        if not value.requires_grad:
            return lambda _: torch.zeros_like(points)

        def rows(weights: Tensor) -> Tensor:
            (found,) = torch.autograd.grad(
                value, points, weights, create_graph=again, allow_unused=True
            )
            return torch.zeros_like(points) if found is None else found

        return rows

    with torch.inference_mode(False), torch.enable_grad():
        if len(picks) >= _VECTORIZED_ROWS and kernels.is_eager():
            # A hand-written backward pass need not be one that can be vectorised.
            with suppress(RuntimeError):
                return torch.vmap(pull_back(x.view_as(x)))(picks).movedim(0, -2)
        return pull_back(x.expand(len(picks), *x.shape))(picks).movedim(0, -2)


def _picks(x: Tensor, outputs: int, chosen: Tensor | None) -> Tensor:
    """For each copy of the points, the weights that pick one output."""
    if chosen is None:
        eye = torch.eye(outputs, dtype=x.dtype, device=x.device)
        picks = eye.view(outputs, *[1] * (x.dim() - 1), outputs)
    else:
        picks = chosen.movedim(-1, 0)[..., None] == torch.arange(outputs, device=x.device)
    return picks.to(x.dtype).expand(-1, *x.shape[:-1], outputs)
