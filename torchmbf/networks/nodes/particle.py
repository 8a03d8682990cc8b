"""A particle filter, or a batch of them, as a node of a network."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.execution.reports import describe_cloud
from torchmbf.filters.particle import check_resampler, describe_nis
from torchmbf.linalg import Entries
from torchmbf.messages import particles as rules
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Affine, Gaussian, independent, sample
from torchmbf.messages.particles import Particles
from torchmbf.messages.resampling import Resampler, resample
from torchmbf.models.model import Model
from torchmbf.networks.nodes.blocks import Blocks
from torchmbf.networks.nodes.likelihood_table import average_likelihood
from torchmbf.networks.recursion import (
    Messages,
    Node,
    NodeRules,
    Recursion,
    as_blocks,
    assign,
    marginal,
    positions,
    supplied,
)
from torchmbf.spaces import EUCLIDEAN


class Move(NamedTuple):
    """How the particles were moved: the transition's rows, given this Gaussian nuisance."""

    affine: Affine
    nuisance: Gaussian
    lower: Tensor


class ParticleNode(Node):
    """A particle filter on some state entries, which resamples at every update.

    Linear entries that a Kalman node holds are integrated out exactly. Entries that another
    particle node holds are integrated out by drawing from its particles. Any others come from a
    Kalman node, and the model is linearised in them at each particle.

    Args:
        entries: The state entries that it estimates. A list of lists makes one particle filter
            for each block of entries, all run as one batch.
        num_particles: Particles for each run, in each block.
        resampler: By default systematic, with stop-gradient. It cannot have a threshold.
        num_draws: Joint draws from the other particle filters over which a likelihood is averaged;
            by default a third of `num_particles`.
    """

    is_kalman = False
    is_random = True

    def __init__(
        self,
        entries: Sequence[int] | Sequence[Sequence[int]],
        num_particles: int = 100,
        *,
        resampler: Resampler | None = None,
        num_draws: int | None = None,
    ) -> None:
        super().__init__()
        self.blocks = as_blocks(entries)
        self.entries = sum(self.blocks, ())
        self.num_particles = require_count("num_particles", num_particles)
        self.num_draws = max(1, round(num_particles / 3))
        if num_draws is not None:
            self.num_draws = require_count("num_draws", num_draws)
        self.resampler = check_resampler(resampler)
        if self.resampler.threshold is not None:
            raise ValueError("the filters of a network resample at every step: remove threshold")

    def bind(self, model: Model, nodes: dict[str, Node]) -> NodeRules:
        return ParticleRules(self, model, nodes)


