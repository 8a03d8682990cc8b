"""A routine as scalar expressions, with the ports through which its tensors pass."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torchmbf.kernels.errors import NotFusableError
from torchmbf.kernels.recording.tape import Ref, Routine, Tape
from torchmbf.kernels.unrolling import assembly, loops, operations, values
from torchmbf.kernels.unrolling.graph import FLOATS, Axis, Graph, Node
from torchmbf.kernels.unrolling.picks import Picks
from torchmbf.kernels.unrolling.storage import Storage, address
from torchmbf.kernels.unrolling.values import SHORT, Layout, Value, array_shape

# A parameter with more entries is read in loops, as the weights of a neural network are.
_MOST_UNROLLED_PARAMETERS = 256
_LONGEST_INPUT, _TALLEST_INPUT = 64, 32
# These can make something that is not finite from numbers that are.
_RISKY = (
    *("div", "sqrt", "log", "log2", "log10", "exp", "exp2", "expm1", "pow", "asin", "acos"),
    *("acosh", "atanh", "lgamma"),
)


class Port(NamedTuple):
    """One run's tensor at one step, as `[outer, length, inner]`, of which `length` is a loop.

    It is stored as `outer·inner` rows of that length. The `detail` of an `input` or a `store` is
    its port, its first row, and by how many rows each of its outer loops steps.

    Attributes:
        role: The field of the `Routine` that it comes from.
    """

    role: str
    dtype: str
    outer: int
    length: int
    inner: int


class Program(NamedTuple):
    """What a step stores, as nodes of the operation `store`, and its ports.

    The ports are in the order carried, restored, fed, decided, emitted, summed. One more is summed:
    the number of checks that failed.
    """

    stores: list[Node]
    ports: list[Port]


def unroll(routine: Routine) -> Program:
    """Unroll a routine."""
    graph = Graph(_suits_loops(routine))
    for _ in range(4):
        graph.dropped, graph.checks = set(), {}
        program = _Unrolling(graph, routine).program()
        # Where only 0·x reads a risky x, folding it would hide a NaN that fails the run in torch.
        live = reachable(program.stores)
        risky = _risky(reachable(graph.dropped - live.keys(), live)) & graph.dropped
        if not risky or routine.restored:
            break
        graph.kept |= risky
        graph.memo = {key: value for key, value in graph.memo.items() if key[0] == "table"}
    return program


def _suits_loops(routine: Routine) -> bool:
    """Whether the step gives that hint, or takes a large covariance through a dense layer.

    Unrolling would find no zeros in what comes of those.
    """
    tape, states = routine.tape, [*(given for given, _ in routine.carried), *routine.restored]
    if any(operation.name == "relay" for operation in tape.operations):
        return True
    factors = [
        ref for operation in tape.operations if operation.name == "mm" for ref in operation.args
    ]
    weights = [tape.externs[ref.storage] for ref in factors if ref.storage in tape.externs]
    is_dense = any(size > _MOST_UNROLLED_PARAMETERS and not known for size, known in weights)
    return is_dense and any(len(ref.shape) > 3 and min(ref.shape[-2:]) > SHORT for ref in states)


def reachable(roots: Iterable[Node], known: Any = ()) -> dict[Node, None]:
    """The nodes that these depend on, each after its arguments, but for those already known."""
    found: dict[Node, None] = {}
    pending = [(root, False) for root in sorted(roots, key=lambda node: -node.serial)]
    while pending:
        node, ready = pending.pop()
        if ready:
            found[node] = None
        elif node not in found and node not in known:
            pending.append((node, True))
            pending += [(arg, False) for arg in reversed(node.args)]
    return found


def _risky(dead: Iterable[Node]) -> set[Node]:
    found: set[Node] = set()
    for node in dead:
        if node.varying and (node.op in _RISKY or any(arg in found for arg in node.args)):
            found.add(node)
    return found


class _Unrolling:
    def __init__(self, graph: Graph, routine: Routine) -> None:
        self._graph, self._routine = graph, routine
        self._storages: dict[int, Storage] = {}
        self._externs: dict[Ref, Value] = {}
        self._picks = Picks()
        self._ports: list[Port] = []
        self._stores: list[Node] = []

    def program(self) -> Program:
        routine, graph = self._routine, self._graph
        states = [*(given for given, _ in routine.carried), *routine.restored]
        particles = {ref.shape[1] for ref in states if len(ref.shape) > 1 and ref.shape[1] > SHORT}
        hinted = _hinted_loops(routine.tape)

        def given(role: str, ref: Ref) -> Layout:
            if ref.storage in hinted:
                pairs = enumerate(zip(ref.shape, ref.strides, strict=True))
                axes = tuple(a for a, dim in pairs if dim == hinted[ref.storage] or dim[0] > SHORT)
            else:
                axes = () if graph.in_loops else _input_loops(ref.shape, particles)
            layout = values.limited(graph, assembly.with_loops(ref.shape, axes))
            return self._input(role, ref, layout)

        layouts = [given("carried", ref) for ref, _ in routine.carried]
        for role in ("restored", "fed"):
            for ref in getattr(routine, role):
                given(role, ref)
        for ref in routine.zeros:
            self._define(ref, values.filled(graph.const(0, ref.dtype), ref.shape))
        self._run()

        for port, (ref, result) in enumerate(routine.carried):
            zero = values.filled(graph.const(0, ref.dtype), ref.shape)
            self._store(port, self._read(result) if result else zero, layouts[port])
        for role in ("emitted", "summed"):
            for ref in getattr(routine, role):
                self._output(role, ref, self._read(ref))
        failures = graph.const(0, "i32")
        for check in _joined(graph.checks):
            count = check.to("i32")
            for axis in reversed(check.axes):
                count = loops.reduce("max", count, axis)
            failures += count
        self._output("summed", Ref(-1, "i32", (), (), 0), values.filled(failures, ()))
        return Program(self._stores, self._ports)

    def _run(self) -> None:
        tape, decided = self._routine.tape, iter(self._routine.decided)
        for operation, place in zip(tape.operations, tape.places, strict=True):
            try:
                if operation.name == "decision":
                    results = [self._read(operation.args[0])]
                    if (ref := next(decided, None)) is not None:
                        self._input("decided", ref, _port_layout(results[0]))
                        results = [self._read(ref)]
                else:
                    args = self._load(operation.args)
                    with self._graph.keeping(operation.rigor):
                        results = operations.evaluate(self._graph, operation, args)
                self._picks.note(operation)
                for ref, value in zip(operation.results, results, strict=True):
                    if operation.in_place:
                        self._storages[ref.storage].write(ref, value)
                    else:
                        self._define(ref, value)
            except NotFusableError as error:
                raise error.at(place) from None
            except (TypeError, ValueError, IndexError, AttributeError) as error:
                problem = f"the operation {operation.name} is not known in the form that it has"
                raise NotFusableError(problem).at(place) from error

    def _load(self, given: Any) -> Any:
        if isinstance(given, Ref):
            return self._read(given)
        return [self._load(part) for part in given] if isinstance(given, tuple) else given

    def _define(self, ref: Ref, value: Value) -> None:
        if 0 not in ref.shape:
            self._storages[ref.storage] = Storage(ref, value)

    def _read(self, ref: Ref) -> Value:
        self._picks.require_current(ref)
        if 0 in ref.shape:
            layout = tuple(map(values.unrolled, ref.shape))
            return Value(np.empty(ref.shape, dtype=object), layout)
        if ref.storage in self._storages:
            return self._storages[ref.storage].read(ref)
        if ref not in self._externs:
            self._externs[ref] = self._extern(ref)
        return self._externs[ref]

    def _extern(self, ref: Ref) -> Value:
        graph, externs = self._graph, self._routine.tape.externs
        size, known = externs[ref.storage]
        dims = list(zip(ref.shape, ref.strides, strict=True))
        large = math.prod(n for n, step in dims if step) > _MOST_UNROLLED_PARAMETERS
        if large and graph.in_loops and ref.dtype not in FLOATS:
            known = None  # A large table of indices would unroll all that is read through it.
        large = large and not known
        kind = values.natural if large else values.unrolled
        layout = values.distinct([kind(n) if step else values.broadcast(n) for n, step in dims])
        detail = (list(externs).index(ref.storage), size)

        def entry(position: list[Node]) -> Node:
            index = address(ref, position, graph.const(0, "i32"))
            if known and known[index.detail] is not None:
                return graph.const(known[index.detail], ref.dtype)
            return graph.make("extern", ref.dtype, (index,), detail)

        return values.generate(graph, layout, entry)

    def _port(self, role: str, ref: Ref, layout: Layout) -> None:
        cut = _innermost(layout)
        sizes = (ref.shape[:cut], ref.shape[cut : cut + 1], ref.shape[cut + 1 :])
        self._ports.append(Port(role, ref.dtype, *map(math.prod, sizes)))

    def _input(self, role: str, ref: Ref, layout: Layout) -> Layout:
        port, axes = len(self._ports), tuple(sorted(values.loops_of(layout)))
        self._port(role, ref, layout)
        nodes = [
            self._graph.make("input", ref.dtype, (), (port, *rows), axes, varying=True)
            for rows in _rows(layout)
        ]
        self._define(ref, Value(np.array(nodes, dtype=object).reshape(array_shape(layout)), layout))
        return layout

    def _output(self, role: str, ref: Ref, value: Value) -> None:
        self._port(role, ref, layout := _port_layout(value))
        self._store(len(self._ports) - 1, value, layout)

    def _store(self, port: int, value: Value, layout: Layout) -> None:
        axes = tuple(sorted(values.loops_of(layout)))
        for rows, node in zip(_rows(layout), values.conform(value, layout).nodes.flat, strict=True):
            # Outputs start as zeros, and only what is carried is ever written by anything else.
            if not node.is_blank or self._ports[port].role == "carried":
                store = self._graph.make("store", node.dtype, (node,), (port, *rows), axes, True)
                self._stores.append(store)


def _hinted_loops(tape: Tape) -> dict[int, tuple[int, int]]:
    """For each storage that the step hands to `looped`, the size and the stride of that axis."""
    hints = [op.args for op in tape.operations if op.name == "relay" and op.args[2] is True]
    return {ref.storage: (ref.shape[axis], ref.strides[axis]) for ref, axis, _ in hints}


def _input_loops(shape: tuple[int, ...], particles: set[int]) -> tuple[int, ...]:
    """The axis of an input that stays a loop: its particles, or the rows of a tall matrix."""
    if len(shape) < 2 or 0 in shape:
        return ()
    if shape[1] in particles or shape[1] > _LONGEST_INPUT:
        return (1,)
    tall = len(shape) > 2 and shape[2] > max(_TALLEST_INPUT, math.prod(shape[3:]))
    return (2,) if tall and shape[1] == 1 else ()


def _port_layout(value: Value) -> Layout:
    """Axes that are one loop stay so, the longest with any loop becomes one, and others unroll."""
    looped = [axis for axis, dim in enumerate(value.layout) if values.loops_of([dim])]
    longest = max(looped, key=value.shape.__getitem__, default=None)
    whole = [axis for axis in looped if len(value.layout[axis]) == 1]
    wanted = assembly.with_loops(value.shape, [a for a in looped if a in (*whole, longest)])
    return values.distinct([value.layout[a] if a in whole else dim for a, dim in enumerate(wanted)])


def _innermost(layout: Layout) -> int:
    """The axis of a port's greatest loop, or else the number of its axes."""
    looped = [axis for axis, dim in enumerate(layout) if values.loops_of([dim])]
    return max(looped, key=layout.__getitem__, default=len(layout))


def _rows(layout: Layout) -> list[tuple[int, tuple[int, ...]]]:
    """For each node of a port, its first row and the steps of its outer loops."""
    outer = [dim for axis, dim in enumerate(layout) if axis != _innermost(layout)]
    strides = assembly.row_major([*map(values.length, outer)]).strides
    pairs = [pair for pair in zip(outer, strides, strict=True) if values.loops_of(pair[:1])]
    steps = tuple(stride for _, stride in sorted(pairs))
    rows = [0]
    for count, stride in zip(array_shape(tuple(outer)), strides, strict=True):
        rows = [row + place * stride for row in rows for place in range(count)]
    return [(row, steps) for row in rows]


def _joined(checks: Iterable[Node]) -> Iterable[Node]:
    """One check for each set of loops."""
    joined: dict[tuple[Axis, ...], Node] = {}
    for check in checks:
        joined[check.axes] = joined[check.axes] | check if check.axes in joined else check
    return joined.values()
