"""The default filter and its mechanisms."""

from torchmbf.adaptive.node import AdaptiveNode

__all__ = ["AdaptiveNode"]
