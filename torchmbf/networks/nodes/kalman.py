"""An extended Kalman filter as a node of a network."""

from collections.abc import Sequence

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import (
    Affine,
    Gaussian,
    condition,
    decouple,
    independent,
    multiply,
)
from torchmbf.models.equations import state_space
from torchmbf.models.function import NoisyFunction
from torchmbf.models.model import Model
from torchmbf.networks.recursion import (
    Messages,
    Node,
    NodeRules,
    Recursion,
    gaussian_suppliers,
    marginal,
    positions,
    supplied,
)


class KalmanNode(Node):
    """An extended Kalman filter on some state entries.

    The other entries come from the first particle node that holds them, or else from the first
    Kalman node. The model is linearised in them too, and their covariance is added to the noise.

    Args:
        entries: The state entries that it estimates.
        plug_in: Use the other entries' means and ignore their covariance, as SDBF does.
    """

    is_kalman = True

    def __init__(self, entries: Sequence[int], *, plug_in: bool = False) -> None:
        super().__init__()
        self.entries = tuple(entries)
        self.plug_in = plug_in

    def bind(self, model: Model, nodes: dict[str, Node]) -> NodeRules:
        return KalmanRules(self, model, nodes)


class KalmanRules(NodeRules):
    """The updates of a `KalmanNode`, given who supplies each entry that it does not hold."""

    def __init__(self, node: KalmanNode, model: Model, nodes: dict[str, Node]) -> None:
        super().__init__(node, model)
        self.node = node
        self._suppliers = gaussian_suppliers(self.entries, model, nodes)
        sampled = {entry for node in nodes.values() if not node.is_kalman for entry in node.entries}
        self._sampled = la.among(tuple(sampled), self.entries)

    def start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        return prior.marginal(self.entries).compact()

    def expected(self, messages: Messages, recursion: Recursion) -> Gaussian:
        predicted = messages.predicted
        affine, nuisance = self._linearize(recursion.context.measurement, predicted, recursion)
        mean, response, noise = affine.predict(predicted.root)
        parts = [response, noise] if nuisance is None else [response, nuisance, noise]
        return Gaussian(mean, la.block([parts]))

    def measure(self, messages: Messages, recursion: Recursion) -> None:
        context, predicted = recursion.context, messages.predicted
        affine, nuisance = self._linearize(context.measurement, predicted, recursion)
        expected = _with_noise(affine, nuisance).predict(predicted.root)
        posterior, evidence = condition(predicted, expected, context.observation)
        messages.measured, messages.filtered = posterior.compress(), None
        messages.evidence = {"log_likelihood": evidence.log_density[:, 0]}
        if "nis" in context.keep:
            messages.evidence["nis"] = evidence.distance[:, 0]

    def refine(self, messages: Messages, recursion: Recursion) -> None:
        belief = messages.measured
        for entries, gaussian in messages.received:
            space = state_space(recursion.model).of(entries)
            belief = multiply(belief, self.places_of(entries), gaussian, space).compress()
        messages.filtered = belief

    def advance(self, messages: Messages, recursion: Recursion) -> None:
        filtered = messages.filtered
        affine, nuisance = self._linearize(recursion.context.transition, filtered, recursion)
        affine = affine.rows(self.entries)
        if 0 < len(self._sampled) < len(self.entries):
            # The paper takes the noise of the particles' entries as independent of the rest.
            affine = affine._replace(noise=decouple(affine.noise, self._sampled))
        nuisance = None if nuisance is None else la.take_rows(nuisance, self.entries)
        predicted = _with_noise(affine, nuisance).predict(filtered.root)
        messages.following = predicted.compress()

    def gaussian(self, messages: Messages) -> Gaussian:
        return messages.latest

    def mean(self, messages: Messages) -> Tensor:
        return messages.latest.mean

    def describe(self, messages: Messages, keep: tuple[str, ...]) -> Report:
        belief = messages.latest
        return describe(belief._replace(mean=self.space.wrap(belief.mean)), keep)

    def _linearize(
        self, factor: NoisyFunction, belief: Gaussian, recursion: Recursion
    ) -> tuple[Affine, Tensor | None]:
        """The factor linearised in this node's entries, and the root of what the others add."""
        means = [(self.entries, belief.mean)]
        for name, entries in self._suppliers:
            node = recursion.rules[name]
            mean = node.mean(recursion.messages[name])
            means.append((entries, la.take(mean, positions(entries, node.entries))))
        affine = factor.linearize(la.merge(means))
        own = affine._replace(jacobian=la.take_columns(affine.jacobian, self.entries))
        if self.node.plug_in or not self._suppliers:
            return own, None
        rest = independent([marginal(recursion, *supplier) for supplier in self._suppliers])
        jacobian = la.take_columns(affine.jacobian, supplied(self._suppliers))
        return own, la.matmul(jacobian, rest.root)


def _with_noise(affine: Affine, extra: Tensor | None) -> Affine:
    return affine if extra is None else affine._replace(noise=la.block([[affine.noise, extra]]))
