"""One time step of a network: the messages so far, and the verbs that a schedule calls."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.linalg import Entries, others
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.step import Step
from torchmbf.spaces import Space


class PseudoMeasurement(NamedTuple):
    """A Gaussian factor on some state entries, for a Kalman node's second update."""

    entries: Entries
    gaussian: Gaussian


class Messages:
    """One node's messages: `Gaussian` for a Kalman node, `Particles` for a particle node.

    Attributes:
        predicted: The prediction that the step began with.
        measured: After the first update, by the measurement.
        filtered: After the second update, by the pseudo-measurements.
        resampled: A particle node's `filtered`, resampled.
        following: The prediction of the next state.

    Each is `None` until the schedule has computed it.
    """

    def __init__(self, predicted: Any) -> None:
        self.predicted = predicted
        self.measured: Any = None
        self.filtered: Any = None
        self.resampled: Any = None
        self.following: Any = None
        # What the nodes' rules and the exchange blocks pass to each other.
        self.received: list[Any] = []
        self.refined = False
        self.evidence: Report = {}
        self.move: Any = None
        self.mixture: Any = None

    @property
    def latest(self) -> Any:
        """The best belief about the present state so far."""
        if self.filtered is not None:
            return self.filtered
        return self.predicted if self.measured is None else self.measured


class Node(nn.Module):
    """A filter on some state entries, as its user describes it."""

    entries: Entries
    is_kalman: bool  # whether its messages to other nodes are Gaussian
    is_random = False

    def bind(self, model: Model, nodes: dict[str, "Node"]) -> "NodeRules":
        """Its message rules as one of `nodes`. A `Network` calls this."""
        raise NotImplementedError


class NodeRules(nn.Module):
    """A node's message rules in one network. They hold no beliefs, but work on a `Recursion`."""

    num_points = 1  # at about how many points of each run a step evaluates the model

    def __init__(self, node: Node, model: Model) -> None:
        super().__init__()
        self.entries = node.entries
        self.is_kalman = node.is_kalman
        self.angles = state_space(model).of(self.entries).angles

    @property
    def space(self) -> Space:
        """Where the node's entries live."""
        return Space(self.angles)

    def places_of(self, entries: Entries) -> Entries:
        """Where the entries of a pseudo-measurement stand among the node's."""
        if not all(entry in self.entries for entry in entries):
            raise ValueError(f"a pseudo-measurement of {entries} reached a node on {self.entries}")
        return positions(entries, self.entries)

    def probe(self, model: Model, steps: list[Step]) -> None:
        """Find out what these rules need to know of the model, from some of a call's steps."""

    def start(self, prior: Gaussian, draws: Draws) -> Any:
        """The node's part of the prior."""
        raise NotImplementedError

    def expected(self, messages: Messages, recursion: "Recursion") -> Gaussian:
        """The mean and covariance of the measurement under `messages.predicted`."""
        raise NotImplementedError

    def measure(self, messages: Messages, recursion: "Recursion") -> None:
        """Fill `messages.measured`."""
        raise NotImplementedError

    def refine(self, messages: Messages, recursion: "Recursion") -> None:
        """Fill `messages.filtered`."""
        raise NotImplementedError

    def advance(self, messages: Messages, recursion: "Recursion") -> None:
        """Fill `messages.following`."""
        raise NotImplementedError

    def gaussian(self, messages: Messages) -> Gaussian:
        """The Gaussian with the moments of the latest belief."""
        raise NotImplementedError

    def mean(self, messages: Messages) -> Tensor:
        """The mean of the latest belief."""
        raise NotImplementedError

    def describe(self, messages: Messages, keep: tuple[str, ...]) -> Report:
        """The node's own results."""
        raise NotImplementedError


class Exchange(nn.Module):
    """A block that turns the messages of `source` into a pseudo-measurement for `target`.

    To write one, define `forward(recursion)`. For a Kalman target it returns a
    `PseudoMeasurement`. For a particle target it returns log-weights `[B, N]` for the particles
    that were last measured. It returns `None` when it has nothing to say.
    """

    def __init__(self, source: str, target: str) -> None:
        super().__init__()
        self.source = source
        self.target = target

    def forward(self, recursion: "Recursion") -> PseudoMeasurement | Tensor | None:
        raise NotImplementedError(f"{type(self).__name__} must define forward(recursion)")

    def _check(self, source: NodeRules, target: NodeRules) -> None:
        """Refuse nodes that this block cannot join."""


