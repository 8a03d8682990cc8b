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
from torchmbf.messages.angles import among, nearest, unwrap_unless_normal, wrap
from torchmbf.messages.draws import Draws, EvenDraws
from torchmbf.messages.gaussian import (
    Affine,
    Gaussian,
    Observation,
    Prediction,
    condition,
    evidence,
    sample_part,
)
from torchmbf.messages.particles import Particles
from torchmbf.messages.unscented import angular_spread, unscented
from torchmbf.models.devices import has_float64
from torchmbf.models.function import Linearizable
from torchmbf.models.model import Model

# Each pair is the range over which a reason to use particles goes from none to full.
_MEASUREMENT_NONLINEARITY = (0.1, 0.5)  # mean squared linearisation error, over the noise
_TRANSITION_NONLINEARITY = (0.003, 0.03)  # the same, over the predicted variance
_SURVIVORS = (1.0, 4.0)  # the effective sample size to be expected, for each drawn entry
_CELL = 0.5  # the narrowest kernel, in spacings between neighbouring particles
_ANCHORS = 3  # particles around which the kernel is passed through the transition
_PROBES = 8  # pairs of points on which the transition's linearisation error is measured

Message = TypeVar("Message")


class Views(NamedTuple):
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
        kernel: The root of the covariance that they share.
        log_likelihood: Of the measurement, `[B]`.
        share: The share of the uncertainty that lay between the components, `[B]`.
    """

    means: Particles
    kernel: Tensor
    log_likelihood: Tensor
    share: Tensor


class Move(NamedTuple):
    """The moved means, and the parts of the next kernel's root."""

    means: Particles
    by_drawn: Tensor  # the response to the kernel's first columns
    by_free: Tensor  # and to its others
    error: Tensor  # of linearising
    noise: Tensor

    def mixture(self) -> Bank:
        """The next prediction."""
        root = la.triangularize(la.block([[self.by_drawn, self.error, self.noise]]))
        parts = [root, self.by_free] if self.by_free.shape[-1] else [root]
        return Bank(self.means, la.block([parts]))


