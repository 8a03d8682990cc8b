"""A Kalman filter and a particle filter that share each measurement."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.filters.context import Context
from torchmbf.filters.particle import ParticleFilter, describe_cloud
from torchmbf.filters.rbpf import Bank
from torchmbf.linalg import Entries
from torchmbf.messages import particles as rules
from torchmbf.messages.angles import nearest, unwrap_unless_normal, wrap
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
from torchmbf.messages.resampling import resample
from torchmbf.messages.unscented import angular_spread, unscented
from torchmbf.models.devices import has_float64
from torchmbf.models.factors import Factor

# Each pair is the range over which a reason to use particles goes from none to full.
_MEASUREMENT_NONLINEARITY = (0.1, 0.5)  # mean squared linearisation error, over the noise
_TRANSITION_NONLINEARITY = (0.003, 0.03)  # the same, over the predicted variance
_SURVIVORS = (1.0, 4.0)  # the effective sample size to be expected, for each drawn entry
_CELL = 0.5  # the narrowest kernel, in spacings between neighbouring particles
_ANCHORS = 3  # particles around which the kernel is passed through the transition
_PROBES = 8  # pairs of points on which the transition's linearisation error is measured


class _Belief(NamedTuple):
    """The mixture, and each measurement entry's nonlinearity when it was last seen, `[B, 1, P]`."""

    mixture: Bank
    nonlinearity: Tensor


class _Views(NamedTuple):
    """One prediction as each filter sees it, with the measurement that each expects."""

    whole: Gaussian  # the Kalman filter's: a single Gaussian
    by_kalman: Prediction  # its `noise` is the linearisation error alone
    bias: Tensor  # the mean linearisation error, which `by_kalman.mean` includes
    cloud: Gaussian  # the particle filter's, as offsets from `whole.mean`
    by_particles: Prediction  # as offsets from `by_kalman.mean`; its `noise` is the model's
    log_weights: Tensor


