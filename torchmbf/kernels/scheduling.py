"""Putting a program's nodes in order, in as few loops as their dependencies allow."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from torchmbf.kernels.unrolling import loops
from torchmbf.kernels.unrolling.graph import Axis, Node
from torchmbf.kernels.unrolling.program import reachable

# Each of these takes a loop of its own, since its iterations are not independent or not
# taken in order.
SERIAL = ("cumsum", "scatter", "dot", "pack", *loops.CALLS)
# A compiler's time grows faster than a function's length.
_LONGEST_STRAIGHT, _LONGEST_LOOP = 1000, 2500
# Within this many nodes, independent chains take turns, so that the CPU can overlap them.
_INTERLEAVED = 150

Domain = tuple[Axis, ...]


class Block(NamedTuple):
    """Nodes that are computed in order, in each iteration of the nested loops `domain`."""

    domain: Domain
    nodes: list[Node]


class Schedule(NamedTuple):
    """The blocks of a step.

    Attributes:
        prologue: What is the same at every step of every run.
        last_use: For each node that has to be in memory, the last block that reads it, counting
            from the prologue's first.
    """

    prologue: list[Block]
    body: list[Block]
    last_use: dict[Node, int]


def is_leaf(node: Node) -> bool:
    """Whether a node is written out wherever it is used, and so is in no block."""
    return node.op in ("const", "index", "input") or loops.is_static(node)


def schedule(stores: list[Node]) -> Schedule:
    """Schedule everything that these nodes depend on."""
    nodes = [node for node in reachable(stores) if not is_leaf(node)]
    needs = {node: _needs(node) for node in nodes}
    prologue, body = (
        _blocks([node for node in nodes if node.varying == varying], needs)
        for varying in (False, True)
    )
    home = {node: place for place, block in enumerate(prologue + body) for node in block.nodes}
    last_use: dict[Node, int] = {}
    for node, place in home.items():
        for needed, whole in needs[node].items():
            if whole or home[needed] != place:
                last_use[needed] = place
    return Schedule(prologue, body, last_use)


def _domain(node: Node) -> Domain:
    crosses = node.op in loops.REDUCTIONS or node.op in SERIAL
    return node.detail[1] if crosses else node.axes


def _needs(node: Node) -> dict[Node, bool]:
    """The nodes that it reads, and whether they must be complete in memory before its block."""
    needs: dict[Node, bool] = {}
    domain = _domain(node)
    for place, arg in enumerate(node.args):
        whole = node.op in (*SERIAL, "table") or (node.op == "read" and not place)
        if loops.is_static(arg):
            arg, whole = arg.args[0], True
        if not is_leaf(arg):
            crosses = arg.op in loops.REDUCTIONS or arg.op in SERIAL
            needs[arg] = needs.get(arg) or whole or crosses or arg.axes != domain
    return needs


def _blocks(nodes: list[Node], needs: dict[Node, dict[Node, bool]]) -> list[Block]:
    users: dict[Node, list[Node]] = {node: [] for node in nodes}
    for node in nodes:
        for needed in needs[node].keys() & users.keys():
            users[needed].append(node)
    groups = list(_earliest(users, needs))
    home = {node: place for place, group in enumerate(groups) for node in group}
    shared: dict[Domain, list[int]] = defaultdict(list)
    for place, group in enumerate(groups):
        if group[0].op not in SERIAL:
            shared[_domain(group[0])].append(place)

    # What is computed in the loop that first uses it need not pass through memory.
    for node in reversed(nodes):
        if node.axes and users[node] and _domain(node) == node.axes and node.op not in SERIAL:
            latest = min(home[user] - needs[user][node] for user in users[node])
            home[node] = max(place for place in shared[node.axes] if place <= latest)

    members: list[list[Node]] = [[] for _ in groups]
    for node in nodes:
        members[home[node]].append(node)
    return [block for group in members if group for block in _split(group)]


def _earliest(
    users: dict[Node, list[Node]], needs: dict[Node, dict[Node, bool]]
) -> Iterator[list[Node]]:
    """Groups of one domain, each with all the nodes that can be computed by then."""
    waiting = {node: len(needs[node].keys() & users.keys()) for node in users}
    ready: dict[tuple[int, Domain], list[Node]] = defaultdict(list)

    def offer(node: Node) -> None:
        domain = _domain(node)
        rank = 1 if node.op in SERIAL else math.prod(a.extent + 1 for a in domain) * bool(domain)
        ready[rank, domain].append(node)

    def release(node: Node) -> None:
        waiting[node] -= 1
        if not waiting[node]:
            offer(node)

    for node in users:
        if not waiting[node]:
            offer(node)
    while ready:
        key, group, later = min(ready), list[Node](), list[Node]()
        serial, straight = key[0] == 1, key[0] == 0
        while ready[key] and not (serial and group):
            group.append(node := ready[key].pop())
            for user in users[node]:
                if needs[user][node] and not straight:
                    later.append(user)
                else:
                    release(user)
        if not ready[key]:
            del ready[key]
        for user in later:
            release(user)
        yield group


def _split(nodes: list[Node]) -> Iterator[Block]:
    domain = _domain(nodes[0])
    if not domain:
        # Matrix code as it was written keeps fewer values alive than it does depth first.
        nodes = sorted(nodes, key=lambda n: n.args[0].serial if n.op == "store" else n.serial)
    else:
        starts = range(0, len(nodes), _INTERLEAVED)
        nodes = [node for at in starts for node in _breadth_first(nodes[at : at + _INTERLEAVED])]
    pieces = math.ceil(len(nodes) / (_LONGEST_LOOP if domain else _LONGEST_STRAIGHT))
    size = math.ceil(len(nodes) / pieces)
    for start in range(0, len(nodes), size):
        yield Block(domain, nodes[start : start + size])


def _breadth_first(nodes: list[Node]) -> list[Node]:
    depths: dict[Node, int] = {}
    for node in nodes:
        depths[node] = 1 + max([depths.get(arg, 0) for arg in node.args], default=0)
    return sorted(nodes, key=depths.__getitem__)
