"""The checkpoint format: plain data, written whole, and checked against the model."""

import os
import warnings
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from torchmbf.data import DataError
from torchmbf.data.atomic import write_atomically
from torchmbf.data.errors import listed, quoted
from torchmbf.filters.base import Filter
from torchmbf.models.model import Model
from torchmbf.training.filter_values import adopt_values, describe_values, stored_values
from torchmbf.training.outlier_rules import adopt_rule, describe_rule, stored_rule
from torchmbf.training.values import read_values, same, write_values

FORMAT_VERSION = 1
Location = str | os.PathLike[str]

# Values loaded from an earlier fit are still recorded as learned if a later fit freezes them.
_fitted_earlier: WeakKeyDictionary[Model, set[str]] = WeakKeyDictionary()


def save_checkpoint(path: Location, model: Model | Filter) -> None:
    """Store all of a model's values. Given a filter, also its outlier rule and what it learns.

    The file is replaced whole or not at all.
    """
    write_file(path, describe(model))


def load_checkpoint(path: Location, model: Model | Filter) -> None:
    """Give `model` the stored values, in place. No code in the file is run.

    What is learned and what is frozen stays as it is. Values that the fit held fixed are loaded
    too, with a warning where they differ from the model's. Given a filter, it loads the filter's
    model and its own learned values. A filter without an outlier rule gets the stored one.

    Raises:
        ValueError: The file is no checkpoint, or is of another class of model, or has other
            names, shapes or receivers. The model is then unchanged.
    """
    checkpoint = read_file(path)
    rule, own = stored_rule(path, checkpoint), stored_values(path, checkpoint, model)
    restore(path, checkpoint["model"], model.model if isinstance(model, Filter) else model)
    if isinstance(model, Filter):
        adopt_values(own, model)
        adopt_rule(path, rule, model)


def restore(path: Location, stored: dict[str, Any], model: Model) -> None:
    """Give `model` the values of a checkpoint's `model` entry. `path` is for messages."""
    check_match(path, stored, model)
    present, values = read_values(model), stored["values"]
    try:
        write_values(model, values)
    except ValueError as error:
        raise DataError(f"{path}: {error}") from None
    _fitted_earlier[model] = set(stored["learned"])
    fixed = sorted(values.keys() - {*stored["learned"], *_scaled_covariances(model)})
    if replaced := [name for name in fixed if not same(present[name], values[name])]:
        message = f"{path} also sets {listed(replaced)}, which the fit held fixed at other values"
        warnings.warn(message, stacklevel=3)


def describe(model: Model | Filter) -> dict[str, Any]:
    """The entries of a checkpoint that the format version covers."""
    if isinstance(model, Filter):
        rule = {"outliers": describe_rule(model.outliers)}
        return describe(model.model) | rule | describe_values(model)
    stored = {
        "class": _class_name(model),
        "state_names": [str(name) for name in model.state_names],
        "observation_names": [str(name) for name in model.observation_names or ()],
        "learned": sorted({*model.learned(), *_fitted_earlier.get(model, ())}),
        "values": read_values(model),
    }
    return {"format_version": FORMAT_VERSION, "model": stored}


def write_file(path: Location, checkpoint: dict[str, Any]) -> None:
    """Write a checkpoint, whole or not at all."""
    with write_atomically(path) as temporary, temporary.open("wb") as file:
        torch.save(checkpoint, file)


def read_file(path: Location) -> dict[str, Any]:
    """Read a checkpoint of a known format, as plain data on the CPU."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        with file, warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except Exception:  # torch raises a dozen kinds, and advises loading the file unsafely.
        raise DataError(
            f"{path}: not a torchmbf checkpoint: it is damaged, or holds more than plain data"
        ) from None
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    if not isinstance(version, int):
        raise DataError(f"{path}: not a torchmbf checkpoint: it has no format_version")
    if version != FORMAT_VERSION:
        raise DataError(
            f"{path}: has format_version {version}, but this torchmbf reads {FORMAT_VERSION}"
        )
    if not _well_formed(checkpoint.get("model")):
        raise DataError(f"{path}: not a torchmbf checkpoint: its entry 'model' is incomplete")
    return checkpoint


def check_match(path: Location, stored: dict[str, Any], model: Model) -> None:
    """Refuse, by name, a checkpoint's `model` entry that is not of this model."""
    if problem := _mismatch(stored, describe(model)["model"]):
        raise DataError(f"{path} does not match the model: {problem}")


def _mismatch(stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    if stored["class"] != own["class"]:
        return f"it is of a {quoted(stored['class'])}, not a {quoted(own['class'])}"
    for key in ("state_names", "observation_names"):
        if stored[key] != own[key]:
            return f"its {key} are {listed(stored[key])}, not {listed(own[key])}"
    values, present = stored["values"], own["values"]
    if missing := sorted(present.keys() - values.keys()):
        return f"it has no value for {listed(missing)}"
    if extra := sorted(values.keys() - present.keys()):
        return f"it has {listed(extra)}, which the model lacks"
    for name, value in values.items():
        if value.shape != present[name].shape:
            return f"its {quoted(name)} has shape {[*value.shape]}, not {[*present[name].shape]}"
        if not value.to(present[name].dtype).isfinite().all() and not same(value, present[name]):
            return f"its {quoted(name)} is not finite"
    # Offsets that were fitted for receivers in one place say nothing of receivers in another.
    fixed = "sensors" in values and "sensors" not in stored["learned"]
    if fixed and not same(values["sensors"].float(), present["sensors"].float()):
        return "it was fitted with its 'sensors' in other places"
    return None


def _well_formed(stored: Any) -> bool:
    lists = ("state_names", "observation_names", "learned")
    return (
        isinstance(stored, dict)
        and isinstance(stored.get("class"), str)
        and all(isinstance(stored.get(key), list) for key in lists)
        and all(isinstance(name, str) for key in lists for name in stored[key])
        and isinstance(stored.get("values"), dict)
        and all(isinstance(a, str) and isinstance(b, Tensor) for a, b in stored["values"].items())
    )


def _class_name(model: Model) -> str:
    return parametrize.type_before_parametrizations(model).__name__


def _scaled_covariances(model: Model) -> list[str]:
    """Covariances that change whenever one of their named standard deviations does."""
    modules = [(path, part) for path, part in model.named_modules() if isinstance(part, Model)]
    return [
        f"{path}.{name}".lstrip(".") for path, part in modules for name in part.covariance_scales
    ]
