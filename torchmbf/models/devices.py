"""What a device and a floating type can do."""

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = {"mps"}


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64, which Apple's MPS cannot."""
    return device.type not in _WITHOUT_FLOAT64


def clock_device(like: Tensor) -> torch.device:
    """Where times are kept in float64: beside the model if its device can, else on the CPU."""
    device = like.device
    return device if like.is_cpu or has_float64(device) else torch.device("cpu")


def require_working_type(like: Tensor) -> None:
    """Refuse a model in half precision."""
    if like.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"the model is {like.dtype}, which is too coarse for covariances and weights; "
            "convert it with .float() or .double()"
        )
