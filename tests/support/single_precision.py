"""A stand-in for a device without float64, such as Apple's MPS. It calls itself `meta`."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")


class OnDevice(torch.Tensor):
    """Says that it is on the device, and keeps its numbers on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        if numbers.dtype == torch.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": numbers.stride(), "dtype": numbers.dtype, "device": DEVICE}
        tensor = torch.Tensor._make_wrapper_subclass(cls, numbers.shape, **layout)
        tensor.numbers = numbers
        return tensor

    def __getitem__(self, index):
        # torch would turn a list into a true meta tensor, which holds no numbers.
        parts = index if isinstance(index, tuple) else (index,)
        return super().__getitem__(tuple(torch.tensor(x) if type(x) is list else x for x in parts))

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("the device is used outside SinglePrecision()")


class SinglePrecision(TorchDispatchMode):
    """Computes for the device, and refuses float64 there and operands from two devices."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        operands = [x for x in tree_leaves(args) if isinstance(x, torch.Tensor)]
        stays = any(isinstance(x, OnDevice) for x in operands)
        mixed = stays and any(x.dim() and not isinstance(x, OnDevice) for x in operands)
        if mixed and function is not torch.ops.aten.index.Tensor:
            raise RuntimeError(f"{function} has operands on two devices")
        if kwargs.get("device") is not None:
            stays, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        result = function(*tree_map_only(OnDevice, lambda x: x.numbers, args), **kwargs)
        return tree_map_only(torch.Tensor, OnDevice, result) if stays else result
