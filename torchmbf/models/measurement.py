"""A model's measurement at one step, with one class for each noise law."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, StudentT

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.gaussian import Affine, Gaussian, Observation, Prediction, evidence
from torchmbf.messages.particles import Particles, project
from torchmbf.models import derivatives
from torchmbf.models.calling import call
from torchmbf.models.equations import observation_space, overrides
from torchmbf.models.function import (
    Evaluate,
    NoisyFunction,
    cubature_points,
    find_finite,
    valid_particle,
    where_finite,
    zero_invalid,
)
from torchmbf.models.model import Model
from torchmbf.models.noise import observation_diagonal, observation_root
from torchmbf.models.step import Step, batched, require_output
from torchmbf.models.structure import Structure
from torchmbf.spaces import Space


class NoMomentsError(ValueError):
    """The measurement has no mean and covariance to give, for this `cause`."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            "innovations and forecasts need the mean and the covariance of the likelihood, but "
            + cause
        )
        self.cause = cause


class Fit(NamedTuple):
    """How well particles explain a measurement, and what they expected if that is Gaussian."""

    log_likelihood: Tensor
    expected: Prediction | None
    log_valid: Tensor


@dataclass(eq=False)
class Measurement(NoisyFunction):
    """`y = observe(x) + e` at one step, with Gaussian `e`.

    Attributes:
        seen: 0 for each output that is missing and need not be finite, and else 1, `[B, 1, P]`.
    """

    seen: Tensor | None = None
    is_gaussian: ClassVar[bool] = True

    @property
    def space(self) -> Space:
        return observation_space(self.model)

    def mean(self, x: Tensor) -> Tensor:
        value = self._outputs(self._value(x))
        if self.seen is None or not value.requires_grad:
            return value
        return _with_gradient_of(value, self._outputs(self._value(self._nudged(x))))

    def unarranged(self, x: Tensor) -> Tensor:
        value = call(self.model.observe, x, self.step)
        return require_output("observe", value, x, self.model.observation_size)

    def jacobian(self, x: Tensor) -> Tensor:
        matrix = call(self.model.observation_jacobian, x, self.step)
        return batched("observation_jacobian", matrix, x, self.model.observation_size, x.shape[-1])

    def noise(self, x: Tensor) -> Tensor:
        return self._scaled(observation_root(self.model, x, self.step))

    def compact_noise(self, x: Tensor) -> Tensor:
        if not self.structure.diagonal_noise:
            return self.noise(x)
        return self._scaled(self.from_entries(observation_diagonal(self.model, self.step)))

    def is_shared(self, free: Entries) -> bool:
        return self.structure.shared_measurement and all(e in self.model.linear for e in free)

    def ignores(self, free: Entries) -> bool:
        return self.structure.linear_unmeasured and self.is_shared(free)

    def linearize(self, x: Tensor) -> Affine:
        if self.seen is None:
            return super().linearize(x)
        here, nudged = self.jacobian(x), self.jacobian(self._nudged(x))
        singular = ~(here.detach().sum((-2, -1), keepdim=True).abs() < torch.inf)
        nudged = torch.where(singular & (self.seen == 0)[..., None], 0, nudged)
        jacobian = torch.where(singular, nudged, here.detach())
        if nudged.requires_grad:
            jacobian = _with_gradient_of(jacobian, nudged)
        return Affine(self.mean(x), self._zero_missing(jacobian), self.noise(x))

    def fit(
        self, x: Tensor, observation: Observation, free: Entries = (), root: Tensor | None = None
    ) -> Fit:
        """`log p(y | x)` at each particle, with the entries `free` integrated out.

        `root` is a square-root factor of their covariance.
        """
        if self.ignores(free):
            free, root = (), None
        affine, log_valid = self.given_particles(x, free)
        expected = affine.predict(root)
        diagonal = self.structure.diagonal_noise and not free
        log_density = evidence(expected.marginal(), observation, diagonal).log_density
        return Fit(log_density + log_valid, expected, log_valid)

    def log_likelihood(
        self, x: Tensor, observation: Observation, free: Entries, root: Tensor | None
    ) -> Tensor:
        """The `log_likelihood` of `fit` alone, in fewer passes over the points where it can be."""
        if self.is_gaussian and (not free or self.ignores(free)) and not x.requires_grad:
            expected = Gaussian(self.mean(x), self.noise(x))
            log_density = evidence(expected, observation, self.structure.diagonal_noise).log_density
            if not log_density.requires_grad:
                return log_density.masked_fill(log_density.isnan(), -torch.inf)
        return self.fit(x, observation, free, root).log_likelihood

    def moments(self, cloud: Particles, free: Entries = (), root: Tensor | None = None) -> Gaussian:
        """Its mean and covariance under particles whose entries `free` have this `root`."""
        if self.ignores(free):
            free, root = (), None
        affine, log_valid = self.given_particles(cloud.values, free)
        values, response, noise = affine.predict(root)
        weights = (cloud.log_weights + log_valid).softmax(-1)
        mean, signal = project(Gaussian(values, response), weights, self.space)
        return Gaussian(mean, la.block([[signal, noise]]))

    def joint_law(self, x: Tensor) -> str | None:
        """The name of what needs all of a measurement or none, if anything does."""
        return None

    def from_entries(self, values: Tensor) -> Tensor:
        """One value for each output, from one for each of the model's entries, `[B, N, P, ...]`."""
        return values

    def to_entries(self, values: Tensor, absent: Tensor | float, axis: int = 2) -> Tensor:
        """The inverse, along an axis. An entry that no output stands for gets `absent`."""
        return values

    def in_order(self, values: Tensor) -> Tensor:
        """One value for each output, `[B, 1, outputs, ...]`, in the order of their entries."""
        return values

    def _value(self, x: Tensor) -> Tensor:
        return la.arrange(self.unarranged(x))

    def _outputs(self, value: Tensor) -> Tensor:
        return self._zero_missing(self.from_entries(value))

    def _zero_missing(self, rows: Tensor) -> Tensor:
        """Put zeros in place of the value or the Jacobian of each missing output."""
        if self.seen is None:
            return rows
        seen = self.seen if rows.dim() == 3 else self.seen[..., None]
        return la.arrange(torch.where(seen != 0, rows, 0))

    def _nudged(self, x: Tensor) -> Tensor:
        """The points at which to differentiate: a rounding error away, if an output is missing.

        A backward pass spreads one output's infinite derivative to all the others, as 0·∞. That
        happens only at single points, as where the state is exactly on a landmark.
        """
        assert self.seen is not None
        return x + nudge(x) * (1 - self.seen.amin(-1, keepdim=True))

    def _where_finite(self, evaluate: Evaluate, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """A point stays if only its missing outputs are not finite, but passes no gradient."""
        if self.seen is None:
            return where_finite(evaluate, x)

        def zero_missing(parts: list[Tensor]) -> list[Tensor]:
            return [self._outputs(parts[0]), parts[1], *map(self._zero_missing, parts[2:])]

        raw = evaluate(x)
        results = zero_missing(raw)
        valid, log_valid = find_finite(results)
        results = zero_invalid(results, valid)
        if not any(result.requires_grad for result in results):
            return results, log_valid
        finite, log_finite = find_finite(raw)
        stand_in = valid_particle(x, log_finite).detach()
        again = zero_missing(evaluate(self._nudged(torch.where(finite[..., None], x, stand_in))))
        return list(map(_with_gradient_of, results, zero_invalid(again, finite))), log_valid


class LikelihoodMeasurement(Measurement):
    """`y ~ likelihood(x)` at one step.

    `mean` and `noise` are those of `y` given `x`. `fit` and `moments` take whole points, so there
    it may not depend on the entries that are integrated out.
    """

    is_gaussian = False

    def fit(
        self, x: Tensor, observation: Observation, free: Entries = (), root: Tensor | None = None
    ) -> Fit:
        def evaluate(points: Tensor) -> list[Tensor]:
            value, seen = observation.value, observation.seen
            if seen is not None:
                # 1 lies in the support of more distributions than 0 does.
                value = value + (1 - seen)
            terms = self._terms(points, value)
            if seen is not None and terms.shape[-1] < seen.shape[-1]:
                some = seen.amax(-1, True)
                terms, seen = terms.masked_fill(seen.amin(-1, True) < some, torch.nan), some
            return [terms if seen is None else terms.masked_fill(seen == 0, 0)]

        (terms,), log_valid = where_finite(evaluate, x)
        return Fit(terms.sum(-1) + log_valid, None, log_valid)

    def moments(self, cloud: Particles, free: Entries = (), root: Tensor | None = None) -> Gaussian:
        mean, root = self.unarranged(cloud.values), self.noise(cloud.values)
        valid, log_valid = find_finite([mean])
        each = Gaussian(la.zero_invalid(mean, valid), la.zero_invalid(root, valid))
        return project(each, (cloud.log_weights + log_valid).softmax(-1), self.space)

    def unarranged(self, x: Tensor) -> Tensor:
        mean = _moment(self._law(x), "mean")
        return require_output("likelihood", mean, x, self.model.observation_size)

    def jacobian(self, x: Tensor) -> Tensor:
        return derivatives.jacobian(self.unarranged, x, self.model.observation_size)

    def noise(self, x: Tensor) -> Tensor:
        return self._root(self._spread(x), False)

    def compact_noise(self, x: Tensor) -> Tensor:
        return self._root(self._spread(x), True)

    def noise_over(self, belief: Gaussian, compact: bool = False) -> Tensor:
        return self._root(self._spread(cubature_points(belief)).mean(1, keepdim=True), compact)

    def joint_law(self, x: Tensor) -> str | None:
        return type(law).__name__ if (law := self._law(x)).event_shape else None

    def _law(self, x: Tensor) -> Distribution:
        return call(self.model.likelihood, x, self.step)

    def _terms(self, x: Tensor, value: Tensor) -> Tensor:
        """The log-density `[B, N, 1]`, or that of each entry."""
        terms = (law := self._law(x)).log_prob(value)
        if law.event_shape:
            return require_output("likelihood", terms[..., None], x, 1)
        return require_output("likelihood", terms, x, self.model.observation_size)

    def _spread(self, x: Tensor) -> Tensor:
        """The variances `[B, N, P]` of independent entries, or else the covariance."""
        law = self._law(x)
        law = law.base_dist if isinstance(law, Independent) else law
        if type(law) is StudentT:  # Its own `variance` selects by a mask, which does not fuse.
            return law.scale.square() * law.df / (law.df - 2)
        return _moment(law, "covariance_matrix" if law.event_shape else "variance")

    def _root(self, spread: Tensor, compact: bool) -> Tensor:
        if spread.dim() == 4:
            return la.cholesky(spread)
        if self.seen is not None:
            spread = torch.where((self.seen != 0) | (spread >= 0), spread, 0)
        std = spread.masked_fill(zero := spread == 0, 1).sqrt().masked_fill(zero, 0)
        return std if compact else la.arrange(std.diag_embed())


class ScoredMeasurement(LikelihoodMeasurement):
    """A measurement that `observation_log_prob` scores. Any moments come from `likelihood`."""

    def joint_law(self, x: Tensor) -> str | None:
        terms = self._terms(x, x.new_ones(1, 1, self.model.observation_size))
        return "observation_log_prob" if terms.shape[-1] == 1 else None

    def _law(self, x: Tensor) -> Distribution:
        if not overrides(self.model, "likelihood"):
            raise NoMomentsError("the model has only observation_log_prob")
        return super()._law(x)

    def _terms(self, x: Tensor, value: Tensor) -> Tensor:
        terms = call(self.model.observation_log_prob, x, value.expand(*x.shape[:2], -1), self.step)
        if isinstance(terms, Tensor) and terms.shape == x.shape[:2]:
            terms = terms[..., None]
        each = getattr(terms, "shape", ())[-1:] == value.shape[-1:]
        return require_output("observation_log_prob", terms, x, value.shape[-1] if each else 1)


def _moment(law: Distribution, name: str) -> Tensor:
    try:
        return getattr(law, name)
    except (NotImplementedError, AttributeError):
        raise NoMomentsError(f"{type(law).__name__} does not give its {name}") from None


def measurement_at(
    model: Model, step: Step, structure: Structure, seen: Tensor | None = None
) -> Measurement:
    """The measurement of the class that suits the model's noise."""
    return measurement_class(model)(model, step, structure, None, seen)


def measurement_class(model: Model) -> type[Measurement]:
    """That class."""
    if model.has_gaussian_noise:
        return Measurement
    return ScoredMeasurement if overrides(model, "observation_log_prob") else LikelihoodMeasurement


def nudge(x: Tensor) -> Tensor:
    """A distance of about one rounding error, whose fourth power does not underflow."""
    info = torch.finfo(x.dtype)
    return x.detach().abs() * info.eps + info.tiny**0.25


def _with_gradient_of(value: Tensor, other: Tensor) -> Tensor:
    return value.detach() + (other - other.detach())
