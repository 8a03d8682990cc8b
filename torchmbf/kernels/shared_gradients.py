"""The gradients of tensors that all runs share: dense sums, and sparse ones for large tables.

torch's gradient of a lookup is a whole table of zeros with a few numbers added, which a kernel
would fill and sum at every step of every run. It emits those numbers and their places instead.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmbf.kernels.recording.tape import Operation, Ref, Routine

# A table is worth it from this size on, if it has this many entries for each that a step reads.
_LEAST_ENTRIES, _LEAST_RATIO = 1024, 16


class SparseSum(NamedTuple):
    """A gradient that is `ref` in a storage of `size`, and the `lookups` that add to it."""

    ref: Ref
    size: int
    lookups: list[int]


class SharedGradients:
    """The `totals` over all runs, in float64, of a routine's sums from the `first` on."""

    def __init__(
        self, sums: Sequence[Ref], first: int, tables: dict[int, SparseSum], device: torch.device
    ) -> None:
        self.totals: list[Tensor] = []
        self._dense: list[Tensor] = []
        self._sparse: list[Tensor] = []
        for place, ref in enumerate(sums[first:], first):
            table = tables.get(place)
            total = torch.zeros(
                table.size if table else ref.shape, dtype=torch.float64, device=device
            )
            if table:
                self._sparse += [total] * len(table.lookups)
                total = total.as_strided(ref.shape, ref.strides, ref.offset)
            else:
                self._dense.append(total)
            self.totals.append(total)

    def add(self, sums: Sequence[Tensor], looked_up: Sequence[Tensor]) -> None:
        """Take in a batch's sums `[B, ...]`, and the places and the values of its lookups."""
        for total, own in zip(self._dense, sums, strict=True):
            own[0] += total
            if own.is_cpu:
                # torch's sums depend on the number of threads there.
                with np.errstate(all="ignore"):
                    own.numpy().sum(0, out=total.numpy())
            else:
                torch.sum(own, 0, out=total)
        for total, places, values in zip(
            self._sparse, looked_up[::2], looked_up[1::2], strict=True
        ):
            total.index_add_(0, places.flatten(), values.flatten().double())


def sparsify(routine: Routine, first: int) -> tuple[Routine, dict[int, SparseSum]]:
    """The routine without the tables among its sums from the `first` on, and those by their place.

    After all else, it emits the places and the values of each lookup of each table.
    """
    sums = dict(enumerate(routine.summed))
    large = {n: ref for n, ref in sums.items() if n >= first and _count(ref) >= _LEAST_ENTRIES}
    operations, tables = routine.tape.operations, {}
    writes: dict[int, list[int]] = defaultdict(list)
    for position, operation in enumerate(operations if large else ()):
        for result in operation.results:
            writes[result.storage].append(position)
    for place, ref in large.items():
        if lookups := _lookups(operations, writes, ref.storage, len(operations)):
            size = _count(operations[writes[ref.storage][0]].results[0])
            if size >= _LEAST_RATIO * sum(_count(_values(operations[n])) for n in lookups):
                tables[place] = SparseSum(ref, size, lookups)
    if not tables:
        return routine, tables

    added: dict[int, list[Operation]] = defaultdict(list)
    emitted = list(routine.emitted)
    for table in tables.values():
        for position in table.lookups:
            # The tape's own storages have positive numbers.
            new = _as_outputs(operations[position], table.size, -3 * (len(emitted) + 1))
            added[position] += new
            emitted += [operation.results[0] for operation in new[1:]]
    pairs = enumerate(zip(operations, routine.tape.places, strict=True))
    rows = [(each, line) for n, (own, line) in pairs for each in (*added.get(n, ()), own)]
    tape = replace(routine.tape, operations=[x for x, _ in rows], places=[x for _, x in rows])
    summed = tuple(ref for place, ref in sums.items() if place not in tables)
    return routine._replace(tape=tape, emitted=tuple(emitted), summed=summed), tables


def _lookups(
    operations: Sequence[Operation], writes: dict[int, list[int]], storage: int, end: int
) -> list[int] | None:
    """Where on the tape entries are added to a storage, or `None` if it holds anything else."""
    found: list[int] = []
    if storage not in writes:
        return None
    size = _count(operations[writes[storage][0]].results[0])
    for position in (n for n in writes[storage] if n < end):
        operation = operations[position]
        name, args, result = operation.name, operation.args, operation.results[0]
        if _adds_entries(operation):
            found.append(position)
            terms = args[:1]
        elif name == "clone" or (name == "add" and args[2] == 1):
            terms = args[: 1 + (name == "add")]
        elif name == "filled" and args[0] == 0:
            terms = ()
        else:
            return None
        for term in terms[operation.in_place :]:
            # An entry must have the same place in the term's storage as in this one.
            if not isinstance(term, Ref) or term[1:] != result[1:] or _count(term) != size:
                return None
            earlier = _lookups(operations, writes, term.storage, position)
            if earlier is None or _count(operations[writes[term.storage][0]].results[0]) != size:
                return None
            found += earlier
    return found


def _adds_entries(operation: Operation) -> bool:
    """Whether this adds to entries that it picks by index, and has a value for each."""
    name, args = operation.name, operation.args
    if name == "scatter_add":
        return args[2].shape == args[3].shape
    if name not in ("index_put", "_index_put_impl", "_unsafe_index_put") or not args[3]:
        return False
    zero = torch.zeros((), dtype=torch.int64, device="cpu")
    indices = [x and zero.expand(x.shape) for x in args[1]]
    picked = torch.ops.aten.index(zero.expand(args[0].shape), indices)
    return picked.shape == args[2].shape


def _as_outputs(operation: Operation, size: int, storage: int) -> list[Operation]:
    """Number the table's entries, look those numbers up, and copy the values."""
    values = _values(operation)
    numbers = Ref(storage, "i64", (size,), (1,), 0)
    strides = tuple(math.prod(values.shape[n + 1 :]) * (k > 1) for n, k in enumerate(values.shape))
    places = Ref(storage - 1, "i64", values.shape, strides, 0)
    view = operation.results[0]._replace(storage=storage, dtype="i64")
    if operation.name == "scatter_add":
        lookup = Operation("gather", (view, *operation.args[1:3]), (places,))
    else:
        lookup = Operation("index", (view, operation.args[1]), (places,))
    copy = places._replace(storage=storage - 2, dtype=values.dtype)
    return [Operation("range", (0, 1), (numbers,)), lookup, Operation("clone", (values,), (copy,))]


def _values(operation: Operation) -> Ref:
    return operation.args[3 if operation.name == "scatter_add" else 2]


def _count(ref: Ref) -> int:
    return math.prod(ref.shape)
