"""An extended Kalman filter as a node of a network."""

from collections.abc import Sequence

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.filters.results import describe
from torchmbf.messages.angles import among, wrap
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import (
    Affine,
    Gaussian,
    condition,
    decouple,
    independent,
    multiply,
)
from torchmbf.models.arguments import checked_entries
from torchmbf.models.factors import Factor
from torchmbf.models.model import Model
from torchmbf.networks.recursion import (
    Messages,
    Node,
    Recursion,
    assign,
    marginal,
    positions,
    supplied,
)


class KalmanNode(Node):
    """An extended Kalman filter on some state entries.

    The other entries come from the first particle node that holds them, or else from the first
    Kalman node. The model is linearised in them too, and their spread is added to the noise.

    Args:
        entries: The state entries that it estimates.
        plug_in: Put the other entries' means in their place and ignore their spread, as SDBF does.
    """

    _is_kalman = True

    def __init__(self, entries: Sequence[int], *, plug_in: bool = False) -> None:
        super().__init__()
        self.entries = tuple(entries)
        self.plug_in = plug_in

    def _bind(self, name: str, model: Model, nodes: dict[str, Node]) -> None:
        self.entries = checked_entries(f"node {name!r}", self.entries, model.state_size)
        self._angles = among(model.state_angles, self.entries)
        ranked = sorted(nodes.items(), key=lambda item: item[1]._is_kalman)
        offers = [(other, node.entries) for other, node in ranked]
        self._suppliers = assign(la.others(self.entries, model.state_size), offers)
        sampled = {
            entry for node in nodes.values() if not node._is_kalman for entry in node.entries
        }
        self._sampled = among(tuple(sampled), self.entries)

    def _start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        return prior.marginal(self.entries).compact()

    def _measure(self, messages: Messages, recursion: Recursion) -> None:
        context, predicted = recursion._context, messages.predicted
        tangent, nuisance = self._linearize(context.measurement, predicted, recursion)
        expected = _with_noise(tangent, nuisance).predict(predicted.root)
        posterior, evidence = condition(predicted, expected, context.observation)
        messages.measured, messages.filtered = posterior.compact(), None
        messages._evidence = {"log_likelihood": evidence.log_density[:, 0]}
        if "nis" in context.keep:
            messages._evidence["nis"] = evidence.distance[:, 0]

    def _refine(self, messages: Messages, recursion: Recursion) -> None:
        belief = messages.measured
        for entries, gaussian in messages._received:
            if not all(entry in self.entries for entry in entries):
                raise ValueError(
                    f"a pseudo-measurement of {entries} reached a node on {self.entries}"
                )
            angles = among(recursion.model.state_angles, entries)
            belief = multiply(belief, positions(entries, self.entries), gaussian, angles).compact()
        messages.filtered = belief

    def _advance(self, messages: Messages, recursion: Recursion) -> None:
        filtered = messages.filtered
        tangent, nuisance = self._linearize(recursion._context.transition, filtered, recursion)
        tangent = tangent.rows(self.entries)
        if 0 < len(self._sampled) < len(self.entries):
            # The paper takes the noise of the particles' entries as independent of the rest.
            tangent = tangent._replace(noise=decouple(tangent.noise, self._sampled))
        nuisance = None if nuisance is None else la.take_rows(nuisance, self.entries)
        predicted = _with_noise(tangent, nuisance).predict(filtered.root)
        messages.following = predicted.compact()

    def _gaussian(self, messages: Messages) -> Gaussian:
        return messages.latest

    def _mean(self, messages: Messages) -> Tensor:
        return messages.latest.mean

    def _describe(self, messages: Messages, keep: tuple[str, ...]) -> Report:
        belief = messages.latest
        return describe(belief._replace(mean=wrap(belief.mean, self._angles)), keep)

    def _linearize(
        self, factor: Factor, belief: Gaussian, recursion: Recursion
    ) -> tuple[Affine, Tensor | None]:
        """The factor's tangent in this node's entries, and the root of what the others add."""
        means = [(self.entries, belief.mean)]
        for name, entries in self._suppliers:
            node = recursion._nodes[name]
            mean = node._mean(recursion.messages[name])
            means.append((entries, la.take(mean, positions(entries, node.entries))))
        tangent = factor.linearize(la.merge(means))
        own = tangent._replace(jacobian=la.take_columns(tangent.jacobian, self.entries))
        if self.plug_in or not self._suppliers:
            return own, None
        rest = independent([marginal(recursion, *supplier) for supplier in self._suppliers])
        slope = la.take_columns(tangent.jacobian, supplied(self._suppliers))
        return own, la.matmul(slope, rest.root)


def _with_noise(tangent: Affine, extra: Tensor | None) -> Affine:
    return tangent if extra is None else tangent._replace(noise=la.block([[tangent.noise, extra]]))
