"""Where a state or a measurement lives. It is the one place that does arithmetic on angles."""

from torchmbf.spaces.space import EUCLIDEAN, Space, as_space

__all__ = ["EUCLIDEAN", "Space", "as_space"]
