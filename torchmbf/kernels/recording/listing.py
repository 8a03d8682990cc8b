"""Listing the calls that a step makes to torch, to know whether it is still the same step.

Whatever Python reads, be it an attribute, a global or a file, bears on the results only through
these calls. So two steps with equal listings compute the same function of the tensors that they
reach. A listing takes about twice as long as the step, where a recording takes fifty times.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.distributions import Distribution

from torchmbf.kernels import hints
from torchmbf.kernels.recording.modes import LocalMode, package
from torchmbf.kernels.recording.stand_ins import Replacing, is_per_run

# From some tensors to others.
Function = Callable[[Sequence[Tensor]], Sequence[Any]]

# What these tell a step shows in its later calls, if it matters.
_METADATA = {
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "is_cpu")),
    *(getattr(Tensor, name).__get__ for name in ("is_cuda", "is_meta", "requires_grad")),
    *(Tensor.dim, Tensor.size, Tensor.numel, Tensor.stride, Tensor.__len__),
    *(Tensor.is_contiguous, Tensor.is_floating_point),
}
_EXACT = {int, type(None), type(...), torch.dtype, torch.device, torch.memory_format, torch.layout}
_SPELLED = {float, bool, str, slice, range, complex}
# torch dispatches these by itself, around an autograd.Function or to make a tensor from data.
_INCIDENTAL = ("detach", "alias", "view", "lift_fresh")
_casting = torch._C._is_any_autocast_enabled


class Listing(NamedTuple):
    """What a function did. It holds no tensor.

    Attributes:
        calls: Each function of torch with its arguments. A tensor stands as its place among all
            that were given, made or reached, and one that was reached also has its layout.
        is_cut: Whether it was stopped before the last call, which would have had a side effect.
        is_whole: Whether all that bears on the results is in `calls`, as TorchScript is not.
        has_backward: Whether it lists the `backward` of a user's `autograd.Function`.
        aliases: For each reached tensor that views one of the function's own, that one's place.
    """

    calls: list[list[Any]]
    is_cut: bool
    is_whole: bool
    has_backward: bool
    aliases: dict[int, int]


class Listed(NamedTuple):
    """A listing, the tensors that the function reached by itself, and how it ended."""

    listing: Listing
    reached: list[Tensor]
    results: Sequence[Tensor] | None
    error: Exception | None


def list_calls(function: Function, given: Sequence[Tensor], runs: int | None = None) -> Listed:
    """Run a function, up to any call that would draw random numbers or write to what outlives it.

    With `runs`, it gets the first run of each tensor that has a value for each of so many.
    """
    lister, results, error = _Lister(given, runs, None), None, None
    try:
        with _Guard(lister):
            results = lister.run(function, given)
    except Exception as raised:
        error = raised
    is_whole = results is not None and lister.is_whole and all(map(_is_open, lister.calls))
    listing = Listing(lister.calls, lister.stopped, is_whole, lister.has_backward, lister.aliases())
    return Listed(listing, lister.reached, results, error)


def repeats(
    function: Function, given: Sequence[Tensor], listing: Listing, runs: int | None = None
) -> list[Tensor] | None:
    """The tensors that a function now reaches, or `None` if it departs from the listing.

    It is stopped before the first call that differs, so it cannot have a new side effect in torch.
    """
    lister = _Lister(given, runs, listing)
    with suppress(Exception):
        lister.run(function, given)
    same = len(lister.calls) == len(listing.calls) and not lister.differs
    if same and (not listing.aliases or lister.aliases() == listing.aliases):
        return lister.reached
    return None


def storage_of(tensor: Tensor) -> int | None:
    """What tells a tensor's storage from all others that are alive, if it has one."""
    plain = tensor.layout == torch.strided and torch._C._has_storage(tensor)
    return tensor.untyped_storage()._cdata if plain else None


def layouts(tensors: Sequence[Tensor]) -> list[list[Any]]:
    """All that a kernel assumes of these tensors, down to which of them share their memory."""
    storages: dict[int | None, int] = {}
    return [_layout(tensor, storages) for tensor in tensors]


def _layout(tensor: Tensor, storages: dict[int | None, int]) -> list[Any]:
    # A parameter and the plain tensor that `functional_call` puts in its place are alike.
    kind = Tensor if type(tensor) is torch.nn.Parameter else type(tensor)
    form = [kind, tensor.dtype, tensor.device, tensor.shape, tensor.requires_grad]
    if (storage := storage_of(tensor)) is None:
        return form
    shares, size = storages.setdefault(storage, len(storages)), tensor.untyped_storage().nbytes()
    return [*form, tensor.stride(), tensor.storage_offset(), size, tensor.is_neg(), shares]


class _Stop(BaseException):
    """Ends a listing. A step's own `except Exception` lets it pass."""


