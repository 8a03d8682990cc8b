"""Loading a state dict whatever was learned when it was saved, and whatever is learned now.

A frozen value is one entry under its own name. A value that is learned in a form is three: the
free numbers, their starting point, and the form.
"""

import re
from typing import Any

import torch
from torch import nn
from torch.nn.utils.parametrize import ParametrizationList

from torchmbf.models.values.learning import SIGNATURE, Relative

_PARTS = (f"0.{SIGNATURE}", "0.start", "original")
_FORM = re.compile(r"(.*)parametrizations\.([^.]+)\.")


@torch.no_grad()
def translate(model: nn.Module, state: dict[str, Any], prefix: str, errors: list[str]) -> None:
    """Rewrite the model's entries of `state` into those that it has now.

    Entries of a form that the model also has stay as they are, so an optimiser's state still
    applies. So do those that name no form, as version 0.2 wrote them.
    """
    forms = {
        f"{prefix}{path}.": part[0]
        for path, part in model.named_modules(remove_duplicate=False)
        if isinstance(part, ParametrizationList) and isinstance(part[0], Relative)
    }
    signed = [key for key in state if key.startswith(prefix) and key.endswith(f".{_PARTS[0]}")]
    for stem in (key.removesuffix(_PARTS[0]) for key in signed):
        if _is_whole(state, stem) and not _is_same(state[stem + _PARTS[0]], forms.get(stem)):
            state[_plain(stem)] = Relative.evaluate(*(state.pop(stem + part) for part in _PARTS))
    for stem, form in forms.items():
        if _plain(stem) in state and f"{stem}original" not in state:
            value = state.pop(_plain(stem))
            if form.form == "bounded" and not (value.abs() <= 1).all():
                errors.append(f"{_plain(stem)} is learned as bounded, but lies outside -1 to 1")
            if form.form == "probability" and not ((value >= 0) & (value <= 1)).all():
                errors.append(f"{_plain(stem)} is learned as a probability, but is none")
            else:
                state[f"{stem}0.start"], state[f"{stem}original"] = value, form.zeros_for(value)


def _is_whole(state: dict[str, Any], stem: str) -> bool:
    return all(stem + part in state for part in _PARTS)


def _is_same(signature: torch.Tensor, form: Relative | None) -> bool:
    if form is None:
        return False
    own = form.signature
    return own.is_meta or torch.equal(signature.cpu().float(), own.cpu().float())


def _plain(stem: str) -> str:
    """The key of a value that is not learned, from the start of its keys when it is."""
    return _FORM.sub(r"\1\2", stem)
