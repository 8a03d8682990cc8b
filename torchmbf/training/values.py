"""A model's values by public name and in their own units, however they are parametrised."""

from collections.abc import Iterator, Mapping
from copy import deepcopy

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchmbf.models.model import Model
from torchmbf.models.values.covariance import checked_root

_COVARIANCES = {f"_{name}_root": name for name in ("initial_cov", "process_cov", "observation_cov")}
_MOST_SHOWN = 64


@torch.no_grad()
def read_values(model: nn.Module) -> dict[str, Tensor]:
    """A copy on the CPU of every parameter and persistent buffer, learned or not."""
    values = {}
    for name, owner, attribute in _places(model):
        covariance = _covariance(owner, attribute)
        values[name] = getattr(owner, covariance or attribute).detach().cpu().clone()
    return values


@torch.no_grad()
def write_values(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    """Give the model all of `values`, or none if one is refused. Learned ones stay learned."""
    before = deepcopy(model.state_dict())
    # A covariance comes last, because the standard deviations that scale it must be in place.
    places = [place for place in _places(model) if place[0] in values]
    places.sort(key=lambda place: _covariance(*place[1:]) is not None)
    try:
        for name, owner, attribute in places:
            present = getattr(owner, attribute)
            value = values[name].to(present)
            if covariance := _covariance(owner, attribute):
                assert isinstance(owner, Model)
                if same(getattr(owner, covariance), values[name]):
                    continue
                value = _unscaled_root(owner, covariance, value)
            if not torch.equal(present, value):
                _assign(name, owner, attribute, value)
    except ValueError:
        model.load_state_dict(before)
        raise


def same(first: Tensor, second: Tensor) -> bool:
    """Whether two values differ by no more than rounding to the coarser of their types."""
    first, second = first.cpu(), second.cpu()
    if not (first.is_floating_point() and second.is_floating_point()):
        return torch.equal(first, second)
    rounding = 8 * max(torch.finfo(first.dtype).eps, torch.finfo(second.dtype).eps)
    return torch.allclose(first.double(), second.double(), rounding, atol=0, equal_nan=True)


def learned_forms(model: Model) -> dict[str, str | None]:
    """The form of each learned value; `None` for a plain parameter."""
    forms = {
        path.replace("parametrizations.", "").removesuffix(".0"): part.form
        for path, part in model.named_modules()
        if "parametrizations." in path and hasattr(part, "form")
    }
    return {name: forms.get(name, forms.get(f"_{name}_root")) for name in model.learned()}


def learned_scalars(model: Model) -> dict[str, float]:
    """The learned values as named numbers: each entry, or the norm of a network's weights."""
    return named_entries(model, model.learned())


def named_entries(model: Model, values: Mapping[str, Tensor]) -> dict[str, float]:
    """Tensors that are shaped like the learned values, under the names of `learned_scalars`."""
    scalars = {}
    for name, value in values.items():
        if value.dim() == 0:
            scalars[name] = value.item()
        elif "." in name or value.numel() > _MOST_SHOWN:
            scalars[f"{name}/norm"] = value.cpu().double().norm().item()
        else:
            labels = _entry_labels(model, name, value)
            scalars |= {
                f"{name}/{a}": b for a, b in zip(labels, value.flatten().tolist(), strict=True)
            }
    return scalars


def _entry_labels(model: Model, name: str, value: Tensor) -> list[str]:
    if name == "initial_mean":
        return list(model.state_names)
    names = model.observation_names
    if names and value.shape == (len(names),) and len(set(names)) == len(names):
        return list(names)
    return ["_".join(map(str, index)) for index in torch.ones_like(value).nonzero().tolist()]


def _places(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module, str]]:
    """Each value's public name, with the module and the attribute that hold it."""
    attributes = [name for name, _ in module.named_parameters(recurse=False)]
    stored = module.state_dict(keep_vars=True)
    attributes += [name for name, _ in module.named_buffers(recurse=False) if name in stored]
    for name, child in module.named_children():
        if name == "parametrizations" and isinstance(child, nn.ModuleDict):
            attributes += child.keys()
        else:
            yield from _places(child, f"{prefix}{name}.")
    for attribute in attributes:
        yield prefix + (_covariance(module, attribute) or attribute), module, attribute


def _covariance(owner: nn.Module, attribute: str) -> str | None:
    return _COVARIANCES.get(attribute) if isinstance(owner, Model) else None


def _unscaled_root(model: Model, name: str, cov: Tensor) -> Tensor:
    """The square-root factor that gives `cov` once named standard deviations scale its rows."""
    root = checked_root(name, cov, len(cov))
    if name not in model.covariance_scales:
        return root
    scales = torch.stack([getattr(model, row) for row in model.covariance_scales[name]]).reshape(
        -1, 1
    )
    return torch.where(scales == 0, getattr(model, f"_{name}_root"), root / scales)


def _assign(name: str, owner: nn.Module, attribute: str, value: Tensor) -> None:
    if not parametrize.is_parametrized(owner, attribute):
        getattr(owner, attribute).copy_(value)
        return
    try:
        setattr(owner, attribute, value.clone())
    except (RuntimeError, NotImplementedError):
        raise ValueError(f"{name} has a parametrisation without a right_inverse") from None
    precision = 1e-4 * value.abs().max().item()
    if not torch.allclose(getattr(owner, attribute), value, rtol=0, atol=precision):
        raise ValueError(f"{name} has a value that the form it is learned in cannot take")
