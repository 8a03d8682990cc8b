"""A filter's result in a form that Lightning can move between devices."""

import dataclasses
from typing import Any, Self

import torch
from torch import Tensor

from torchmbf.execution.results import Belief, Result


class Prediction(Result):
    """A `Result` with the method `to`. Without it, Lightning refuses a frozen dataclass."""

    @classmethod
    def of(cls, result: Result) -> Self:
        """The same tensors as `result`."""
        return cls(**_fields(result))

    def to(self, device: torch.device, **_: Any) -> Self:
        """A copy on `device`."""
        return _moved(self, device)


def _fields(belief: Belief) -> dict[str, Any]:
    return {field.name: getattr(belief, field.name) for field in dataclasses.fields(belief)}


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Belief):
        return type(value)(**_moved(_fields(value), device))
    if isinstance(value, dict):
        return {name: _moved(part, device) for name, part in value.items()}
    return value.to(device) if isinstance(value, Tensor) else value
