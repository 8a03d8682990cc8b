"""Writing down the operations that torch dispatches while a step runs."""

import math
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording import authorship, decompositions
from torchmbf.kernels.recording.modes import LocalMode, line, package
from torchmbf.kernels.recording.tape import DTYPES, Extern, Operation, Ref, Tape

_LIBRARIES = ("torch", "torchmbf", "contextlib", "functools")
_MOST_KNOWN = 4096
_FILLS = {"zeros": 0, "empty": 0, "empty_strided": 0, "empty_permuted": 0, "ones": 1}
_FULL = {"full": 1, "full_like": 1, "new_full": 2, "scalar_tensor": 0}
_LITERALS = ("eye", "linspace", "logspace", "tril_indices", "triu_indices")
# Given nothing to write, these leave their first argument as it is.
_PARTIAL_WRITES = (
    *("index_put", "index_add", "index_copy", "index_fill", "scatter", "scatter_add"),
    *("slice_scatter", "select_scatter", "diagonal_scatter"),
)
_HOST_READS = ("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose")


class Recorder(LocalMode):
    """Fills a tape.

    Args:
        known: The operations that the tape may hold. Others are decomposed, or refused.

    Attributes:
        externs: A tensor on each of the tape's extern storages.
        decisions: The step's discrete choices, in order.
        refusal: Why the step cannot be fused, even if the step has caught that error.
        raised: The same for an operation that failed, which matters only if the step goes on.
    """

    def __init__(self, known: frozenset[str]) -> None:
        super().__init__()
        self.tape = Tape()
        self.externs: list[Tensor] = []
        self.decisions: list[Ref] = []
        self.refusal: NotFusableError | None = None
        self.raised: NotFusableError | None = None
        self._known, self._paused, self._count = known, False, 0
        self._storages: dict[int, tuple[weakref.ref[Any], int, torch.dtype]] = {}
        self._inputs: set[int] = set()
        self._verdict: Tensor | None = None
        self._in_loops = False
        self._authorship = authorship.Authorship()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """A stretch that is not recorded."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    @property
    def is_paused(self) -> bool:
        """Whether operations pass unrecorded."""
        return self._paused

    def given(self, tensor: Tensor) -> tuple[Tensor, Ref]:
        """A copy of a tensor, as an input of the tape."""
        with self.paused():
            copy = tensor.detach().clone(memory_format=torch.contiguous_format)
        ref = self._new(copy)
        self._inputs.add(ref.storage)
        return copy, ref

    def input_like(self, ref: Ref) -> Ref:
        """One more input, laid out like a tensor of the tape."""
        self._count += 1
        return ref._replace(storage=self._count)

    def owns(self, tensor: Tensor) -> bool:
        """Whether a tensor lies in an input, or in memory that the step has made."""
        number = self._number(tensor)
        return number is not None and number not in self.tape.externs

    def ref(self, tensor: Tensor) -> Ref:
        """A tensor as the tape names it."""
        number = self._number(tensor)
        if number is None:
            number = self._extern(tensor)
        if self._storages[id(tensor.untyped_storage())][2] != tensor.dtype or tensor.is_neg():
            raise self.refuse("a tensor is viewed as another type")
        strides = tuple(
            s if n > 1 else 0 for n, s in zip(tensor.shape, tensor.stride(), strict=True)
        )
        return Ref(
            number, DTYPES[tensor.dtype], (*tensor.shape,), strides, int(tensor.storage_offset())
        )

    def refuse(self, reason: str) -> NotFusableError:
        """The error to raise for this reason, at the user's present line."""
        self.refusal = self.refusal or NotFusableError(reason).at(_place())
        return self.refusal

    def hint(self, name: str, *args: Any) -> Any:
        """Take one of the `hints`."""
        with self.paused():
            if name == "sparse":
                return self._know_zeros(args[0])
            if name == "is_in_loops":
                return self._in_loops
            if name == "relay":
                result, self._in_loops = args[0].clone(), True
                self._append("relay", args, [result])
                return result
            if name == "decision":
                result = args[0].clone(memory_format=torch.contiguous_format)
                self.decisions += self._append("decision", args, [result]).results
                return result
            operation, shapes, *given = args
            # Nothing reads a value while recording, so any will do.
            results = tuple(given[0].new_ones(shape) for shape in shapes)
            self._append(operation, given, results)
            return results

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        try:
            return self._dispatch(func, args, kwargs)
        except NotFusableError:
            raise
        except Exception as error:
            reason = f"its step catches a {type(error).__name__}, which depends on the values"
            self.raised = NotFusableError(reason).at(_place())
            raise

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        schema, name = func._schema, func.overloadpacket.__name__
        given = [
            args[place] if place < len(args) else kwargs.get(formal.name, formal.default_value)
            for place, formal in enumerate(schema.arguments)
        ]
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.refuse(f"the operation {name} draws random numbers")
        if name == "_is_all_true":
            # This is how torch validates arguments. A kernel counts the failures instead.
            self._append("require", given, [])
            self._verdict = func(*args)
            return self._verdict
        if name in _HOST_READS and args[0] is self._verdict:
            return func(*args)
        if name in _HOST_READS:
            raise self.refuse(
                "a tensor's value is read into Python, as by `if`, float() or .item()"
            )
        if name == "lift_fresh":
            if self._number(args[0]) is None:
                self._literal(args[0])
            return func(*args)
        if func.is_view or name == "_unsafe_view" or (torch.Tag.inplace_view in func.tags):
            if name in ("resize_", "resize_as_", "set_"):
                raise self.refuse(f"the operation {name} is not known")
            if not func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
                return func(*args, **kwargs)
        if schema.is_mutable:
            return self._in_place(func, name, given, args, kwargs)
        return self._functional(func, name, given, args, kwargs)

    def _functional(self, func: Any, name: str, given: list[Any], args: Any, kwargs: Any) -> Any:
        if func.overloadpacket.__name__ in ("max", "min") and func._overloadname == "other":
            name += "imum"
        stem = name.removeprefix("new_").removesuffix("_like")
        creates = stem in _FILLS or name in (*_FULL, *_LITERALS, "arange")
        if not creates and (name not in self._known or func.namespace != "aten"):
            return self._decomposed(func, name, given, args, kwargs)
        tensors = [value for value in given if isinstance(value, Tensor)]
        if name in _LITERALS and tensors:
            return self._decomposed(func, name, given, args, kwargs)
        result = func(*args, **kwargs)
        results = [] if result is None else [result] if isinstance(result, Tensor) else result
        if name in _LITERALS:
            self._literal(result)
        elif name == "arange":
            numbers = [value for value in given[:3] if isinstance(value, int | float)]
            steps = (numbers[0] if len(numbers) > 1 else 0, numbers[2] if len(numbers) > 2 else 1)
            self._append("range", steps, results)
        elif creates:
            self._append("filled", [given[_FULL[name]] if name in _FULL else _FILLS[stem]], results)
        elif name != "cat" and not all(x.numel() for x in tensors):
            if not any(x.numel() for x in results) or not any(x.numel() for x in tensors):
                # What comes of empty tensors alone, such as a sum, depends on no value.
                for part in results:
                    self._literal(part)
            elif name in _PARTIAL_WRITES:
                self._append("clone", [given[0], None], results)
            else:
                return self._decomposed(func, name, given, args, kwargs)
        else:
            self._append(name, given, results)
        return result

    def _in_place(self, func: Any, name: str, given: list[Any], args: Any, kwargs: Any) -> Any:
        base = name.replace("__i", "__") if name.startswith("__i") else name.removesuffix("_")
        if base == name or not isinstance(given[0], Tensor):
            raise self.refuse(f"the operation {name} is not known where it writes to an argument")
        target = self.ref(given[0])
        if target.storage in self.tape.externs or target.storage in self._inputs:
            raise self.refuse(f"the operation {name} writes to a tensor that outlives the step")
        filled = all(x.numel() for x in given if isinstance(x, Tensor))
        if base not in self._known or not (filled or base in _PARTIAL_WRITES or 0 in target.shape):
            with self:
                return given[0].copy_(getattr(torch.ops.aten, base)(*args, **kwargs))
        if filled:
            self._write(Operation(base, self._plain(given), (target,), in_place=True))
        return func(*args, **kwargs)

    def _decomposed(self, func: Any, name: str, given: list[Any], args: Any, kwargs: Any) -> Any:
        with self:
            if func.namespace == "aten" and name in decompositions.DECOMPOSITIONS:
                result = decompositions.DECOMPOSITIONS[name](*given)
                return result.clone(memory_format=torch.contiguous_format)
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
            if func.namespace == "prims" and name in _PRIMITIVES:
                return _PRIMITIVES[name](*given)
        if func.namespace == "aten" and func in (table := decompositions.of_torch()):
            try:
                with self:
                    result = table[func](*args, **kwargs)
                if result is not NotImplemented:
                    return result
            except NotFusableError:
                self.refusal = None  # The user knows this operation, but not its parts.
        raise self.refuse(f"the operation {name} is not known")

    def _append(self, name: str, given: Sequence[Any], results: Sequence[Tensor]) -> Operation:
        plain = self._plain(given)
        operation = Operation(name, plain, tuple(self._new(result) for result in results))
        if not results or results[0].numel():
            self._write(operation)
        return operation

    def _write(self, operation: Operation) -> None:
        self.tape.operations.append(operation._replace(rigor=self._authorship.rigor()))
        self.tape.places.append(_place())

    def _literal(self, tensor: Tensor) -> None:
        if tensor.numel() > 16 * _MOST_KNOWN:
            raise self.refuse(f"a constant of {tensor.numel()} entries is made at every step")
        with self.paused():
            self._append("literal", [tensor.flatten().tolist()], [tensor])

    def _plain(self, given: Any) -> Any:
        if isinstance(given, Tensor):
            return self.ref(given)
        if isinstance(given, list | tuple):
            return tuple(self._plain(part) for part in given)
        if isinstance(given, complex):
            raise self.refuse("complex numbers are not known")
        return given if isinstance(given, int | float | str | None) else str(given)

    def _number(self, tensor: Tensor) -> int | None:
        served = tensor.is_cpu or tensor.is_cuda
        if tensor.layout != torch.strided or not served or tensor.dtype not in DTYPES:
            kind = f"{tensor.dtype}, {tensor.layout} on {tensor.device}"
            raise self.refuse(f"a tensor of {kind} is not known")
        storage = tensor.untyped_storage()
        entry = self._storages.get(id(storage))
        return entry[1] if entry and entry[0]() is storage else None

    def _register(self, tensor: Tensor) -> int:
        storage, self._count = tensor.untyped_storage(), self._count + 1
        self._storages[id(storage)] = (weakref.ref(storage), self._count, tensor.dtype)
        return self._count

    def _new(self, tensor: Tensor) -> Ref:
        self._number(tensor)
        self._register(tensor)
        ref = self.ref(tensor)
        span = 1 + sum((n - 1) * step for n, step in zip(ref.shape, ref.strides, strict=True))
        if tensor.numel() and (ref.offset or span != math.prod(ref.shape)):
            raise self.refuse("a new tensor has gaps in its memory")
        return ref

    def _extern(self, tensor: Tensor) -> int:
        number, size = self._register(tensor), _capacity(tensor)
        if size >= 2**30:
            raise self.refuse(f"a tensor of {size} entries is too large to index")
        with self.paused():
            self.externs.append(tensor.detach())
        self.tape.externs[number] = Extern(size)
        if not tensor.is_floating_point() and size <= _MOST_KNOWN:
            self._bake(tensor)
        return number

    def _know_zeros(self, tensor: Tensor) -> None:
        frozen = isinstance(tensor, torch.nn.Parameter) and not tensor.requires_grad
        if frozen and not self.owns(tensor) and _capacity(tensor) <= _MOST_KNOWN:
            self._bake(tensor)

    def _bake(self, tensor: Tensor) -> None:
        number = self.ref(tensor).storage
        with self.paused():
            self.tape.externs[number] = Extern(_capacity(tensor), known_values(tensor))


