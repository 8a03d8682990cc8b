"""Reading values under `torch.vmap`, where a check has to hold for every slice."""

import torch
from torch import Tensor
from torch._C import _functorch


def is_vmapped(tensor: Tensor) -> bool:
    """Whether a tensor stands for several slices."""
    return all_slices(tensor).dim() > tensor.dim()


def all_slices(tensor: Tensor) -> Tensor:
    """A tensor with a leading axis for each `vmap` over it. It serves checks, and never results."""
    if not torch._C._are_functorch_transforms_active():  # noqa: SLF001 (there is no public way)
        return tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        axis = _functorch.maybe_get_bdim(tensor) if _functorch.is_batchedtensor(tensor) else 0
        tensor = _functorch.get_unwrapped(tensor)
        tensor = tensor.movedim(axis, 0) if axis else tensor
    return tensor
