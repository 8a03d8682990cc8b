"""What to learn and where to start, given as plain data such as a config holds."""

from typing import Any

import torch

from torchmbf.filters.base import Filter
from torchmbf.models.model import Model
from torchmbf.training.filter_values import learned_by_filter
from torchmbf.training.values import read_values, write_values


def choose_learned(filter: Filter, learn: Any, freeze: Any) -> None:
    """Learn exactly `learn`, or if it is `None` what the model already does, but not `freeze`.

    `learn` is a name, a mapping from names to forms, or a list of either. It may also name the
    filter's own values, such as an IMM's `switching`.
    """
    model = filter.model
    if learn is not None:
        forms: dict[str, Any] = {}
        for entry in _as_list(learn):
            forms |= entry if isinstance(entry, dict) else {str(entry): None}
        forms = {name: form for name, form in forms.items() if not _learns(filter, name)}
        model.freeze().learn(**forms)
    for name in _as_list(freeze):
        model.freeze(str(name))
    if not model.learned() and not learned_by_filter(filter):
        names = sorted(read_values(model))
        raise ValueError(f"nothing to learn; set fit.learn=[...] to some of {', '.join(names)}")


def start_from(model: Model, start: Any) -> None:
    """Set values by name. One number fills a vector, or the diagonal of a square matrix."""
    if start is None:
        return
    if not isinstance(start, dict):
        raise ValueError(f"fit.start must be like {{name:value,name:value}}; got {start!r}")
    present, values = read_values(model), {}
    for name, given in start.items():
        if name not in present:
            raise ValueError(
                f"fit.start: the model has no {name!r}, but {', '.join(sorted(present))}"
            )
        like = present[name]
        try:
            value = torch.tensor(given, dtype=like.dtype, device=like.device)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"fit.start: {name} must be numbers; got {given!r}") from None
        if value.dim() == 0 and like.dim() == 1:
            value = value.expand_as(like)
        elif value.dim() == 0 and like.dim() == 2 and like.shape[0] == like.shape[1]:
            value = value.expand(len(like)).diag()
        if value.shape != like.shape or not value.isfinite().all():
            raise ValueError(f"fit.start: {name} must be finite and of shape {[*like.shape]}")
        values[name] = value
    write_values(model, values)


def _learns(filter: Filter, name: str) -> bool:
    """Have the filter learn this value, if it is one of its own."""
    try:
        filter.learn(name)
    except ValueError:
        return False
    return True


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