class Blending(NamedTuple):
    """The rules for a mixture over `size` entries, of which the particles draw those in `drawn`."""

    size: int
    drawn: Entries
    angles: Entries
    num_particles: int

    @classmethod
    def of(cls, model: Model, entries: Entries, num_particles: int) -> "Blending":
        """The rules for these entries of a model's state."""
        drawn, angles = among(model.nonlinear, entries), among(model.state_angles, entries)
        return cls(len(entries), tuple(sorted(drawn)) or (0,), angles, num_particles)

    @property
    def free(self) -> Entries:
        """The entries that are conditioned on the drawn ones."""
        return la.others(self.drawn, self.size)

    def moments(self, mixture: Bank) -> Gaussian:
        """The overall mean and covariance."""
        weights = mixture.particles.weights
        means = unwrap_unless_normal(mixture.particles.values, weights[..., None], self.angles)
        return rules.project(Gaussian(means, mixture.root), weights)

    def update(self, views: Views, angle: Tensor, observation: Observation) -> Posterior:
        """Blend the two views, and condition the mixture on the measurement."""
        posterior, fit = condition(*blend(views, angle), observation)
        updated = Particles(posterior.mean, views.log_weights)
        means, weights, log_likelihood = rules.weigh(updated, fit.log_density)
        kernel = self.triangular(rules.pool(posterior.root, weights))
        return Posterior(means, kernel, log_likelihood, angle[:, 0].sin().square())

    def views(self, predicted: Bank, measurement: Linearizable, draws: Draws) -> Views:
        """The prediction as one Gaussian and as particles, and the error of linearising there."""
        log_weights, weights = predicted.particles.log_weights, predicted.particles.weights
        # Once unwrapped around a common centre, angles can be treated as plain numbers.
        means = predicted.particles.values
        means = unwrap_unless_normal(means, weights[..., None], self.angles)
        mixture = Gaussian(means, predicted.root)
        whole = rules.project(mixture, weights).compact()
        if weights.shape[1] < self.num_particles:
            # The prior is the widest belief, so the gaps between its particles matter most.
            log_weights = log_weights - math.log(self.num_particles)
            if has_float64(weights.device):
                draws = EvenDraws(draws.split(1).keys, draws.dtype)
        points, root = sample_part(mixture, self.drawn, self.num_particles, draws)
        root = la.triangularize(rules.pool(root, weights))
        exact, log_valid = measurement.given_particles(points, self.free)
        log_weights = log_weights + log_valid

        affine = measurement.linearize(whole.mean)
        offsets = points - whole.mean
        linear_part = la.matvec(affine.jacobian, offsets)
        errors = wrap(exact.value - linear_part - affine.value, measurement.angles)
        bias, error_root = rules.fit_gaussian(Particles(errors, log_weights))
        by_particles = exact.predict(root)._replace(mean=linear_part + errors - bias)
        if exact.jacobian.shape[1] > 1:
            # The linearisation also misses how the Jacobian in the linear entries varies.
            variation = la.matmul(
                exact.jacobian - la.take_columns(affine.jacobian, self.free), root
            )
            error_root = la.block([[error_root, rules.pool(variation, log_weights.softmax(-1))]])
        by_kalman = Prediction(affine.value + bias, affine.predict(whole.root).response, error_root)
        cloud = Gaussian(offsets, la.embed_rows(root, self.free, self.size))
        return Views(whole, by_kalman, bias, cloud, by_particles, log_weights)

    def blend_angle(
        self,
        views: Views,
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
        noise, error = views.by_particles.noise, views.by_kalman.noise
        by_measurement = _ramp(nonlinearity.sum(-1), *_MEASUREMENT_NONLINEARITY)

        affine, (bias, error_root) = _linearization_error(transition, views.whole, draws)
        squared_error = error_root.square().sum(-1) + bias.square()
        variance = affine.predict(views.whole.root).marginal().root.square().sum(-1) + squared_error
        relative = squared_error / variance.masked_fill(variance == 0, 1)
        by_transition = transition_weight * _ramp(relative.amax(-1), *_TRANSITION_NONLINEARITY)

        # The effective sample size falls by √(det S_given / det S_overall), for the innovation
        # covariances given a particle and overall. Neither depends on the measured value.
        zero = torch.zeros_like(views.bias)
        centre = Observation(zero, seen)
        overall = la.block([[views.by_kalman.response, error, noise]])
        given = rules.pool(views.by_particles.marginal().root, views.weights)
        wide, narrow = (evidence(Gaussian(zero, root), centre)[0] for root in (overall, given))
        count, size = self.num_particles, len(self.drawn)
        survive = _ramp(
            count / size * (wide - narrow).nan_to_num(0).clamp(max=0).exp(), *_SURVIVORS
        )

        # The kernel is never narrower than the gaps between particles. Where too few would survive,
        # it is wide enough that they do even if every measured entry is informative.
        narrowest = min(_CELL * count ** (-1 / size), 1)
        safe = min(_SURVIVORS[1] * size / count, 1) ** (1 / noise.shape[-2])
        most, least = math.acos(narrowest), math.acos(max(safe, narrowest))
        needed = 1 - (1 - by_measurement) * (1 - by_transition)
        return needed * (least + (most - least) * survive), survive

    def move(self, chosen: Particles, kernel: Tensor, transition: Linearizable) -> Move:
        """Move each component's mean exactly, and the kernel as it moves around a few of them."""
        exact, log_valid = transition.given_particles(chosen.values, self.free)
        size = len(self.drawn)
        stride = max(self.num_particles // _ANCHORS, 1)
        anchors = chosen.values[:, stride // 2 :: stride][:, :_ANCHORS]
        shift, by_drawn, error_root = _secants(transition, anchors, kernel[..., :size])
        by_free = kernel[:1, :1, :, :0]
        if self.free:
            by_free = la.matmul(exact.jacobian, la.take_rows(kernel, self.free)[..., size:])
        means = nearest(exact.value, chosen.values, transition.angles) + shift
        moved = Particles(means, chosen.log_weights + log_valid)
        return Move(moved, by_drawn, by_free, error_root, exact.noise)

    def triangular(self, root: Tensor) -> Tensor:
        """A square-root factor whose first columns alone move the drawn entries."""
        order = self.drawn + self.free
        lower = la.triangularize(la.take_rows(root, order))
        return la.take_rows(lower, tuple([order.index(entry) for entry in range(len(order))]))


def measure_nonlinearity(views: Views, observation: Observation) -> Tensor:
    """Each reading's mean squared linearisation error in units of the noise, `[B, 1, P]`."""
    errors = observation.mask(la.block([[views.by_kalman.noise, views.bias[..., None]]]))
    lower = la.triangularize(observation.mask(views.by_particles.noise))
    return la.solve(lower, errors).square().sum(-1)


def choose(flags: Tensor, first: Message, second: Message) -> Message:
    """The first message in the runs `[B]` that are flagged, and the second in the others."""
    return tree_map(lambda a, b: torch.where(spread(flags, a), a, b), first, second)


def blend(views: Views, angle: Tensor) -> tuple[Gaussian, Prediction]:
    """Shrink the particles toward their mean, and widen the kernel to keep the covariance."""
    between, within = angle.sin()[..., None], angle.cos()[..., None]
    kalman, particle = within[..., None], between[..., None]
    belief = Gaussian(
        views.cloud.mean * between + views.whole.mean,
        la.block([[kalman * views.whole.root, particle * views.cloud.root]]),
    )
    expected = Prediction(
        views.by_particles.mean * between + views.by_kalman.mean,
        la.block([[kalman * views.by_kalman.response, particle * views.by_particles.response]]),
        la.block([[kalman * views.by_kalman.noise, views.by_particles.noise]]),
    )
    return belief, expected


def _secants(factor: Linearizable, anchors: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pass a kernel through the factor by sigma points around each anchor, and average.

    Returns the shift of the mean, the response to the root's columns, and the root of the rest.
    Secants, unlike a Jacobian, do not blow up a kernel that is wider than the function's features.
    """

    def function(points: Tensor) -> Tensor:
        exact, log_valid = factor.given_particles(la.arrange(points.flatten(1, 2)))
        values = exact.value.view(points.shape)
        valid = log_valid.view(*points.shape[:-1], 1) == 0
        return torch.where(
            valid & valid[:, :, :1], wrap(values - values[:, :, :1], factor.angles), 0
        )

    reach = math.sqrt(max(root.shape[-1], 3))
    kernels = Gaussian(anchors, root)
    spread = angular_spread(kernels, factor.angles, function)
    shift, response, error_root = unscented(function, kernels, (), reach, spread=spread)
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
    return affine, rules.fit_gaussian(Particles(wrap(errors, factor.angles), log_valid))


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    """Exactly 0 up to `low` and 1 from `high`, rising smoothly on a logarithmic scale."""
    along = (value.clamp(low, high) / low).log() / math.log(high / low)
    return along.square() * (3 - 2 * along)
