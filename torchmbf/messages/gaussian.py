"""Gaussian messages in square-root form.

A covariance is held as a square-root factor `S`, or "root", with `C = S Sᵀ`, so it can be singular
but never indefinite. Adding independent noise puts roots side by side. Conditioning triangularises
a joint root and reads off its blocks. No rule inverts a state covariance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.spaces import EUCLIDEAN, Space


class Gaussian(NamedTuple):
    """`N(mean, root rootᵀ)`, one for each run or for each particle.

    Attributes:
        mean: `[B, N, D]`.
        root: A square-root factor of the covariance, `[B, N, D, K]`, of any width `K`.
    """

    mean: Tensor
    root: Tensor

    @property
    def cov(self) -> Tensor:
        """The covariance, `[B, N, D, D]`."""
        return la.gram(self.root)

    def marginal(self, entries: Entries) -> "Gaussian":
        """Integrate out all but the given entries."""
        return Gaussian(la.take(self.mean, entries), la.take_rows(self.root, entries))

    def compact(self) -> "Gaussian":
        """The same Gaussian, with a root no wider than it is tall."""
        rows, columns = self.root.shape[-2:]
        return self if columns <= rows else Gaussian(self.mean, la.triangularize(self.root))

    def compress(self) -> "Gaussian":
        """`compact`, for where only the covariance matters. Its gradient is exact at any rank."""
        rows, columns = self.root.shape[-2:]
        return self if columns <= rows else Gaussian(self.mean, la.compress(self.root))


class Prediction(NamedTuple):
    """A variable that depends on a Gaussian: `mean + response·u + noise·v`.

    Here `u` and `v` are standard normal, and the Gaussian is its own `mean + root·u`.
    """

    mean: Tensor
    response: Tensor
    noise: Tensor

    def marginal(self) -> Gaussian:
        """Integrate out the Gaussian that it depends on."""
        return Gaussian(self.mean, la.block([[self.response, self.noise]]))

    def compact(self) -> Gaussian:
        """The marginal, with a root no wider than it is tall."""
        if self.response.shape[-1] + self.noise.shape[-1] <= self.mean.shape[-1]:
            return self.marginal()
        return Gaussian(self.mean, la.triangularize(self.response, self.noise))

    def compress(self) -> Gaussian:
        """`compact`, for a filter that places no draws or sigma points by the root.

        Its gradient is cheaper, and exact however singular the covariance: see `linalg.compress`.
        """
        if self.response.shape[-1] + self.noise.shape[-1] <= self.mean.shape[-1]:
            return self.marginal()
        return Gaussian(self.mean, la.compress(self.response, self.noise))


class Affine(NamedTuple):
    """A noisy function near a point: its value and Jacobian there, and its noise's root."""

    value: Tensor
    jacobian: Tensor
    noise: Tensor

    def predict(self, root: Tensor | None) -> Prediction:
        """Apply it to a Gaussian that is centred on the point and has the given root, if any."""
        if root is None or root.shape[-1] == 0:
            return Prediction(self.value, self.noise[..., :0], self.noise)
        return Prediction(self.value, la.matmul(self.jacobian, root), self.noise)

    def rows(self, entries: Entries) -> "Affine":
        """The function's outputs `entries` alone."""
        jacobian, noise = la.take_rows(self.jacobian, entries), la.take_rows(self.noise, entries)
        return Affine(la.take(self.value, entries), jacobian, noise)


class Observation(NamedTuple):
    """A measurement `[B, 1, P]`. Where `seen` is 0 it is missing; `None` means that none is."""

    value: Tensor
    seen: Tensor | None = None
    space: Space = EUCLIDEAN

    def innovation(self, expected: Tensor) -> Tensor:
        """The innovation: the measurement less its expected value."""
        return self.space.minus(self.value, expected)

    def mask(self, root: Tensor) -> Tensor:
        """Zero the rows of the missing entries, so that a factorisation skips them."""
        return root if self.seen is None else root * self.seen[..., None]


class Evidence(NamedTuple):
    """How well a measurement fits: its log-density and squared Mahalanobis distance, `[B, N]`."""

    log_density: Tensor
    distance: Tensor