class _Lister(Replacing):
    def __init__(self, given: Sequence[Tensor], runs: int | None, expected: Listing | None) -> None:
        super().__init__({})
        self.calls: list[list[Any]] = []
        self.reached: list[Tensor] = []
        # While a tensor is held, no other can take its `id`.
        self.tensors = list(given)
        self.stopped = self.differs = self.has_backward = self.is_calling = False
        self.is_whole = True
        self._places = {id(tensor): (place,) for place, tensor in enumerate(given)}
        self._storages: dict[int | None, int] = {}
        self._runs, self._expected = runs, expected

    def run(self, function: Function, given: Sequence[Tensor]) -> Sequence[Tensor] | None:
        with suppress(_Stop), hints.listing():
            with self:
                results = function(given)
            self._list_backward(results)
            self._note(self._describe(results, [None]))
            return results
        return None

    def aliases(self) -> dict[int, int]:
        """As in `Listing`. What an `autograd.Function` returns unchanged is such a tensor."""
        reached, first = set(map(id, self.reached)), dict[int | None, int]()
        for place, tensor in enumerate(self.tensors):
            first.setdefault(storage_of(tensor), place)
        sources = [first[storage_of(tensor)] for tensor in self.reached]
        return {
            n: place for n, place in enumerate(sources) if id(self.tensors[place]) not in reached
        }

    def stop(self) -> None:
        self.stopped = True
        raise _Stop

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _METADATA and not self._runs:
            return func(*args, **kwargs) if kwargs else func(*args)
        if func is torch.autograd.grad:
            self._list_backward(args[0])
        call = self._describe(args, [func, torch.is_grad_enabled(), _casting()])
        if kwargs:
            call += kwargs
            self._describe(kwargs.values(), call)
        self._note(call)
        self.is_calling = True
        try:
            if self._runs:
                result = super().__torch_function__(func, types, args, kwargs)
            else:
                result = func(*args, **kwargs) if kwargs else func(*args)
        except Exception as error:
            self._note([None, type(error)])
            raise
        finally:
            self.is_calling = False
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor):
                self._places[id(part)] = (len(self.tensors),)
                self.tensors.append(part)
        return result

    def _note(self, call: list[Any]) -> None:
        if self.stopped:
            raise _Stop  # The step has caught the first one.
        count, expected = len(self.calls), self._expected
        self.calls.append(call)
        if expected is not None:
            if count == len(expected.calls) or call != expected.calls[count]:
                self.differs = True
                self.stop()
            if expected.is_cut and count + 1 == len(expected.calls):
                self.stop()

    def _describe(self, values: Iterable[Any], call: list[Any]) -> list[Any]:
        """Add arguments to a call, so that 1, 1.0 and True differ, and NaN equals NaN."""
        for value in values:
            kind = type(value)
            if (place := self._places.get(id(value))) is not None:
                call.append(place)
            elif kind in _EXACT:
                call.append(value)
            elif kind in _SPELLED:
                call.append(repr(value))
            elif isinstance(value, tuple | list):
                call.append(self._describe(value, [kind]))
            elif isinstance(value, Tensor):
                call.append(self._reach(value))
            elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
                call.append([kind, value.dtype.str, value.shape, value.tobytes()])
            elif isinstance(value, int | float):
                call.append([kind, (int if isinstance(value, int) else float).__repr__(value)])
            elif isinstance(value, Distribution) or kind is dict:
                parts = value if kind is dict else vars(value)
                call.append(self._describe(parts.items(), [kind]))
            else:
                call.append(kind)
                self.is_whole = False
        return call

    def _reach(self, tensor: Tensor) -> list[Any]:
        self._places[id(tensor)] = (len(self.tensors),)
        self.tensors.append(tensor)
        self.reached.append(tensor)
        self.is_whole &= storage_of(tensor) is not None
        if self._runs and is_per_run(tensor, self._runs):
            self.is_calling = True
            self._replaced[id(tensor)] = tensor[:1]
            self.is_calling = False
        return _layout(tensor, self._storages)

    def _list_backward(self, ends: Sequence[Any]) -> None:
        """Call the `backward` of each of the user's functions on the way to these tensors."""
        # A new function shows in the calls before, since its `forward` runs without gradients.
        if self._expected is not None and not self._expected.has_backward:
            return
        aliases = self.aliases()
        outside = [x.grad_fn for place, x in enumerate(self.reached) if place not in aliases]
        pending: list[Any] = [getattr(x, "grad_fn", None) for x in ends]
        seen = {None, *outside}
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += [earlier for earlier, _ in node.next_functions]
                if isinstance(node, BackwardCFunction):
                    self._call_backward(node)

    def _call_backward(self, node: Any) -> None:
        if package(node._forward_cls.__module__) == "torchmbf":
            return
        self.has_backward, device = True, self.tensors[-1].device
        self._note([None, node._forward_cls.__qualname__])
        with self, torch.no_grad():
            like = node._input_metadata
            found = node.apply(*[torch.ones(x.shape, dtype=x.dtype, device=device) for x in like])
        self._note(self._describe([found], [None]))


class _Guard(LocalMode):
    """Stops a listing before a side effect, and notices what torch does behind its back."""

    def __init__(self, lister: _Lister) -> None:
        super().__init__()
        self._lister, self._made = lister, set[int | None]()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._guarded(func, args, kwargs or {})

    def _guarded(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, schema = func.overloadpacket.__name__, func._schema
        self._lister.is_whole &= self._lister.is_calling or name in _INCIDENTAL
        if torch.Tag.nondeterministic_seeded in func.tags:
            self._lister.stop()
        if schema.is_mutable and torch.Tag.inplace_view not in func.tags:
            for place, formal in enumerate(schema.arguments):
                value = args[place] if place < len(args) else kwargs.get(formal.name)
                if formal.is_write and not self._made.issuperset(_storages(value)):
                    self._lister.stop()
        result = func(*args, **kwargs)
        self._made |= _storages(result) - _storages(() if name == "lift_fresh" else args)
        return result


def _storages(value: Any) -> set[int | None]:
    parts = value if isinstance(value, tuple | list) else [value]
    return {storage_of(part) for part in parts if isinstance(part, Tensor)}


def _is_open(call: list[Any]) -> bool:
    """Whether a call's function depends on its arguments alone, as another's operator need not."""
    func = call[0]
    if name := getattr(func, "_qualified_op_name", None) or getattr(func, "_name", None):
        return name.partition("::")[0] in ("aten", "torchmbf")
    return package(getattr(func, "__module__", None)) in ("torch", "")
