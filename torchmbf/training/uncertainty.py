"""From the curvature in the free numbers to standard errors in the values' own units."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchmbf.models.model import Model
from torchmbf.models.values.learning import Relative
from torchmbf.training.curvature import Curvature, reach
from torchmbf.training.objective import FreeNumbers, flatten

# A number without a unit is undetermined if the others inflate its standard error by this factor.
_MOST_INFLATION = 30.0
# The same, in units of its reach, whatever the others do.
_MOST_REACHES = 100.0
# This far beyond its limit, a standard error measures nothing but rounding.
_HOPELESS = 10.0


def free_numbers(model: Model, parameters: Sequence[Tensor]) -> FreeNumbers:
    """The entries of `parameters`, without those that a form ignores, as in an upper triangle."""
    count = sum(parameter.numel() for parameter in parameters)
    every = FreeNumbers(parameters, torch.ones(count, dtype=torch.bool, device="cpu"))
    moves_a_value = torch.cat(list(_jacobians(model, every).values()) or [every.read()[None]])
    forms = _forms(model)
    plain = flatten(torch.full_like(p, id(p) not in forms) for p in parameters).bool()
    return FreeNumbers(parameters, plain | moves_a_value.any(0))


def standard_errors(
    model: Model, free: FreeNumbers, curvature: Curvature
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Each learned value's standard errors by the delta method, and where they are too large.

    They are too large if they exceed one unit of the value's form: a positive value's own size, or
    the declared `unit` of a free one. The data then do not determine the value.
    """
    errors, undetermined, limits = {}, {}, _limits(model, free, curvature)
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


def _limits(model: Model, free: FreeNumbers, curvature: Curvature) -> Tensor:
    """The largest standard error at which each free number still counts as determined."""
    forms = _forms(model)

    def has_unit(parameter: Tensor) -> bool:
        form = forms.get(id(parameter))
        return form is not None and (form.form != "free" or form.unit != 1)

    known = free.select([torch.full_like(p, has_unit(p)) for p in free.parameters]).bool()
    scale, alone = reach(free.read()), curvature.diagonal.abs().rsqrt()
    guessed = (_MOST_INFLATION * alone).clamp(scale, _MOST_REACHES * scale)
    # A number that the loss ignores altogether gets the least limit, not the greatest.
    guessed = torch.where(curvature.diagonal == 0, scale, guessed)
    return torch.where(known, 1.0, guessed)


def _forms(model: nn.Module) -> dict[int, Relative]:
    """The form of each parametrised value, by the identity of its free numbers."""
    return {
        id(part.original): part[0]
        for part in model.modules()
        if isinstance(part, nn.utils.parametrize.ParametrizationList)
        and isinstance(part[0], Relative)
    }
