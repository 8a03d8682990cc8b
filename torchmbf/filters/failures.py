"""The warning that filters give, at its released import path."""

from torchmbf.execution.failures import FilterWarning

__all__ = ["FilterWarning"]
