"""Keeping a float32 model's constants as they were given, for when it becomes float64."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchmbf.models.values.covariance import square_root


class Given(NamedTuple):
    """A constant on the CPU: as the model first held it, and in float64 as it was given.

    For a covariance, `held` is the square-root factor and `exact` the covariance itself.
    """

    held: Tensor
    exact: Tensor
    is_covariance: bool = False


class Givens(dict[str, Given]):
    """A model's constants as they were given, by name. No step reads them."""


def exact(value: Any) -> Tensor:
    """Numbers in float64 on the CPU, with nothing rounded."""
    if isinstance(value, Tensor):
        return value.detach().cpu().to(torch.float64, copy=True)
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").clone()


def holder(module: nn.Module, name: str) -> Tensor | None:
    """The tensor that holds a constant, or its starting value once it is being learned."""
    if parametrize.is_parametrized(module, name):
        return getattr(module.parametrizations[name][0], "start", None)  # type: ignore[index]
    value = getattr(module, name, None)
    return value if isinstance(value, Tensor) else None


def restore(value: Tensor, given: Given) -> None:
    """Undo the rounding of a constant that has just been widened, unless it has been changed."""
    if value.is_meta or not torch.equal(value.detach().cpu().float(), given.held.float()):
        return
    if given.is_covariance:
        value.data.copy_(square_root(given.exact))
    else:
        value.data.copy_(given.exact)
