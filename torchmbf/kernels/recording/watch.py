"""Noticing in microseconds that an attribute or a variable has been given another value.

A watch only reads, and only what the code that was seen to run has a name for. That is all there is
to this library's own code. A user's may read anything, so only a listing can vouch for it.
"""

import gc
import sys
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from itertools import chain
from operator import attrgetter, call, itemgetter
from types import CodeType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from torchmbf.kernels.recording.modes import package

_LIBRARIES = {"torch", "torchmbf", "numpy", *sys.stdlib_module_names}
_HOOKS = ("_global_forward_hooks", "_global_forward_pre_hooks")
_MOST_OBJECTS, _MOST_BYTES = 20_000, 2**22
_SMALL_NUMBERS = 256  # Larger ones have no fixed address.
_MISSING = object()
_FORM = attrgetter("shape", "dtype", "device", "requires_grad")


class Ran(NamedTuple):
    """The code that ran, and the frames of that which is the user's."""

    code: set[CodeType]
    frames: list[FrameType]


@contextmanager
def tracing(entered: Callable[[FrameType], None] | None = None) -> Iterator[Ran]:
    """A stretch in which the code that this thread runs is noted. `entered` hears of the user's."""
    ran = Ran(set(), [])

    def note(frame: FrameType, event: str, argument: Any) -> None:
        if event == "call":
            ran.code.add(frame.f_code)
            if _is_users(frame.f_globals.get("__name__")):
                ran.frames.append(frame)
                if entered is not None:
                    entered(frame)

    # A profiler could not be put back afterwards, as a debugger or a coverage tool can.
    put: Any = sys.settrace if sys.getprofile() else sys.setprofile
    before = sys.gettrace() if sys.getprofile() else None
    put(note)
    try:
        yield ran
    finally:
        put(before)


class Reading(NamedTuple):
    """What a watch saw: some objects, and the bytes of their addresses and of each array.

    While an object is held, no other can take its address.
    """

    objects: list[Any]
    contents: list[bytes]