class ParticleRules(NodeRules):
    """The updates of a `ParticleNode`, given who supplies each entry that it does not hold.

    Attributes:
        free: The entries that Kalman nodes supply, which are integrated out in closed form.
    """

    _owned: Tensor

    def __init__(self, node: ParticleNode, model: Model, nodes: dict[str, Node]) -> None:
        super().__init__(node, model)
        self.node = node
        sizes = [len(block) for block in self.node.blocks]
        self._blocks = Blocks(sizes, model.initial_mean.device) if len(sizes) > 1 else None
        kalman = [(other, node.entries) for other, node in nodes.items() if node.is_kalman]
        exact = {entry for _, entries in kalman for entry in entries if entry in model.linear}
        rest = la.others(self.entries, model.state_size)
        offers = [(other, node.entries) for other, node in nodes.items() if not node.is_kalman]
        self._drawn = assign([entry for entry in rest if entry not in exact], offers)
        self._integrated = assign([e for e in rest if e not in supplied(self._drawn)], kalman)
        self.free, self._all = supplied(self._integrated), tuple(range(model.state_size))
        partners = self.node.num_draws if self._blocks or self._drawn else 1
        self.num_points = len(self.node.blocks) * self.node.num_particles * partners
        owned = [[entry in block for block in self.node.blocks] for entry in self._all]
        owned_mask = torch.tensor(owned, device=model.initial_mean.device)
        self.register_buffer("_owned", owned_mask, persistent=False)

    def start(self, prior: Gaussian, draws: Draws) -> Particles:
        values = sample(prior.marginal(self.entries), self.node.num_particles, draws)
        return rules.equally_weighted(values)

    def expected(self, messages: Messages, recursion: Recursion) -> Gaussian:
        cloud, nuisance = messages.predicted, self.nuisance(recursion)
        x, log_drawn = self.complete(cloud.values, nuisance, recursion)
        whole = Particles(x, cloud.log_weights + log_drawn)
        return recursion.context.measurement.moments(whole, self.free, _root(nuisance))

    def measure(self, messages: Messages, recursion: Recursion) -> None:
        context, cloud = recursion.context, current(messages)
        nuisance = self.nuisance(recursion)
        evidence: Report = {}
        tabled = self._blocks is not None or bool(self._drawn)
        if not tabled or "nis" in context.keep:
            x, log_drawn = self.complete(cloud.values, nuisance, recursion)
            fit = context.measurement.fit(x, context.observation, self.free, _root(nuisance))
            evidence = describe_nis(fit, cloud.log_weights + log_drawn, context)
        if not tabled:
            log_likelihood = fit.log_likelihood
        else:
            log_likelihood = self._average_likelihood(cloud, nuisance, recursion)
            if self._blocks is None:
                log_likelihood = log_likelihood[:, 0]
            else:
                log_weights = cloud.log_weights[:, None] + log_likelihood
                cloud = self._blocks.fold(cloud.values, log_weights, self.space)
                log_likelihood = torch.zeros_like(cloud.log_weights)
        messages.measured, _, log_mass = rules.weigh(cloud, log_likelihood)
        messages.filtered = None
        if not messages.evidence:
            # Every block estimates the same likelihood. Later iterations have already seen y.
            log_mass = log_mass.view(-1, len(self.node.blocks)).logsumexp(1) - math.log(
                len(self.node.blocks)
            )
            messages.evidence = evidence | {"log_likelihood": log_mass}

    def refine(self, messages: Messages, recursion: Recursion) -> None:
        filtered, draws = messages.measured, recursion.context.draws
        shape = current(messages).log_weights.shape
        for log_weights in messages.received:
            if log_weights.shape != shape:
                raise ValueError(
                    f"an exchange must return log-weights of shape {list(shape)} for a particle "
                    f"node, but returned {list(log_weights.shape)}"
                )
            filtered = rules.weigh(
                filtered, log_weights.repeat_interleave(len(self.node.blocks), 0)
            )[0]
        messages.filtered, messages.received = filtered, []
        weights = filtered.log_weights.exp()
        if self._blocks is None:
            chosen = resample(self.node.resampler, filtered, weights, draws, self.space).particles
        else:
            draws = draws.split(len(self.node.blocks))
            chosen = resample(self.node.resampler, filtered, weights, draws).particles
            chosen = self._blocks.join(chosen, draws)
        messages.resampled = chosen

    def advance(self, messages: Messages, recursion: Recursion) -> None:
        context, cloud = recursion.context, messages.resampled
        nuisance = self.nuisance(recursion)
        x, log_drawn = self.complete(cloud.values, nuisance, recursion)
        if not context.transition.is_gaussian:
            moved, log_valid = context.transition.sample(x, context.draws)
            log_weights = cloud.log_weights + log_valid + log_drawn
            messages.following = Particles(la.take(moved, self.entries), log_weights)
            return
        affine, log_valid = context.transition.given_particles(x, self.free)
        affine = affine.rows(self.entries)
        predicted = affine.predict(_root(nuisance)).compact()
        moved = sample(predicted, self.node.num_particles, context.draws)
        log_weights = cloud.log_weights + log_valid
        messages.following = Particles(
            moved, log_weights + log_drawn if self._drawn else log_weights
        )
        messages.move = None if nuisance is None else Move(affine, nuisance, predicted.root)

    def gaussian(self, messages: Messages) -> Gaussian:
        cloud = messages.latest
        if self._blocks is None or messages.measured is None:
            return rules.fit_gaussian(cloud, self.space)
        mean, root = rules.fit_gaussian(cloud)
        return Gaussian(self._blocks.unfold(mean), self._blocks.unfold_cov(root))

    def mean(self, messages: Messages) -> Tensor:
        cloud = messages.latest
        if self._blocks is None or messages.measured is None:
            return rules.mean(cloud.values, cloud.weights, self.space)
        return self._blocks.unfold(rules.mean(cloud.values, cloud.weights))

    def describe(self, messages: Messages, keep: tuple[str, ...]) -> Report:
        cloud = messages.filtered
        weights = cloud.log_weights.exp()
        if self._blocks is None:
            return describe_cloud(cloud.values, weights, self.space, keep)
        report = describe_cloud(cloud.values, weights, EUCLIDEAN, keep)
        report["mean"] = self.space.wrap(self._blocks.unfold(report["mean"][:, None])[:, 0])
        report["ess"] = report["ess"].view(-1, len(self.node.blocks)).mean(1)
        if "cov" in keep:
            report["cov"] = self._blocks.unfold_cov(report["cov"][:, None])[:, 0]
        if "particles" in keep:
            joint = messages.resampled
            report |= {"particles": self.space.wrap(joint.values), "weights": joint.weights}
        return report

    def nuisance(self, recursion: Recursion) -> Gaussian | None:
        """The Kalman nodes' belief about the entries that are integrated out in closed form."""
        parts = [marginal(recursion, *supplier).compact() for supplier in self._integrated]
        return independent(parts) if parts else None

    def complete(
        self, values: Tensor, nuisance: Gaussian | None, recursion: Recursion
    ) -> tuple[Tensor, Tensor | float]:
        """Whole states, with one draw from the other particle nodes; and the draws' log-weights."""
        parts, log_drawn = self._draw_others(self.node.num_particles, recursion)
        if nuisance is not None:
            parts.append((self.free, nuisance.mean))
        return la.merge([(self.entries, values), *parts]), log_drawn

    def _draw_others(
        self, count: int, recursion: Recursion
    ) -> tuple[list[tuple[Entries, Tensor]], Tensor | float]:
        parts = []
        log_drawn: Tensor | float = 0.0
        for name, entries in self._drawn:
            values, log_weights = _draw(current(recursion.messages[name]), count, recursion)
            parts.append((entries, la.take(values, positions(entries, recursion.entries(name)))))
            log_drawn = log_weights + log_drawn
        return parts, log_drawn

    def _average_likelihood(
        self, cloud: Particles, nuisance: Gaussian | None, recursion: Recursion
    ) -> Tensor:
        """Each particle's mean likelihood over joint draws of the other filters: `[B, G, M]`."""
        context = recursion.context
        parts, log_drawn = self._draw_others(self.node.num_draws, recursion)
        if self._blocks is None:
            partners = cloud.values[:, :1].expand(-1, self.node.num_draws, -1)
        else:
            partners, log_weights = _draw(cloud, self.node.num_draws, recursion)
            log_drawn = log_weights + log_drawn
        assert isinstance(log_drawn, Tensor)
        if nuisance is not None:
            parts.append((self.free, nuisance.mean))
        partners = la.merge([(self.entries, partners), *parts])
        own = la.merge([(self.entries, cloud.values), (self._all, partners[:, :1])])

        def fit(x: Tensor) -> Tensor:
            given = (context.observation, self.free, _root(nuisance))
            return context.measurement.log_likelihood(x, *given)

        size = recursion.model.observation_size
        return average_likelihood(fit, size, self._owned, own, Particles(partners, log_drawn))


def current(messages: Messages) -> Particles:
    """The joint particles as they stand: the predicted ones until they have been resampled."""
    return messages.predicted if messages.resampled is None else messages.resampled


def _draw(cloud: Particles, count: int, recursion: Recursion) -> Particles:
    """Particles picked uniformly, with weights whose mean is 1."""
    size = cloud.values.shape[1]
    picked = (recursion.context.draws.uniform(count) * size).long().clamp(max=size - 1)
    log_weights = cloud.log_weights.log_softmax(-1).gather(-1, picked) + math.log(size)
    return Particles(la.gather(cloud.values, picked).expand(-1, count, -1), log_weights)


def _root(nuisance: Gaussian | None) -> Tensor | None:
    return None if nuisance is None else nuisance.root