def evidence(expected: Gaussian, observation: Observation, diagonal: bool = False) -> Evidence:
    """Score a measurement under a Gaussian. A singular covariance gives a log-density of +∞.

    `diagonal` promises that the root is, which saves factorising it.
    """
    innovation = observation.innovation(expected.mean)
    if diagonal:
        lower = observation.mask(expected.root.abs())
        return score(lower, innovation * la.inverse_pivots(lower), observation)
    lower = la.triangularize(observation.mask(expected.root))
    return score(lower, la.solve_vector(lower, innovation), observation)


def condition(
    prior: Gaussian, prediction: Prediction, observation: Observation
) -> tuple[Gaussian, Evidence]:
    """The Kalman update: multiply `prior` by the likelihood of `observation`.

    `prediction` is the expected measurement, as from `linearize(prior.mean).predict(prior.root)`.
    Returns the posterior, and the innovation's `log_density` and squared Mahalanobis `distance`
    (the NIS), each `[B, N]`. Missing entries take no part.
    """
    measured = [observation.mask(prediction.response), observation.mask(prediction.noise)]
    lower, gain, root = la.eliminate(measured, prior.root)
    whitened = la.solve_vector(lower, observation.innovation(prediction.mean))
    posterior = Gaussian(la.affine(gain, whitened, prior.mean), root)
    return posterior, score(lower, whitened, observation)


def multiply(
    prior: Gaussian, entries: Entries, other: Gaussian, space: Space = EUCLIDEAN
) -> Gaussian:
    """The product of `prior` and a Gaussian over some of its entries. Either may be singular."""
    own = prior.marginal(entries)
    observation = Observation(other.mean, space=space)
    return condition(prior, Prediction(own.mean, own.root, other.root), observation)[0]


def sample(gaussian: Gaussian, count: int, draws: Draws) -> Tensor:
    """Draw `[B, count, D]`: one from each particle's Gaussian, or `count` from a run's."""
    mean, root = gaussian.compact()
    return la.affine(root, draws.normal(count, root.shape[-1]), mean)


def sample_part(joint: Gaussian, drawn: Entries, count: int, draws: Draws) -> tuple[Tensor, Tensor]:
    """Draw the entries `drawn`, and condition the others on each draw.

    Returns whole vectors, which hold the draws and the others' means, and the others' root.
    """
    kept = la.others(drawn, joint.mean.shape[-1])
    if not kept:
        return sample(joint, count, draws), joint.root[:1, :1, :0, :0]
    lower, gain, root = la.eliminate(
        la.take_rows(joint.root, drawn), la.take_rows(joint.root, kept)
    )
    order = tuple([(drawn + kept).index(entry) for entry in range(joint.mean.shape[-1])])
    response = la.take_rows(la.block([[lower], [gain]]), order)
    values = la.affine(response, draws.normal(count, len(drawn)), joint.mean)
    return values, la.triangularize(root)


def decouple(root: Tensor, entries: Entries) -> Tensor:
    """A root of the same covariance with no correlation between `entries` and the others."""
    size = root.shape[-2]
    parts = [part for part in (entries, la.others(entries, size)) if part]
    return la.block([[la.embed_rows(la.take_rows(root, part), part, size) for part in parts]])


def independent(parts: Sequence[Gaussian]) -> Gaussian:
    """The joint Gaussian of independent parts, end to end."""
    if len(parts) == 1:
        return parts[0]
    rows, width = [], 0
    for part in parts:
        rows.append([la.pad_columns(part.root, width)])
        width += part.root.shape[-1]
    return Gaussian(la.concat([part.mean for part in parts]), la.block(rows))


def score(lower: Tensor, whitened: Tensor, observation: Observation) -> Evidence:
    """The evidence, from the innovation's triangular root and the whitened innovation."""
    pivots = la.diagonal(lower) * math.sqrt(math.tau)
    if observation.seen is not None:
        pivots = pivots + (1 - observation.seen)
    distance = whitened.square().sum(-1)
    return Evidence(torch.add(-pivots.log().sum(-1), distance, alpha=-0.5), distance)