class Watch:
    """The attributes and items that lead from `root`, and the variables of the code that ran.

    Args:
        ours: Also watch this library's classes and variables, in case someone patches them.

    Attributes:
        is_whole: Whether none of that was too large to watch.
    """

    def __init__(self, root: Any, ran: Ran, ours: bool = False) -> None:
        self.is_whole, self._ours = True, ours
        self._names = set[str]().union(*map(_names, ran.code))
        self._views: list[Iterable[Any]] = []
        self._empty: list[Any] = []
        self._getters: list[Callable[[], Any]] = []
        self._arrays: list[np.ndarray] = []
        self._spaces: dict[int, tuple[dict[str, Any], set[str]]] = {}
        pending, seen = [root, *(getattr(nn.modules.module, name) for name in _HOOKS)], {}
        for frame in ran.frames:
            # A frame that has returned still holds its function and its variables.
            pending += gc.get_referents(frame)
        while pending and self.is_whole:
            if id(found := pending.pop()) not in seen:
                seen[id(found)] = found
                pending += self._enter(found, ran)
                self.is_whole &= len(seen) + len(pending) < _MOST_OBJECTS
        # Given one name twice, an `itemgetter` returns a tuple however many there are.
        spaces = [
            (space, [*names, *names][: max(len(names), 2)])
            for space, names in self._spaces.values()
        ]
        self._lookups = [partial(itemgetter(*names), space) for space, names in spaces if names]

    def read(self) -> Reading:
        """How things stand."""
        objects = self._objects()
        # An array of objects would hide them from the garbage collector.
        return Reading(objects.tolist(), self._contents(objects))

    def holds(self, then: Reading) -> bool:
        """Whether they stand as they did."""
        return self._contents(self._objects()) == then.contents

    def _objects(self) -> np.ndarray:
        try:
            parts = (*self._views, *map(call, self._lookups), map(call, self._getters))
            return np.fromiter(chain(*parts, [any(self._empty)]), object)
        except (ValueError, KeyError):  # A variable has been deleted.
            return np.empty(0, object)

    def _contents(self, objects: np.ndarray) -> list[bytes]:
        return [objects.tobytes(), *map(np.ndarray.tobytes, self._arrays)]

    def _is_open(self, module: str | None) -> bool:
        return _is_users(module) or (self._ours and package(module) == "torchmbf")

    def _enter(self, found: Any, ran: Ran) -> Iterable[Any]:
        if isinstance(found, Tensor | FrameType | str | int | float | None):
            return ()
        if isinstance(found, np.ndarray):
            self.is_whole &= found.nbytes <= _MOST_BYTES
            self._arrays += [found] * self.is_whole
            return ()
        if isinstance(found, FunctionType):
            return self._variables(found) if found.__code__ in ran.code else ()
        if isinstance(found, MethodType):
            return [found.__self__]
        if isinstance(found, property):
            return [found.fget]
        if isinstance(found, staticmethod | classmethod):
            return [found.__func__]
        if isinstance(found, partial):
            return [found.func, found.args, found.keywords]
        if isinstance(found, ModuleType):
            is_open = self._is_open(found.__name__) or found.__name__ == "os"
            return self._named(vars(found), self._names) if is_open else ()
        if isinstance(found, type):
            if not self._is_open(found.__module__):
                return found.__bases__
            # Python calls special methods without naming them.
            self._views += [vars(found).values()] * _is_users(found.__module__)
            return [*found.__bases__, *self._named(vars(found), self._names, may_grow=True)]
        return [type(found), *self._items(found), *self._attributes(found)]

    def _variables(self, function: FunctionType) -> list[Any]:
        if not self._is_open(function.__globals__.get("__name__")):
            return []
        own = (
            ("__code__", "__defaults__") if _is_users(function.__globals__.get("__name__")) else ()
        )
        getters = [partial(getattr, function, name) for name in own]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                cell.cell_contents  # noqa: B018 (it raises for an empty cell)
                getters.append(partial(getattr, cell, "cell_contents"))
        self._getters += getters
        named = self._named(function.__globals__, function.__code__.co_names)
        return [*map(call, getters), function.__kwdefaults__, *named]

    def _items(self, found: Any) -> list[Any]:
        if isinstance(found, tuple):
            # It cannot change, but an `Outline` has to know of every place that a tensor has.
            self._views += [found] * any(isinstance(item, Tensor) for item in found)
            return list(found)
        if not isinstance(found, dict | list | set | deque):
            return []
        views: list[Any] = [found.keys(), found.values()] if isinstance(found, dict) else [found]
        if found:
            self._views += views
        else:
            self._empty.append(found)
        return list(views[-1])

    def _attributes(self, found: Any) -> list[Any]:
        parts: list[Any] = []
        for kind in type(found).__mro__:
            for name in self._names.intersection(vars(kind)) if "__slots__" in vars(kind) else ():
                if isinstance(vars(kind)[name], MemberDescriptorType):
                    self._getters.append(partial(getattr, found, name, _MISSING))
                    parts.append(self._getters[-1]())
        if isinstance(found, OrderedDict) or not type(found).__dictoffset__:
            return parts
        own = vars(found)
        if isinstance(found, nn.Module):
            self._views.append(own.values())
            return parts + [own[name] for name in self._names.intersection(own)]
        return parts + self._named(own, self._names, may_grow=True)

    def _named(self, namespace: Any, names: Iterable[str], may_grow: bool = False) -> list[Any]:
        if may_grow and len(namespace) < _SMALL_NUMBERS:
            # An attribute may yet be set that hides an inherited one.
            self._getters.append(namespace.__len__)
        found = namespace.keys() & names
        self._spaces.setdefault(id(namespace), (namespace, set()))[1].update(found)
        return list(map(namespace.get, found))


class Outline:
    """A reading without its tensors, whose places others of the same form may take."""

    def __init__(self, reading: Reading) -> None:
        self._slots = [n for n, x in enumerate(reading.objects) if isinstance(x, Tensor)]
        self._others = [x for x in reading.objects if not isinstance(x, Tensor)]
        self._count, self._forms = len(reading.objects), list(map(_FORM, self.tensors(reading)))
        self._contents = self._blanked(reading)

    def fits(self, reading: Reading) -> bool:
        """Whether a later reading of the same watch differs in no more than that."""
        return (
            len(reading.objects) == self._count
            and self._blanked(reading) == self._contents
            and [isinstance(x, Tensor) and _FORM(x) for x in self.tensors(reading)] == self._forms
        )

    def tensors(self, reading: Reading) -> list[Tensor]:
        """Those of a reading that `fits`."""
        return [reading.objects[slot] for slot in self._slots]

    def _blanked(self, reading: Reading) -> list[bytes]:
        addresses = np.frombuffer(reading.contents[0], np.uintp).copy()
        addresses[self._slots] = 0
        return [addresses.tobytes(), *reading.contents[1:]]


@lru_cache(4096)
def _names(code: CodeType) -> list[str]:
    return [
        code.co_name,
        *code.co_names,
        *(value for value in code.co_consts if isinstance(value, str)),
    ]


@cache
def _is_users(module: str | None) -> bool:
    return package(module) not in _LIBRARIES and not (module or "").startswith("namedtuple_")