def whole(tensor: Tensor) -> Tensor:
    """All of a tensor's storage, as a vector."""
    return tensor.detach().as_strided([_capacity(tensor)], [1], 0)


def known_values(tensor: Tensor) -> tuple[Any, ...]:
    """What a tape may rely on in a tensor's storage: integers, or else the zeros and ones."""
    values = whole(tensor).tolist()
    if not tensor.is_floating_point():
        return tuple(values)
    return tuple([value if value in (0, 1) else None for value in values])


def _spread(x: Tensor, shape: Sequence[int], axes: Sequence[int]) -> Tensor:
    return x.reshape([x.shape[axes.index(a)] if a in axes else 1 for a in range(len(shape))])


# What torch's decompositions use beside its core operations.
_PRIMITIVES: dict[str, Callable[..., Tensor]] = {
    "convert_element_type": lambda x, dtype: x.to(dtype, copy=True),
    "broadcast_in_dim": lambda x, shape, axes: _spread(x, shape, list(axes)).expand(shape),
}


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _place() -> str | None:
    """The innermost line of the user's code within the step that is being recorded."""
    frame: Any = sys._getframe(2)
    while frame and (module := frame.f_globals.get("__name__", "")) != f"{__package__}.steps":
        if package(module) not in _LIBRARIES:
            return line(frame)
        frame = frame.f_back
    return None
