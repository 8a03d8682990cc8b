"""The belief of `AdaptiveDBF` as a node of a network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmbf.adaptive.blending import Blending
from torchmbf.adaptive.coupled.step import CoupledStep
from torchmbf.adaptive.partial import PartialFunction
from torchmbf.adaptive.step import AdaptiveStep, check_options
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.filters.particle import check_resampler
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, independent
from torchmbf.messages.resampling import Resampler
from torchmbf.models.checks.coupling import find_coupling
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.step import Step
from torchmbf.networks.recursion import (
    Messages,
    Node,
    NodeRules,
    Recursion,
    as_blocks,
    gaussian_suppliers,
    marginal,
    supplied,
)


class AdaptiveNode(Node):
    """`AdaptiveDBF` on some state entries.

    To other nodes, exchange blocks and schedules it is a Kalman node: its messages are the mean and
    covariance of its mixture. Like a `KalmanNode`, it adds the other entries' covariance to the
    noise.

    Args:
        entries: The state entries that it estimates. A list of lists gives each block of entries
            its own particles, and keeps the covariances between the blocks. Such a node takes no
            pseudo-measurements.
        num_particles: Particles for each run, in each block.
        resampler: By default systematic, at every step, with stop-gradient.
        pieces: As for `AdaptiveDBF`. With several blocks, the default is 5 if one of them has no
            reading to itself and they have 4 to 16 nonlinear entries in all, and otherwise 0.
        recover: Start a block again from a wide belief when it has lost track.
    """

    is_kalman = True
    is_random = True

    def __init__(
        self,
        entries: Sequence[int] | Sequence[Sequence[int]],
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        pieces: int | None = None,
        recover: bool = True,
    ) -> None:
        super().__init__()
        self.blocks = as_blocks(entries)
        self.entries = sum(self.blocks, ())
        self.num_particles = require_count("num_particles", num_particles)
        self.resampler = check_resampler(resampler)
        self.pieces, self.recover = check_options(pieces, recover)

    def bind(self, model: Model, nodes: dict[str, Node]) -> NodeRules:
        return AdaptiveRules(self, model, nodes)


class AdaptiveRules(NodeRules):
    """Runs an `AdaptiveStep`, or for several blocks a `CoupledStep`, on the node's entries."""

    _order: Tensor
    _places: Tensor

    def __init__(self, node: AdaptiveNode, model: Model, nodes: dict[str, Node]) -> None:
        super().__init__(node, model)
        self.node, self._readings = node, model.observation_size
        self.num_points = len(node.blocks) * node.num_particles
        self._suppliers = gaussian_suppliers(self.entries, model, nodes)
        order = self.entries + supplied(self._suppliers)
        places = sorted(range(len(order)), key=order.__getitem__)
        for name, table in (("_order", order), ("_places", places)):
            indices = torch.tensor(table, device=model.initial_mean.device)
            self.register_buffer(name, indices, persistent=False)
        options = (node.resampler, node.pieces, node.recover)
        self.step: Any
        if len(node.blocks) == 1:
            self.step = AdaptiveStep(Blending.of(model, self.entries, node.num_particles), *options)
        else:
            self.step = CoupledStep(model, node.blocks, node.num_particles, *options)

    def probe(self, model: Model, steps: list[Step]) -> None:
        if isinstance(self.step, CoupledStep):
            self.step.arrange(model, find_coupling(model, self.node.blocks, steps))

    def start(self, prior: Gaussian, draws: Draws) -> Any:
        return self.step.start(prior.marginal(self.entries), self._readings)

    def expected(self, messages: Messages, recursion: Recursion) -> Gaussian:
        return self.step.expected(messages.predicted, self._context(messages, recursion))

    def measure(self, messages: Messages, recursion: Recursion) -> None:
        messages.measured = messages.filtered = None
        measured = self.step.measure(messages.predicted, self._context(messages, recursion))
        messages.mixture, messages.evidence = {"measured": measured}, dict(measured.evidence)
        messages.measured = self.step.filtered(measured)

    def refine(self, messages: Messages, recursion: Recursion) -> None:
        belief = messages.mixture["measured"]
        for entries, gaussian in messages.received:
            if isinstance(self.step, CoupledStep):
                raise ValueError("an AdaptiveNode with several blocks takes no pseudo-measurement")
            space = state_space(recursion.model).of(entries)
            belief = self.step.multiply(belief, self.places_of(entries), gaussian, space)
        messages.mixture["filtered"] = belief
        messages.filtered = self.step.filtered(belief) if messages.received else messages.measured

    def advance(self, messages: Messages, recursion: Recursion) -> None:
        context = self._context(messages, recursion)
        messages.following, report = self.step.advance(messages.mixture["filtered"], context)
        messages.evidence |= report

    def gaussian(self, messages: Messages) -> Gaussian:
        if messages.measured is None:
            return self.step.moments(messages.predicted)
        return messages.latest

    def mean(self, messages: Messages) -> Tensor:
        return self.gaussian(messages).mean

    def describe(self, messages: Messages, keep: tuple[str, ...]) -> Report:
        return self.step.describe(messages.mixture["filtered"], keep)

    def _context(self, messages: Messages, recursion: Recursion) -> Any:
        """The step, with factors of the node's own entries."""
        context = recursion.context
        both = [PartialFunction(f, self.entries, self._order, self._places) for f in context[:2]]
        if self._suppliers:
            rest = independent([marginal(recursion, *supplier) for supplier in self._suppliers])
            mean = self.mean(messages)
            both = [factor.given(rest, mean) for factor in both]
        return Context._make([*both, *context[2:]])
