"""Base classes that work under both of Lightning's import names.

`lightning.pytorch` and `pytorch_lightning` are two copies of the same code, installed together.
Each one's Trainer accepts only instances of its own classes.
"""

import inspect
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import lightning.pytorch as new
import pytorch_lightning as old


def package_of(objects: Iterable[object]) -> ModuleType:
    """The package that these callbacks, loggers, plugins and the like were made for."""
    names = [{base.__module__.partition(".")[0] for base in type(x).__mro__} for x in objects]
    only_new = any("lightning" in own and "pytorch_lightning" not in own for own in names)
    only_old = any(
        "lightning" not in own and own & {"pytorch_lightning", "lightning_fabric"} for own in names
    )
    if only_new and only_old:
        raise TypeError(
            "the Trainer's arguments come from both lightning and pytorch_lightning; "
            "import them all from one of the two"
        )
    return old if only_old else new


class _Hook:
    """A default method, taken from the package whose Trainer the object is attached to.

    A Trainer decides whether a hook was overridden by comparing its code with its own default.
    """

    def __init__(self, of_new: Callable[..., Any], of_old: Callable[..., Any]) -> None:
        self._of_new, self._of_old = of_new, of_old

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        state = {} if instance is None else vars(instance)
        trainer = state.get("_trainer", state.get("trainer"))
        method = self._of_old if isinstance(trainer, old.Trainer) else self._of_new
        return method.__get__(instance, owner)


def _of_both(of_new: type, of_old: type) -> type:
    members: dict[str, Any] = {"__module__": of_new.__module__}
    for name in dir(of_new):
        first, second = (inspect.getattr_static(cls, name, None) for cls in (of_new, of_old))
        is_method = inspect.isfunction(first) and inspect.isfunction(second)
        if is_method and not name.startswith("_") and first.__code__ != second.__code__:
            members[name] = _Hook(first, second)
    return type(of_new)(of_new.__name__, (of_new, of_old), members)


if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningDataModule, LightningModule
    from lightning.pytorch.plugins.io import CheckpointIO
else:
    Callback = _of_both(new.Callback, old.Callback)
    CheckpointIO = _of_both(new.plugins.CheckpointIO, old.plugins.CheckpointIO)
    LightningDataModule = _of_both(new.LightningDataModule, old.LightningDataModule)
    LightningModule = _of_both(new.LightningModule, old.LightningModule)

__all__ = ["Callback", "CheckpointIO", "LightningDataModule", "LightningModule", "package_of"]