class AdaptiveDBF(ParticleFilter):
    """A Kalman filter where the model is nearly linear, particles where it is not.

    The belief is a mixture of Gaussians with one covariance for each run. Each step chooses how
    much of the uncertainty lies between the components and how much within them, and then makes a
    single update, so each measurement is counted once. With none between them it is a Kalman
    filter, and with all it is an RBPF. The result's `particle_share` reports the choice.

    Args:
        model: The state-space model.
        num_particles: Particles for each run.
        resampler: By default systematic, at every step, with stop-gradient.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    uses_linear_entries = True

    def start(self, prior: Gaussian, draws: Draws) -> _Belief:
        unseen = prior.mean.new_zeros(len(prior.mean), 1, self.model.observation_size)
        return _Belief(Bank(rules.equally_weighted(prior.mean), prior.root), unseen)

    def recurse(self, predicted: _Belief, context: Context) -> tuple[_Belief, Report]:
        if isinstance(predicted, Bank):  # A streaming state that version 0.1 pickled.
            predicted = _Belief(predicted, predicted.root.new_zeros(()))
        angles, observation = self.model.state_angles, context.observation
        views = self._views(predicted.mixture, context)
        nonlinearity = _nonlinearity(views, observation, predicted.nonlinearity)
        angle, log_weights = self._blend_angle(views, nonlinearity, context), views.log_weights
        belief, expected = _blend(views, angle)

        posterior, fit = condition(belief, expected, observation)
        updated = Particles(posterior.mean, log_weights)
        filtered, weights, log_likelihood = rules.weigh(updated, fit.log_density)
        kernel = self._triangular(rules.pool(posterior.root, weights))
        chosen = resample(self.resampler, filtered, weights, context.draws, angles).particles

        means = unwrap_unless_normal(filtered.values, weights[..., None], angles)
        report = describe_cloud(means, weights, (), context.keep, kernel)
        if "particles" in report:
            report["particles"] = wrap(means, angles)
        report |= {"log_likelihood": log_likelihood, "particle_share": angle[:, 0].sin().square()}
        if "nis" in context.keep:
            overall = rules.project(expected.marginal(), log_weights.softmax(-1))
            report["nis"] = evidence(overall, observation).distance[:, 0]
        return _Belief(self._move(chosen, kernel, context.transition), nonlinearity), report

    @property
    def jacobian_entries(self) -> Entries:
        return tuple(range(self.model.state_size))

    @property
    def _drawn(self) -> Entries:
        return self.model.nonlinear or (0,)

    @property
    def _free(self) -> Entries:
        return la.others(self._drawn, self.model.state_size)

    def _moments(self, predicted: _Belief, context: Context) -> Gaussian:
        cloud, root = predicted if isinstance(predicted, Bank) else predicted.mixture
        weights = cloud.weights
        means = unwrap_unless_normal(cloud.values, weights[..., None], self.model.state_angles)
        return rules.project(Gaussian(means, root), weights)

    def _expected(self, predicted: _Belief, context: Context) -> Gaussian:
        views = self._views(
            predicted if isinstance(predicted, Bank) else predicted.mixture, context
        )
        mean, response, error = views.by_kalman
        return Gaussian(mean, la.block([[response, error, views.by_particles.noise]]))

    def _views(self, predicted: Bank, context: Context) -> _Views:
        model, measurement = self.model, context.measurement
        log_weights, weights, draws = (
            predicted.particles.log_weights,
            predicted.particles.weights,
            context.draws,
        )
        # Once unwrapped around a common centre, angles can be treated as plain numbers.
        means = predicted.particles.values
        means = unwrap_unless_normal(means, weights[..., None], model.state_angles)
        mixture = Gaussian(means, predicted.root)
        whole = rules.project(mixture, weights).compact()
        if weights.shape[1] < self.num_particles:
            # The prior is the widest belief, so the gaps between its particles matter most.
            log_weights = log_weights - math.log(self.num_particles)
            if has_float64(weights.device):
                draws = EvenDraws(draws.split(1).keys, draws.dtype)
        points, root = sample_part(mixture, self._drawn, self.num_particles, draws)
        root = la.triangularize(rules.pool(root, weights))
        exact, log_valid = measurement.given_particles(points, self._free)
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
                exact.jacobian - la.take_columns(affine.jacobian, self._free), root
            )
            error_root = la.block([[error_root, rules.pool(variation, log_weights.softmax(-1))]])
        by_kalman = Prediction(affine.value + bias, affine.predict(whole.root).response, error_root)
        cloud = Gaussian(offsets, la.embed_rows(root, self._free, model.state_size))
        return _Views(whole, by_kalman, bias, cloud, by_particles, log_weights)

    def _blend_angle(self, views: _Views, nonlinearity: Tensor, context: Context) -> Tensor:
        """The angle `[B, 1]` that turns the Kalman filter, at 0, into the particles, at π/2."""
        noise, error = views.by_particles.noise, views.by_kalman.noise
        by_measurement = _ramp(nonlinearity.sum(-1), *_MEASUREMENT_NONLINEARITY)

        affine, (bias, error_root) = _linearization_error(
            context.transition, views.whole, context.draws
        )
        squared_error = error_root.square().sum(-1) + bias.square()
        variance = affine.predict(views.whole.root).marginal().root.square().sum(-1) + squared_error
        relative = squared_error / variance.masked_fill(variance == 0, 1)
        by_transition = _ramp(relative.amax(-1), *_TRANSITION_NONLINEARITY)

        # The effective sample size falls by √(det S_given / det S_overall), for the innovation
        # covariances given a particle and overall. Neither depends on the measured value.
        zero = torch.zeros_like(views.bias)
        centre = Observation(zero, context.observation.seen)
        overall = la.block([[views.by_kalman.response, error, noise]])
        given = rules.pool(views.by_particles.marginal().root, views.log_weights.softmax(-1))
        wide, narrow = (evidence(Gaussian(zero, root), centre)[0] for root in (overall, given))
        count, size = self.num_particles, len(self._drawn)
        survive = _ramp(
            count / size * (wide - narrow).nan_to_num(0).clamp(max=0).exp(), *_SURVIVORS
        )

        # The kernel is never narrower than the gaps between particles. Where too few would survive,
        # it is wide enough that they do even if every measured entry is informative.
        narrowest = min(_CELL * count ** (-1 / size), 1)
        safe = min(_SURVIVORS[1] * size / count, 1) ** (1 / self.model.observation_size)
        most, least = math.acos(narrowest), math.acos(max(safe, narrowest))
        needed = 1 - (1 - by_measurement) * (1 - by_transition)
        return needed * (least + (most - least) * survive)

    def _move(self, chosen: Particles, kernel: Tensor, transition: Factor) -> Bank:
        """Move each component's mean exactly, and the kernel as it moves around a few of them."""
        exact, log_valid = transition.given_particles(chosen.values, self._free)
        size, count = len(self._drawn), self.num_particles
        stride = max(count // _ANCHORS, 1)
        anchors = chosen.values[:, stride // 2 :: stride][:, :_ANCHORS]
        shift, response, error_root = _secants(transition, anchors, kernel[..., :size])
        parts = [la.triangularize(la.block([[response, error_root, exact.noise]]))]
        if self._free:
            parts.append(la.matmul(exact.jacobian, la.take_rows(kernel, self._free)[..., size:]))
        root = la.block([parts])
        means = nearest(exact.value, chosen.values, transition.angles) + shift
        return Bank(Particles(means, chosen.log_weights + log_valid), root)

    def _triangular(self, root: Tensor) -> Tensor:
        """A square-root factor whose first columns alone move the drawn entries."""
        order = self._drawn + self._free
        lower = la.triangularize(la.take_rows(root, order))
        return la.take_rows(lower, tuple([order.index(entry) for entry in range(len(order))]))


def _nonlinearity(views: _Views, observation: Observation, earlier: Tensor) -> Tensor:
    """Each entry's mean squared linearisation error in units of the noise, `[B, 1, P]`.

    A missing entry keeps its earlier value, so a gap does not merge the modes that it has made.
    """
    errors = observation.mask(la.block([[views.by_kalman.noise, views.bias[..., None]]]))
    lower = la.triangularize(observation.mask(views.by_particles.noise))
    now = la.solve(lower, errors).square().sum(-1)
    return now if observation.seen is None else torch.where(observation.seen == 0, earlier, now)


def _blend(views: _Views, angle: Tensor) -> tuple[Gaussian, Prediction]:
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


def _secants(factor: Factor, anchors: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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


def _linearization_error(factor: Factor, belief: Gaussian, draws: Draws) -> tuple[Affine, Gaussian]:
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
