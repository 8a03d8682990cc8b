"""Sums are taken in float64, which some devices lack."""

import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def summing_device(device: torch.device) -> torch.device:
    """`device` itself if it has float64, and otherwise the CPU."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device


def in_float64(values: Tensor) -> Tensor:
    """`values` in float64, on their own device if it has that type."""
    return values.to(summing_device(values.device)).double()


def require_type_on(device: torch.device, dtype: torch.dtype, fix: str) -> None:
    """Refuse a float64 model on a device that has no float64."""
    if dtype == torch.float64 and device.type in WITHOUT_FLOAT64:
        raise ValueError(f"the model is in float64, which the device {device.type} lacks; {fix}")
