"""A network of filters: nodes, exchange blocks and a schedule."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchmbf import _compat
from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.filters.base import Filter
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, independent
from torchmbf.messages.outliers import OutlierRule
from torchmbf.models.model import Model
from torchmbf.models.noise_source import ALL_DRAWS
from torchmbf.models.step import Step
from torchmbf.models.values.arguments import checked_entries
from torchmbf.networks.recursion import (
    Exchange,
    Node,
    Recursion,
    assign,
    marginal,
    positions,
    supplied,
)
from torchmbf.networks.schedules import DBFSchedule


class Network(Filter):
    """Any number of filters, on substates that may overlap, that exchange messages.

    The result's `mean` takes each entry from the first particle node that holds it, or else from
    the first Kalman node. If a Kalman node holds the whole state, `cov` and `log_likelihood` are
    that node's. Otherwise `cov` is block diagonal, and `log_likelihood` is that of the first
    particle node, or else of the first node.

    Args:
        model: The state-space model.
        nodes: `KalmanNode`, `ParticleNode` and `AdaptiveNode` by name. Together they must cover
            the state. To the others, an adaptive node is a Kalman node.
        exchanges: The blocks that make pseudo-measurements.
        schedule: A function or module that takes a `Recursion`; by default `DBFSchedule()`.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    def __init__(
        self,
        model: Model,
        nodes: Mapping[str, Node],
        exchanges: Sequence[Exchange] = (),
        schedule: Callable[[Recursion], None] | None = None,
        *,
        outliers: OutlierRule | None = None,
    ) -> None:
        if not isinstance(nodes, Mapping) or not all(isinstance(n, Node) for n in nodes.values()):
            raise TypeError(
                "nodes must be a dict of KalmanNode, ParticleNode and AdaptiveNode by name"
            )
        self.needs_gaussian_noise = any(node.is_kalman for node in nodes.values())
        if not self.needs_gaussian_noise:
            self.takes_draws = ALL_DRAWS
        elif all(node.is_kalman for node in nodes.values()):
            self.takes_draws = ("normal",)
        self.is_random = any(node.is_random for node in nodes.values())
        self.uses_linear_entries = self.needs_gaussian_noise and self.is_random
        super().__init__(model, outliers=outliers)
        # Copies, so that a later change to a node that was given does not reach this network.
        own = {name: copy.deepcopy(node) for name, node in nodes.items()}
        for name, node in own.items():
            if not node.entries or not name or set(name) & set("./"):
                raise ValueError(f"node {name!r} needs some entries, and a name without . or /")
        self._rules = _bound(own, model)
        ranked = sorted(own, key=lambda name: own[name].is_kalman)
        self._owners = assign(range(model.state_size), [(n, own[n].entries) for n in ranked])
        if missing := la.others(supplied(self._owners), model.state_size):
            names = ", ".join(f"{entry} ({model.state_names[entry]})" for entry in missing)
            raise ValueError(f"the nodes must cover the state, but none holds the entries {names}")
        for block in exchanges:
            if not isinstance(block, Exchange):
                raise TypeError(f"exchanges must be Exchange blocks; got {block!r}")
            if unknown := {block.source, block.target} - set(own):
                raise ValueError(
                    f"{type(block).__name__} names {unknown.pop()!r}, which is no node"
                )
            ends: list[Any] = [self._rules[block.source], self._rules[block.target]]
            block._check(*ends)  # noqa: SLF001 (a hook for our own blocks, not for users' ones)

        whole = [n for n in ranked if own[n].is_kalman and len(own[n].entries) == model.state_size]
        self._lead = (whole or ranked)[0]
        self._cov_owners = ((self._lead, own[self._lead].entries),) if whole else self._owners
        self.nodes = nn.ModuleDict(own)
        self.exchanges = nn.ModuleList(exchanges)
        self.schedule = schedule or DBFSchedule()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _compat.bind_nodes(self, _bound)

    @property
    def redundancy(self) -> int:
        """The paper's degree of redundancy: the nodes' sizes together, less the state's."""
        return sum(len(node.entries) for node in self._parts()[0].values()) - self.model.state_size

    @property
    def num_points(self) -> int:
        return sum(node.num_points for node in self._parts()[0].values())

    @property
    def jacobian_entries(self) -> Entries:
        kalman = [node for node in self._parts()[0].values() if node.is_kalman]
        if all(getattr(rules.node, "plug_in", False) for rules in kalman):
            return tuple(sorted({entry for node in kalman for entry in node.entries}))
        return tuple(range(self.model.state_size))

    def _find_structure(self, steps: list[Step]) -> None:
        super()._find_structure(steps)
        # The constructor probes before there are rules, and the first call probes again.
        for rules in self._parts()[0].values() if hasattr(self, "exchanges") else ():
            rules.probe(self.model, steps)

    def _parts(self) -> tuple[dict[str, Any], list[Any]]:
        return dict(self._rules.items()), list(self.exchanges)

    def start(self, prior: Gaussian, draws: Draws) -> tuple[Any, ...]:
        return tuple([node.start(prior, draws) for node in self._parts()[0].values()])

    def recurse(self, predicted: tuple[Any, ...], context: Context) -> tuple[Any, Report]:
        recursion = Recursion(*self._parts(), predicted, context)
        self.schedule(recursion)
        for name, messages in recursion.messages.items():
            if messages.following is None or messages.filtered is None:
                raise ValueError(f"the schedule must end by advancing every node, but not {name!r}")
        following = tuple([messages.following for messages in recursion.messages.values()])
        return following, self._describe(recursion)

    def _describe(self, recursion: Recursion) -> Report:
        keep = recursion.context.keep
        reports = {n: recursion.rules[n].describe(m, keep) for n, m in recursion.messages.items()}
        report = recursion.messages[self._lead].evidence | self._combine(reports, recursion)
        for name in recursion.particle_nodes if recursion.kalman_nodes else ():
            # A singular innovation covariance, which shows as +∞, must show whichever node met it.
            singular = recursion.messages[name].evidence["log_likelihood"] == torch.inf
            report["log_likelihood"] = report["log_likelihood"].masked_fill(singular, torch.inf)
        if "nodes" in keep:
            report |= {f"{n}/{key}": value for n in reports for key, value in reports[n].items()}
        return report

    def state_moments(self, predicted: tuple[Any, ...], context: Context) -> Gaussian:
        recursion = Recursion(*self._parts(), predicted, context)
        means = [(entries, marginal(recursion, n, entries).mean) for n, entries in self._owners]
        joint = independent([marginal(recursion, *owner) for owner in self._cov_owners])
        order = positions(tuple(range(self.model.state_size)), supplied(self._cov_owners))
        return Gaussian(la.merge(means), la.take_rows(joint.root, order))

    def measurement_moments(self, predicted: tuple[Any, ...], context: Context) -> Gaussian:
        recursion = Recursion(*self._parts(), predicted, context)
        return recursion.rules[self._lead].expected(recursion.messages[self._lead], recursion)

    def _combine(self, reports: dict[str, Report], recursion: Recursion) -> Report:
        means = [(recursion.entries(name), reports[name]["mean"]) for name, _ in self._owners]
        combined = dict(reports[self._owners[0][0]]) | {"mean": la.merge(means)}
        if "cov" in combined:
            combined["cov"] = self._block_diagonal(reports, recursion)
        return combined

    def _block_diagonal(self, reports: dict[str, Report], recursion: Recursion) -> Tensor:
        rows, width = [], 0
        for name, entries in self._cov_owners:
            chosen = positions(entries, recursion.entries(name))
            part = la.submatrix(reports[name]["cov"][:, None], chosen, chosen)
            rows.append([la.pad_columns(part, width)])
            width += len(entries)
        order = positions(tuple(range(width)), supplied(self._cov_owners))
        return la.submatrix(la.block(rows), order, order)[:, 0]


def _bound(nodes: dict[str, Node], model: Model) -> nn.ModuleDict:
    for name, node in nodes.items():
        node.entries = checked_entries(f"node {name!r}", node.entries, model.state_size)
    return nn.ModuleDict({name: node.bind(model, nodes) for name, node in nodes.items()})
