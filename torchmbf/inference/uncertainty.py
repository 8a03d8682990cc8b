"""From the curvature in the free numbers to standard errors in the values' own units."""

import operator

import torch
from torch import Tensor

from torchmbf.inference.curvature import Curvature
from torchmbf.inference.free_numbers import FreeNumbers
from torchmbf.models.model import Model

# A number without a unit is undetermined if the others inflate its standard error by this factor.
_MOST_INFLATION = 30.0
# The same, in units of its scale, whatever the others do.
_MOST_SCALES = 100.0
# This far beyond its limit, a standard error measures nothing but rounding.
_HOPELESS = 10.0


def standard_errors(
    model: Model, free: FreeNumbers, curvature: Curvature
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Each learned value's standard errors by the delta method, and where they are too large.

    They are too large if they exceed one unit of the value's form: a positive value's own size, or
    the declared `unit` of a free one. The data then do not determine the value. The model
    must stand where `curvature` was measured.
    """
    errors, undetermined, limits = {}, {}, _limits(free, curvature)
    values = model.learned()
    for name, jacobian in _jacobians(model, free).items():
        error = (jacobian @ curvature.inverse * jacobian).sum(1).clamp(min=0).sqrt()
        limit = (jacobian * limits).norm(dim=1)
        undetermined[name] = (error > limit).view(values[name].shape)
        error = error.masked_fill(error > _HOPELESS * limit, torch.inf)
        errors[name] = error.view(values[name].shape).to(values[name].dtype).to(values[name].device)
    return errors, undetermined


@torch.enable_grad()
def _jacobians(model: Model, free: FreeNumbers) -> dict[str, Tensor]:
    """The derivatives of each learned value's entries, `[entries, free numbers]`."""
    values = {name: operator.attrgetter(name)(model) for name in model.learned()}
    return {
        name: torch.stack([free.gradient(entry, retain=True) for entry in value.flatten()])
        for name, value in values.items()
    }


def _limits(free: FreeNumbers, curvature: Curvature) -> Tensor:
    """The largest standard error at which each free number still counts as determined."""
    scale, alone = curvature.scale, curvature.diagonal.abs().rsqrt()
    guessed = (_MOST_INFLATION * alone).clamp(scale, _MOST_SCALES * scale)
    # A number that the loss ignores altogether gets the least limit, not the greatest.
    guessed = torch.where(curvature.diagonal == 0, scale, guessed)
    return torch.where(free.has_unit, 1.0, guessed)
