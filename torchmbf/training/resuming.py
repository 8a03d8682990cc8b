"""What a fit must share with the checkpoint that it resumes, and how older ones are adapted."""

import re
from typing import Any

from torchmbf.filters.base import Filter
from torchmbf.models.model import Model
from torchmbf.models.values.learning import SIGNATURE
from torchmbf.training.checkpoints import restore
from torchmbf.training.outlier_rules import describe_rule, stored_rule
from torchmbf.training.values import learned_forms

_PREFIX = "filter.model."


def setup_of(filter: Filter, loss: str) -> dict[str, str]:
    """What must be the same for a stored optimiser state and earlier losses to apply."""
    return {
        "the loss": loss,
        "the filter": type(filter).__name__,
        "learned": _learned(filter.model),
    }


def require_resumable(checkpoint: dict[str, Any], filter: Filter, loss: str) -> None:
    """Refuse a checkpoint of another fit than this one."""
    rule, stored = stored_rule("the checkpoint", checkpoint), checkpoint["training"]["setup"]
    if describe_rule(rule) != describe_rule(filter.outliers):
        raise ValueError(
            f"cannot resume: the fit had the outlier rule {rule}, but this has {filter.outliers}"
        )
    for name, own in setup_of(filter, loss).items():
        if stored[name] != own:
            raise ValueError(
                f"cannot resume: the fit had {name} {stored[name]}, but this has {own}"
            )


def adapt_state(checkpoint: dict[str, Any], model: Model, may_learn: bool) -> None:
    """Make a module's stored state dict fit the model, which may hold its values in other forms.

    With `may_learn`, a model that learns nothing is made to learn what the stored one did.
    """
    state, learned = checkpoint["state_dict"], checkpoint["training"]["setup"]["learned"]
    others = {name: x for name, x in state.items() if not name.startswith(_PREFIX)}
    differing = state.keys() ^ {*others, *model.state_dict(prefix=_PREFIX)}
    if learned == _learned(model) and all(SIGNATURE in key for key in differing):
        return
    # An earlier version's state dict names no forms, but values by name load under any.
    restore("the checkpoint", checkpoint["model"], model)
    if may_learn and not model.learned():
        pairs = re.findall(r"([\w.]+)(?: as (\w+))?", learned)
        forms: dict[str, Any] = {name: form or None for name, form in pairs}
        model.learn(**forms)
    checkpoint["state_dict"] = others | model.state_dict(prefix=_PREFIX)


def _learned(model: Model) -> str:
    named = [f"{name} as {form}" if form else name for name, form in learned_forms(model).items()]
    return f"[{', '.join(named)}]"
