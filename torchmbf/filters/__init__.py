"""The interface that all filters share, and the single filters."""

from torchmbf import _compat

__getattr__ = _compat.moved_names(__name__)
