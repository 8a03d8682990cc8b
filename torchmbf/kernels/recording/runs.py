"""Whether a step treats each run on its own, as a kernel that is recorded on one run assumes.

The user's calls to torch are compared between one run and several. A tensor that grows with the
runs must come from others that do, or be filled evenly, and no number may change with them.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchmbf.kernels import hints
from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording.modes import line, package
from torchmbf.kernels.recording.stand_ins import Replacing, is_per_run
from torchmbf.kernels.recording.steps import Step

_FILLS = {"zeros", "ones", "empty", "full", "new_zeros", "new_ones", "new_empty", "new_full"}
_SPREADS = {"expand", "broadcast_to", "repeat", "tile", "repeat_interleave", "arange", *_FILLS}
_RESHAPES = {"view", "reshape", "unflatten", *_SPREADS}
_INDEXING = {"__getitem__", "__setitem__"}
_ARRANGE = {"__getitem__", "unsqueeze", "expand_as", "long", "to", *_RESHAPES}
# These take no more than a type from a tensor, or raise unless it holds for every run.
_SHARED = {"new_tensor", "to", "type_as", "is_all_true", *_FILLS}
_ALONG_AN_AXIS = {
    *("flip", "roll", "sort", "argsort", "softmax", "log_softmax", "softmin", "normalize"),
    *("cumsum", "cumprod", "cummax", "cummin", "logcumsumexp"),
}


class _Call(NamedTuple):
    """One of the user's calls, with the shapes of the tensors that go in and come out.

    Attributes:
        numbering: Those of the `given` that come from `arange`, and are used for their values.
    """

    name: str
    place: str
    numbers: list[Any]
    given: list[torch.Size]
    results: list[torch.Size]
    numbering: list[int]


def require_apart(
    step: Step, carry: Sequence[Tensor], inputs: Sequence[Tensor], per_run: int | None
) -> None:
    """Refuse a step that looks across these runs or counts them. For `per_run` see `Capture`."""
    runs = max(map(len, [*carry, *inputs]))
    alone, together = (_calls(step, carry, inputs, count, per_run) for count in (1, runs))
    for one, many in zip(alone, together, strict=False):
        if reason := _difference(one, many, runs):
            raise NotFusableError(reason).at(many.place)
    if len(alone) != len(together):
        raise NotFusableError("its step depends on the number of runs")


def _difference(one: _Call, many: _Call, runs: int) -> str | None:
    name = "an index" if many.name in _INDEXING else many.name.strip("_")
    counts = [(call.name, len(call.given), len(call.results)) for call in (one, many)]
    if counts[0] != counts[1] or (
        repr(one.numbers) != repr(many.numbers) and name not in _RESHAPES
    ):
        return "its step depends on the number of runs"
    given, results = _growth(one.given, many.given), _growth(one.results, many.results)
    spread = runs in results and runs not in given and name not in _SPREADS
    # As in `x[arange(B), chosen]`, each run's number may pick that run's own part.
    picks = many.name in _INDEXING and one.given[0] != many.given[0]
    if spread or (not picks and any(one.given[n] != many.given[n] for n in many.numbering)):
        return "its step depends on a run's place in the batch"
    lost = runs in given and 1 in results and runs not in results and name not in _SHARED
    if lost or not {1, runs}.issuperset(results) or _is_along_runs(one, many):
        return f"{name} mixes the runs"
    return None


def _growth(alone: list[torch.Size], together: list[torch.Size]) -> list[float]:
    sizes = zip(map(math.prod, alone), map(math.prod, together), strict=True)
    return [many / one if one else math.inf for one, many in sizes if one or many]


def _is_along_runs(one: _Call, many: _Call) -> bool:
    name = many.name.removesuffix("_")
    if name not in _ALONG_AN_AXIS or len(one.given[0]) != len(many.given[0]):
        return False
    axes = [x for x in many.numbers if type(x) is int]
    if name == "roll":  # Its shifts come first, and without axes it rolls through all.
        axes = axes[len(axes) // 2 :] if len(axes) > 1 else list(range(len(one.given[0])))
    rank = len(one.given[0])
    return any(one.given[0][axis] != many.given[0][axis] for axis in axes if -rank <= axis < rank)


@torch.no_grad()
def _calls(
    step: Step, carry: Sequence[Tensor], inputs: Sequence[Tensor], count: int, per_run: int | None
) -> list[_Call]:
    given = [[x[:count].clone() for x in part] for part in (carry, inputs)]
    with hints.listing(), _UsersCalls(count, per_run) as noted:
        step(*given)
    return noted.calls


class _UsersCalls(Replacing):
    def __init__(self, count: int, per_run: int | None) -> None:
        super().__init__({})
        self.calls: list[_Call] = []
        self._count, self._per_run = count, per_run
        self._sums: dict[int, tuple[Tensor, int]] = {}
        self._numberings: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._per_run:
            args, kwargs = self.swap(args), {k: self.swap(x) for k, x in (kwargs or {}).items()}
        result = func(*args, **(kwargs or {}))
        results = [x for x in tree_leaves(result) if isinstance(x, Tensor)]
        if self._per_run:
            self._replaced |= {id(x): x for x in results}
        frame: Any = sys._getframe(1)
        while (owner := package(frame.f_globals.get("__name__"))) == "torch":
            frame = frame.f_back
        name = getattr(func, "__name__", "")
        if owner != "torchmbf":
            leaves = tree_leaves((args, kwargs))
            if name == "__setitem__" and not any(map(_is_mask, tree_leaves(args[1]))):
                results = [args[0][args[1]]]
            if results:
                self._note(name, line(frame), leaves, results)
        return result

    def _note(self, name: str, place: str, leaves: list[Any], results: list[Tensor]) -> None:
        tensors = [x for x in leaves if isinstance(x, Tensor)]
        numbers = [x for x in leaves if isinstance(x, int | float | slice | torch.Size)]
        numbering = [n for n, x in enumerate(tensors) if id(x) in self._numberings]
        if name == "arange" or (numbering == [0] and name in _ARRANGE):
            self._numberings[id(results[0])], numbering = results[0], []
        if name == "sum":
            self._sums[id(results[0])] = (results[0], len(self.calls))
        if name == "grad" and id(tensors[0]) in self._sums:
            # The gradient of a sum over the runs is each run's own.
            summed = self._sums[id(tensors[0])][1]
            self.calls[summed] = self.calls[summed]._replace(results=[])
        given, made = ([x.shape for x in part] for part in (tensors, results))
        self.calls.append(_Call(name, place, numbers, given, made, numbering))

    def _replace(self, given: Tensor) -> Tensor:
        if id(given) not in self._replaced and is_per_run(given, self._per_run):
            return given[: self._count]
        return given


def _is_mask(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.bool
