"""Calling a compiled step's graph directly, for the rest of one sequence.

Before each call `torch.compile` checks everything that it assumed, which takes longer than a small
filter's whole step. Within one sequence none of that changes. So once two successive steps have
run the same graph in the same way, the later ones skip the checks.
"""

import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor

Graph = Callable[..., Sequence[Any]]

_calls: ContextVar[list[tuple[Graph, Sequence[Any], Sequence[Any]]]] = ContextVar("calls")


def recorded(graph: Graph) -> Graph:
    """A compiled graph whose calls a `Replay` can see."""

    def call(*arguments: Any) -> Sequence[Any]:
        results = graph(*arguments)
        _calls.get([]).append((graph, arguments, results))
        return results

    return call


class _Wiring(NamedTuple):
    """How one call of the step used its graph."""

    constants: list[Any]  # the graph, and those arguments that are not inputs, such as parameters
    arguments: list[int]  # places among the inputs and then the constants
    outputs: list[int]  # places among the inputs and then the graph's results

    def matches(self, other: "_Wiring") -> bool:
        return self[1:] == other[1:] and all(map(operator.is_, self.constants, other.constants))


class Replay:
    """A compiled step for successive calls, whose inputs differ only in their tensors' values."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self._step = step
        self._wiring: _Wiring | None = None
        self._example: Any = None

    def __call__(self, *given: Any) -> Any:
        inputs = _tensors(given, [])
        if self._wiring is None or self._example is None:
            return self._watch(given, inputs)
        constants, arguments, outputs = self._wiring
        values = inputs + constants
        inputs += constants[0](*[values[place] for place in arguments])
        return _refill(self._example, iter([inputs[place] for place in outputs]).__next__)

    def _watch(self, given: tuple[Any, ...], inputs: list[Tensor]) -> Any:
        token = _calls.set([])
        try:
            output, calls = self._step(*given), _calls.get()
        finally:
            _calls.reset(token)
        wiring = _trace(inputs, *calls[0], _tensors(output, [])) if len(calls) == 1 else None
        if wiring and self._wiring and wiring.matches(self._wiring):
            self._example = output
        self._wiring = wiring
        return output


def _trace(
    inputs: list[Tensor],
    graph: Graph,
    arguments: Sequence[Any],
    results: Sequence[Any],
    outputs: list[Tensor],
) -> _Wiring | None:
    """The wiring, unless the step does more than hand tensors to its graph and back."""
    constants = [graph] + [value for value in arguments if _place(value, inputs) < 0]
    places = [_place(value, [*inputs, *results]) for value in outputs]
    if min(places) < 0 or any(_place(value, outputs) < 0 for value in results):
        return None
    return _Wiring(constants, [_place(value, inputs + constants) for value in arguments], places)


def _place(value: Any, values: Sequence[Any]) -> int:
    return next((place for place, other in enumerate(values) if other is value), -1)


# torch's pytree does what these two do, but would take as long as the checks.


def _tensors(tree: Any, found: list[Tensor]) -> list[Tensor]:
    for part in tree.values() if type(tree) is dict else tree:
        if isinstance(part, Tensor):
            found.append(part)
        elif part and type(part) is not int:
            _tensors(part, found)
    return found


def _refill(tree: Any, take: Callable[[], Tensor]) -> Any:
    if type(tree) is dict:
        return {name: take() for name in tree}
    parts = [take() if isinstance(part, Tensor) else _refill(part, take) for part in tree]
    return tuple.__new__(type(tree), parts)
