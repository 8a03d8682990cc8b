"""Knowing that a step would list as before, by listing the user's part of it alone.

Most of a step is this library's code, which is a function of attributes that a watch can see, and
of what the user's functions return. Only those functions need to run again.
"""

import gc
import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from types import FrameType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchmbf.kernels import hints
from torchmbf.kernels.recording.listing import Function, layouts, list_calls, repeats
from torchmbf.kernels.recording.watch import Outline, Watch, tracing

_UNUSUAL = inspect.CO_GENERATOR | inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
_CONSTANTS = (nn.Module, int, float, str, type(None))


class _Entry(NamedTuple):
    """A call from the library into the user's code."""

    frame: FrameType
    arguments: dict[str, Any]
    gradients: bool


class _UnrepeatableError(Exception):
    """A function was given something with a state of its own, such as a filter's `Context`."""


class Shortcut:
    """Stands for a step that has just been listed whole, when it `reached` these tensors.

    Attributes:
        is_open: Whether it can do so. If not, `reached` is always `None`.
    """

    def __init__(
        self, step: Function, given: Sequence[Tensor], owner: object, reached: list[Tensor]
    ) -> None:
        self.is_open, entries, self._given = True, list[_Entry](), list[Tensor]()
        with hints.listing(), tracing(partial(self._note, entries)) as ran:
            step(given)
        self._watch = Watch(owner, ran, ours=True)
        reading = self._watch.read()
        self._outline, self._layouts = Outline(reading), layouts(reached)
        # Given tensors of the same forms again, a function would list the same again.
        calls = [(_function(x.frame), x.arguments, x.gradients) for x in entries]
        self._calls = list({_form(call): call for call in calls}.values())
        for copies in (False, True):  # A function may write into its arguments.
            self._copies = copies
            if not (listed := list_calls(self._call_again, self._given)).listing.is_cut:
                break
        self._listing = listed.listing
        # The place among those reached of each tensor that the watch or the user's code comes upon.
        places = {id(tensor): place for place, tensor in enumerate(reached)}
        met = [*self._outline.tensors(reading), *listed.reached]
        self._places = [places.get(id(tensor)) for tensor in met]
        self._constants = {n: x for n, x in enumerate(reached) if n not in self._places}
        self.is_open &= self._watch.is_whole and self._listing.is_whole
        self.is_open &= all(id(tensor) in places for tensor in listed.reached)

    def reached(self) -> list[Tensor] | None:
        """The tensors that the step would now reach, or `None` if it has to be listed to know."""
        if not self.is_open or not self._outline.fits(reading := self._watch.read()):
            return None
        met = self._outline.tensors(reading)
        if self._calls:
            users = repeats(self._call_again, self._given, self._listing)
            if users is None or not self._watch.holds(reading):
                return None
            met += users
        found = dict(self._constants)
        for place, tensor in zip(self._places, met, strict=True):
            if place is not None and found.setdefault(place, tensor) is not tensor:
                return None
        reached = [found[place] for place in range(len(found))]
        is_same = len(set(map(id, reached))) == len(reached) and layouts(reached) == self._layouts
        return reached if is_same else None

    def _note(self, entries: list[_Entry], frame: FrameType) -> None:
        outer: FrameType | None = frame
        while outer is not None and entries:
            if (outer := outer.f_back) is entries[-1].frame:
                return
        code = frame.f_code
        names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        try:
            if code.co_flags & _UNUSUAL or code.co_posonlyargcount:
                raise _UnrepeatableError
            arguments = {name: _mapped(self._keep, frame.f_locals[name]) for name in names}
            entries.append(_Entry(frame, arguments, torch.is_grad_enabled()))
        except _UnrepeatableError:
            self.is_open = False

    def _keep(self, tensor: Tensor) -> Tensor:
        self._given.append(tensor.detach().clone().requires_grad_(tensor.requires_grad))
        return self._given[-1]

    def _call_again(self, _: Sequence[Tensor]) -> list[Any]:
        results = []
        for function, arguments, gradients in self._calls if self.is_open else ():
            is_set = gradients == torch.is_grad_enabled()
            with nullcontext() if is_set else torch.set_grad_enabled(gradients):
                given = (
                    _mapped(Tensor.clone, tuple(arguments.items())) if self._copies else arguments
                )
                results.append(function(**dict(given)))
        return results


def _function(frame: FrameType) -> Any:
    """A frame that has returned still holds its function."""
    found = (x for x in gc.get_referents(frame) if isinstance(x, FunctionType))
    return next((function for function in found if function.__code__ is frame.f_code), None)


def _form(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape, value.dtype, value.requires_grad
    if isinstance(value, dict):
        return _form(tuple(value.items()))
    if isinstance(value, tuple):
        parts = (*tuple.__iter__(value), *getattr(value, "__dict__", {}).items())
        return type(value), *map(_form, parts)
    return type(value), value if isinstance(value, int | float | str) else id(value)


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """An argument with another tensor for each of its own."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, _CONSTANTS):
        return value
    if not isinstance(value, tuple):
        raise _UnrepeatableError
    parts = tuple.__iter__(value)  # A subclass may take its own `__iter__` for a use.
    copy = tuple.__new__(type(value), [_mapped(function, part) for part in parts])
    for name, attribute in getattr(value, "__dict__", {}).items():
        setattr(copy, name, _mapped(function, attribute))
    return copy
