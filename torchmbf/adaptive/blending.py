"""The rules of a Gaussian mixture that moves between a Kalman filter and a particle filter."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf import linalg as la
from torchmbf.execution.failures import spread
from torchmbf.filters.rbpf import Bank
from torchmbf.linalg import Entries
from torchmbf.messages import particles as rules
from torchmbf.messages.draws import Draws, EvenDraws
from torchmbf.messages.gaussian import (
    Affine,
    Gaussian,
    Observation,
    Prediction,
    condition,
    sample_part,
)
from torchmbf.messages.particles import Particles
from torchmbf.messages.unscented import angular_spread, unscented
from torchmbf.models.devices import has_float64
from torchmbf.models.equations import state_space
from torchmbf.models.function import Linearizable
from torchmbf.models.model import Model
from torchmbf.spaces import EUCLIDEAN, Space

# Each pair is the range over which a reason to use particles goes from none to full.
_MEASUREMENT_NONLINEARITY = (0.1, 0.5)  # mean squared linearisation error, over the noise
_TRANSITION_NONLINEARITY = (0.003, 0.03)  # the same, over the predicted variance
_SURVIVORS = (1.0, 4.0)  # the effective sample size to be expected, for each sampled entry
_CELL = 0.5  # the narrowest component, in spacings between neighbouring particles
_ANCHORS = 3  # particles around which the component covariance passes through the transition
_PROBES = 8  # pairs of points on which the transition's linearisation error is measured

Message = TypeVar("Message")


class Linearization(NamedTuple):
    """One prediction as each filter sees it, with the measurement that each expects."""

    whole: Gaussian  # the Kalman filter's: a single Gaussian
    by_kalman: Prediction  # its `noise` is the linearisation error alone
    bias: Tensor  # the mean linearisation error, which `by_kalman.mean` includes
    cloud: Gaussian  # the particle filter's, as offsets from `whole.mean`
    by_particles: Prediction  # as offsets from `by_kalman.mean`; its `noise` is the model's
    log_weights: Tensor

    def signal_variance(self) -> Tensor:
        """The variance `[B, 1, P]` of each reading without its noise, by the particles."""
        mean, response, _ = self.by_particles
        return la.particle_sum(mean.square() + response.square().sum(-1), self.weights)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(-1)


class Posterior(NamedTuple):
    """The mixture after a measurement.

    Attributes:
        means: The components' means, with normalised log-weights.
        component_root: The root of the covariance that they share.
        log_likelihood: Of the measurement, `[B]`.
        share: The share of the uncertainty that lay between the components, `[B]`.
    """

    means: Particles
    component_root: Tensor
    log_likelihood: Tensor
    share: Tensor


class MixtureMove(NamedTuple):
    """The moved means, and the parts of the root of the next component covariance."""

    means: Particles
    by_sampled: Tensor  # the response to the first columns of the component root
    by_marginalized: Tensor  # and to its others
    error: Tensor  # of linearising
    noise: Tensor

    def mixture(self) -> Bank:
        """The next prediction."""
        root = la.triangularize(la.block([[self.by_sampled, self.error, self.noise]]))
        parts = [root, self.by_marginalized] if self.by_marginalized.shape[-1] else [root]
        return Bank(self.means, la.block([parts]))


class Blending(NamedTuple):
    """The rules for a mixture over `size` entries, of which particles hold those in `sampled`."""

    size: int
    sampled: Entries
    angles: Entries
    num_particles: int

    @classmethod
    def of(cls, model: Model, entries: Entries, num_particles: int) -> "Blending":
        """The rules for these entries of a model's state."""
        sampled, space = la.among(model.nonlinear, entries), state_space(model).of(entries)
        return cls(len(entries), tuple(sorted(sampled)) or (0,), space.angles, num_particles)

    @property
    def space(self) -> Space:
        """Where the mixture lives."""
        return Space(self.angles)

    @property
    def marginalized(self) -> Entries:
        """The entries that are conditioned on the sampled ones."""
        return la.others(self.sampled, self.size)

    def moments(self, mixture: Bank) -> Gaussian:
        """The overall mean and covariance."""
        weights = mixture.particles.weights
        means = self.space.unwrap_unless_normal(mixture.particles.values, weights[..., None])
        return rules.project(Gaussian(means, mixture.root), weights)

    def update(
        self, linearized: Linearization, angle: Tensor, observation: Observation
    ) -> Posterior:
        """Blend the two views, and condition the mixture on the measurement."""
        posterior, fit = condition(*blend(linearized, angle), observation)
        updated = Particles(posterior.mean, linearized.log_weights)
        means, weights, log_likelihood = rules.weigh(updated, fit.log_density)
        component_root = self.triangular(rules.pool(posterior.root, weights))
        return Posterior(means, component_root, log_likelihood, angle[:, 0].sin().square())

    def linearize(self, predicted: Bank, measurement: Linearizable, draws: Draws) -> Linearization:
        """The prediction as one Gaussian and as particles, and the error of linearising there."""
        log_weights, weights = predicted.particles.log_weights, predicted.particles.weights
        # Once unwrapped around a common centre, angles can be treated as plain numbers.
        means = predicted.particles.values
        means = self.space.unwrap_unless_normal(means, weights[..., None])
        mixture = Gaussian(means, predicted.root)
        whole = rules.project(mixture, weights).compact()
        if weights.shape[1] < self.num_particles:
            # The prior is the widest belief, so the gaps between its particles matter most.
            log_weights = log_weights - math.log(self.num_particles)
            if has_float64(weights.device):
                draws = EvenDraws(draws.split(1).keys, draws.dtype)
        points, root = sample_part(mixture, self.sampled, self.num_particles, draws)
        root = la.triangularize(rules.pool(root, weights))
        exact, log_valid = measurement.given_particles(points, self.marginalized)
        log_weights = log_weights + log_valid

        affine = measurement.linearize(whole.mean)
        offsets = points - whole.mean
        linear_part = la.matvec(affine.jacobian, offsets)
        errors = measurement.space.wrap(exact.value - linear_part - affine.value)
        bias, error_root = rules.fit_gaussian(Particles(errors, log_weights))
        by_particles = exact.predict(root)._replace(mean=linear_part + errors - bias)
        if exact.jacobian.shape[1] > 1:
            # The linearisation also misses how the Jacobian in the linear entries varies.
            variation = la.matmul(
                exact.jacobian - la.take_columns(affine.jacobian, self.marginalized), root
            )
            error_root = la.block([[error_root, rules.pool(variation, log_weights.softmax(-1))]])
        by_kalman = Prediction(affine.value + bias, affine.predict(whole.root).response, error_root)
        cloud = Gaussian(offsets, la.embed_rows(root, self.marginalized, self.size))
        return Linearization(whole, by_kalman, bias, cloud, by_particles, log_weights)

    def blend_angle(
        self,
        linearized: Linearization,
        nonlinearity: Tensor,
        seen: Tensor | None,
        transition: Linearizable,
        draws: Draws,
        transition_weight: Tensor | float = 1.0,
    ) -> tuple[Tensor, Tensor]:
        """The angle `[B, 1]` that turns the Kalman filter, at 0, into the particles, at π/2.

        Also returns how far particles would survive the measurement, from 0 to 1. Where
        `transition_weight` is 0, a nonlinear transition is no reason to use them.
        """
        noise, error = linearized.by_particles.noise, linearized.by_kalman.noise
        by_measurement = _ramp(nonlinearity.sum(-1), *_MEASUREMENT_NONLINEARITY)

        affine, (bias, error_root) = _linearization_error(transition, linearized.whole, draws)
        squared_error = error_root.square().sum(-1) + bias.square()
        variance = (
            affine.predict(linearized.whole.root).marginal().root.square().sum(-1) + squared_error
        )
        relative = squared_error / variance.masked_fill(variance == 0, 1)
        by_transition = transition_weight * _ramp(relative.amax(-1), *_TRANSITION_NONLINEARITY)

        # The effective sample size falls by √(det S_given / det S_overall), for the innovation
        # covariances given a particle and overall. Neither depends on the measured value.
        mask = Observation(linearized.bias, seen).mask
        overall = la.block([[linearized.by_kalman.response, error, noise]])
        given = rules.pool(linearized.by_particles.marginal().root, linearized.weights)
        wide, narrow = (la.diagonal(la.triangularize(mask(root))) for root in (overall, given))
        # A null pivot, of a reading that is missing or has no noise, must not reach a logarithm.
        ratios = torch.where(wide == 0, 1, narrow / wide.masked_fill(wide == 0, 1))
        surviving = ratios.clamp(min=1e-30).log().sum(-1).nan_to_num(0).clamp(max=0).exp()
        count, size = self.num_particles, len(self.sampled)
        survive = _ramp(count / size * surviving, *_SURVIVORS)

        # A component is never narrower than the gaps between particles. Where too few would
        # survive, it is wide enough that they do even if every measured entry is informative.
        narrowest = min(_CELL * count ** (-1 / size), 1)
        safe = min(_SURVIVORS[1] * size / count, 1) ** (1 / noise.shape[-2])
        most, least = math.acos(narrowest), math.acos(max(safe, narrowest))
        needed = 1 - (1 - by_measurement) * (1 - by_transition)
        return needed * (least + (most - least) * survive), survive

    def move(
        self, chosen: Particles, component_root: Tensor, transition: Linearizable
    ) -> MixtureMove:
        """Move each component's mean exactly, and their covariance as it moves around a few."""
        exact, log_valid = transition.given_particles(chosen.values, self.marginalized)
        size = len(self.sampled)
        stride = max(self.num_particles // _ANCHORS, 1)
        anchors = chosen.values[:, stride // 2 :: stride][:, :_ANCHORS]
        shift, by_sampled, error_root = _secants(transition, anchors, component_root[..., :size])
        by_marginalized = component_root[:1, :1, :, :0]
        if self.marginalized:
            by_marginalized = la.matmul(
                exact.jacobian, la.take_rows(component_root, self.marginalized)[..., size:]
            )
        means = transition.space.nearest(exact.value, chosen.values) + shift
        moved = Particles(means, chosen.log_weights + log_valid)
        return MixtureMove(moved, by_sampled, by_marginalized, error_root, exact.noise)

    def triangular(self, root: Tensor) -> Tensor:
        """A square-root factor whose first columns alone move the sampled entries."""
        order = self.sampled + self.marginalized
        lower = la.triangularize(la.take_rows(root, order))
        return la.take_rows(lower, tuple([order.index(entry) for entry in range(len(order))]))


def measure_nonlinearity(linearized: Linearization, observation: Observation) -> Tensor:
    """Each reading's mean squared linearisation error in units of the noise, `[B, 1, P]`."""
    errors = observation.mask(la.block([[linearized.by_kalman.noise, linearized.bias[..., None]]]))
    lower = la.triangularize(observation.mask(linearized.by_particles.noise))
    return la.solve(lower, errors).square().sum(-1)


def choose(flags: Tensor, first: Message, second: Message) -> Message:
    """The first message in the runs `[B]` that are flagged, and the second in the others."""
    return tree_map(lambda a, b: torch.where(spread(flags, a), a, b), first, second)


def blend(linearized: Linearization, angle: Tensor) -> tuple[Gaussian, Prediction]:
    """Shrink the particles toward their mean, and widen the components to keep the covariance."""
    between, within = angle.sin()[..., None], angle.cos()[..., None]
    kalman, particle = within[..., None], between[..., None]
    belief = Gaussian(
        linearized.cloud.mean * between + linearized.whole.mean,
        la.block([[kalman * linearized.whole.root, particle * linearized.cloud.root]]),
    )
    expected = Prediction(
        linearized.by_particles.mean * between + linearized.by_kalman.mean,
        la.block(
            [[kalman * linearized.by_kalman.response, particle * linearized.by_particles.response]]
        ),
        la.block([[kalman * linearized.by_kalman.noise, linearized.by_particles.noise]]),
    )
    return belief, expected


def _secants(factor: Linearizable, anchors: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pass a component through the function by sigma points around each anchor, and average.

    Returns the shift of the mean, the response to the root's columns, and the root of the rest.
    Secants, unlike a Jacobian, do not blow up a component wider than the function's features.
    """

    def function(points: Tensor) -> Tensor:
        exact, log_valid = factor.given_particles(la.arrange(points.flatten(1, 2)))
        values = exact.value.view(points.shape)
        valid = log_valid.view(*points.shape[:-1], 1) == 0
        return torch.where(valid & valid[:, :, :1], factor.space.minus(values, values[:, :, :1]), 0)

    reach = math.sqrt(max(root.shape[-1], 3))
    components = Gaussian(anchors, root)
    spread = angular_spread(components, factor.space, function)
    shift, response, error_root = unscented(function, components, EUCLIDEAN, reach, spread=spread)
    mean = response.mean(1, keepdim=True)
    rest = la.block([[error_root, response - mean]])
    weights = anchors.new_full(anchors.shape[:2], 1 / anchors.shape[1])
    return shift.mean(1, keepdim=True), mean, rules.pool(rest, weights)


def _linearization_error(
    factor: Linearizable, belief: Gaussian, draws: Draws
) -> tuple[Affine, Gaussian]:
    """The linearisation at the mean, and the mean and covariance of its error over the belief."""
    affine = factor.linearize(belief.mean)
    offsets = la.matvec(belief.root, draws.normal(_PROBES, belief.root.shape[-1]))
    offsets = la.arrange(torch.cat([offsets, -offsets], 1))
    exact, log_valid = factor.given_particles(offsets + belief.mean)
    errors = exact.value - la.matvec(affine.jacobian, offsets) - affine.value
    return affine, rules.fit_gaussian(Particles(factor.space.wrap(errors), log_valid))


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    """Exactly 0 up to `low` and 1 from `high`, rising smoothly on a logarithmic scale."""
    along = (value.clamp(low, high) / low).log() / math.log(high / low)
    return along.square() * (3 - 2 * along)
