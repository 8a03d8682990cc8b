"""From a recorded step to native code."""

from torchmbf.kernels.policy import Size

__all__ = ["Size"]