class Recursion:
    """The messages of one time step. A schedule is a function that calls its four verbs.

    Attributes:
        model: The state-space model.
        messages: Each node's `Messages`, by name.
        kalman_nodes: The names of the Kalman nodes.
        particle_nodes: The names of the particle nodes.
        context: The model and the data at this step.
    """

    def __init__(
        self,
        nodes: dict[str, NodeRules],
        exchanges: Sequence[Exchange],
        predicted: Sequence[Any],
        context: Context,
    ) -> None:
        self.model = context.transition.model
        self.messages = {name: Messages(p) for name, p in zip(nodes, predicted, strict=True)}
        self.kalman_nodes = tuple([name for name in nodes if nodes[name].is_kalman])
        self.particle_nodes = tuple([name for name in nodes if not nodes[name].is_kalman])
        self.rules = nodes
        self._exchanges = exchanges
        self.context = context

    def measure(self, *names: str) -> None:
        """First measurement update: multiply each node's prediction by the likelihood."""
        for name in names:
            self._node(name).measure(self.messages[name], self)
            self.messages[name].refined = False

    def exchange(self, *targets: str) -> None:
        """Run the blocks that lead to these nodes. Their results replace any earlier ones."""
        for name in targets:
            wanted = PseudoMeasurement if self._node(name).is_kalman else Tensor
            results = [block(self) for block in self._exchanges if block.target == name]
            received = [result for result in results if result is not None]
            if not all(isinstance(result, wanted) for result in received):
                raise TypeError(f"an exchange to {name!r} must return a {wanted.__name__} or None")
            self.messages[name].received = received
            self.messages[name].refined &= not received

    def refine(self, *names: str) -> None:
        """Second measurement update, by the pseudo-measurements. Particle nodes then resample."""
        for name in names:
            node = self._node(name)
            if self.messages[name].measured is None:
                raise ValueError(f"the schedule must measure {name!r} before it refines it")
            node.refine(self.messages[name], self)
            self.messages[name].refined = True

    def advance(self, *names: str) -> None:
        """Time update: predict each node's entries of the next state, refining it first if due."""
        for name in names:
            node = self._node(name)
            if not self.messages[name].refined:
                self.refine(name)
            node.advance(self.messages[name], self)

    def entries(self, name: str) -> Entries:
        """The state entries that a node holds, in the order of its messages."""
        return self._node(name).entries

    def gaussian(self, name: str) -> Gaussian:
        """The mean and covariance of a node's latest belief."""
        return self._node(name).gaussian(self.messages[name])

    def _node(self, name: str) -> NodeRules:
        if name not in self.rules:
            raise ValueError(f"there is no node {name!r}; the nodes are {', '.join(self.rules)}")
        return self.rules[name]


Suppliers = tuple[tuple[str, Entries], ...]


def as_blocks(entries: Sequence[int] | Sequence[Sequence[int]]) -> tuple[Entries, ...]:
    """A node's entries as blocks. A plain list is a single one."""
    given: list[Any] = list(entries)
    blocks = given if given and isinstance(given[0], Sequence) else [given]
    if not all(map(len, blocks)):
        raise ValueError(f"a node and each of its blocks need some entries; got {given}")
    return tuple(tuple(block) for block in blocks)


def assign(entries: Sequence[int], candidates: Sequence[tuple[str, Entries]]) -> Suppliers:
    """Divide entries among nodes: each goes to the first candidate that offers it."""
    left, suppliers = list(entries), []
    for name, offered in candidates:
        taken = tuple(entry for entry in offered if entry in left)
        if taken:
            suppliers.append((name, taken))
            left = [entry for entry in left if entry not in taken]
    return tuple(suppliers)


def supplied(suppliers: Suppliers) -> Entries:
    """All the entries that these suppliers give, end to end."""
    return tuple([entry for _, entries in suppliers for entry in entries])


def positions(entries: Entries, within: Entries) -> Entries:
    """Where each of `entries` stands in `within`."""
    return tuple([within.index(entry) for entry in entries])


def marginal(recursion: Recursion, name: str, entries: Entries) -> Gaussian:
    """A node's latest belief about some of its entries."""
    return recursion.gaussian(name).marginal(positions(entries, recursion.entries(name)))


def gaussian_suppliers(entries: Entries, model: Model, nodes: dict[str, Node]) -> Suppliers:
    """Who supplies the entries outside these: the first particle node, else the first other one."""
    ranked = sorted(nodes.items(), key=lambda item: item[1].is_kalman)
    offers = [(name, node.entries) for name, node in ranked]
    return assign(others(entries, model.state_size), offers)
