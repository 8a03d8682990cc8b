"""The error of targets that the measurements cannot tell apart."""

import torch
from torch import Tensor

from torchmbf.execution.results import Result
from torchmbf.metrics.accuracy import average, errors
from torchmbf.metrics.precision import in_float64
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model


@torch.no_grad()
def omat(
    model: Model,
    result: Result,
    states: Tensor,
    *,
    lengths: Tensor | None = None,
    per_step: bool = False,
) -> Tensor:
    """The optimal mass transfer (OMAT) metric of order 1, averaged over runs and steps.

    It is the mean distance between `model.positions` and the true ones, under the assignment of
    estimates to targets that makes it least. A step counts if all true positions are known.
    The arguments are those of `rmse`.
    """
    if not has_alike_targets(model):
        raise ValueError(
            f"OMAT needs model.positions, with equally many entries each; got {model.positions}"
        )
    error = errors(model, result, states, lengths=lengths)
    return average(assigned_distances(model, result.mean, error)[..., None], per_step)


def has_alike_targets(model: Model) -> bool:
    """Whether any of the model's positions can be compared with any other."""
    return len({len(entries) for entries in model.positions}) == 1


def assigned_distances(model: Model, mean: Tensor, error: Tensor) -> Tensor:
    """OMAT at each step, `[B, T]`; NaN where the `error` of a position is."""
    from scipy.optimize import linear_sum_assignment

    entries = [list(target) for target in model.positions]
    estimate, own = (in_float64(part[..., entries]) for part in (mean, error))
    known = ~own.isnan().flatten(2).any(-1)
    estimate, truth = estimate[known], (estimate - own)[known]
    space = state_space(model).of(model.positions[0])
    rows = [space.minus(one[:, None], truth).norm(dim=-1) for one in estimate.unbind(1)]
    costs = torch.stack(rows, 1).cpu()
    distances, nearest = costs.min(-1)
    contested = (nearest.sort().values.diff() == 0).any(-1)
    table, chosen = costs.numpy(), distances.numpy()
    for step in contested.nonzero()[:, 0].tolist():
        chosen[step] = table[step][linear_sum_assignment(table[step])]
    return own.new_full(known.shape, torch.nan).masked_scatter(known, distances.mean(-1).to(own))
