"""Batched, differentiable Bayesian filters and networks of filters."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchmbf import _compat

if TYPE_CHECKING:
    from torchmbf._api import *  # noqa: F403

__version__ = "0.2.0"

_compat.install()


def __getattr__(name: str) -> Any:
    # The names load on first use, so that `torchmbf --help` need not wait for torch.
    if not name.startswith("_") and find_spec(f"torchmbf.{name}") is not None:
        return import_module(f"torchmbf.{name}")
    if name == "__all__" or not name.startswith("_"):
        api = import_module("torchmbf._api")
        if name == "__all__" or name in api.__all__:
            return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module 'torchmbf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
