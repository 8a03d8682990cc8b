"""A model at one step, as the two factors of the filtering graph."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.linalg import Entries
from torchmbf.messages.gaussian import Affine, Gaussian, Observation, Prediction, evidence
from torchmbf.models.model import Model
from torchmbf.models.step import Step, batched, require_output
from torchmbf.models.structure import Structure


class Factor(NamedTuple):
    """The transition or the measurement at one step, on points `[B, N, D]`."""

    model: Model
    step: Step
    is_transition: bool
    structure: Structure

    def is_shared(self, free: Entries) -> bool:
        """Whether the Jacobian in these entries is the same for all particles."""
        found = self.structure
        shared = found.shared_transition if self.is_transition else found.shared_measurement
        return shared and all(entry in self.model.linear for entry in free)

    def ignores(self, free: Entries) -> bool:
        """Whether this is a measurement that does not depend on these linear entries."""
        return self.structure.linear_unmeasured and self.is_shared(free)

    def mean(self, x: Tensor) -> Tensor:
        """The function's value."""
        model = self.model
        if self.is_transition:
            value = require_output("transition", model.transition(x, self.step), x, x.shape[-1])
        else:
            value = require_output(
                "observe", model.observe(x, self.step), x, model.observation_size
            )
        return la.arrange(value)

    def jacobian(self, x: Tensor) -> Tensor:
        """The function's Jacobian."""
        model, size = self.model, x.shape[-1]
        if self.is_transition:
            matrix = model.transition_jacobian(x, self.step)
            return batched("transition_jacobian", matrix, x, size, size)
        matrix = model.observation_jacobian(x, self.step)
        return batched("observation_jacobian", matrix, x, model.observation_size, size)

    def noise(self, x: Tensor) -> Tensor:
        """The root of the added noise's covariance."""
        if self.is_transition:
            return self.model._process_root(x, self.step)
        return self.model._observation_root(x, self.step)

    @property
    def angles(self) -> Entries:
        """The outputs that are angles."""
        return self.model.state_angles if self.is_transition else self.model.observation_angles

    def linearize(self, x: Tensor) -> Affine:
        """The first-order expansion at `x`, in all entries."""
        return Affine(self.mean(x), la.arrange(self.jacobian(x)), self.noise(x))

    def given_particles(self, x: Tensor, free: Entries = ()) -> tuple[Affine, Tensor]:
        """The factor at each particle, as an affine function of the entries `free`.

        Also returns log-weights `[B, N]`: −∞ for the particles at which the model is not finite,
        whose results are replaced by harmless ones, and 0 for the others.
        """
        shared = self.is_shared(free)
        size = x.shape[-1] if self.is_transition else self.model.observation_size

        def slope(points: Tensor) -> Tensor:
            return la.arrange(la.take_columns(self.jacobian(points), free))

        def evaluate(points: Tensor) -> list[Tensor]:
            parts = [self.mean(points), self.noise(points)]
            return [*parts, slope(points)] if free and not shared else parts

        (value, noise, *slopes), log_valid = _where_finite(evaluate, x)
        if not free:
            slopes = [x.new_zeros(1, 1, size, 0)]
        elif shared:
            slopes = [slope(_valid_particle(x, log_valid).detach())]
        return Affine(value, slopes[0], noise), log_valid


def factors(model: Model, step: Step, structure: Structure) -> tuple[Factor, Factor]:
    """The transition and the measurement."""
    return Factor(model, step, True, structure), Factor(model, step, False, structure)


class Fit(NamedTuple):
    """How well particles explain a measurement, and what they expected if that is Gaussian."""

    log_likelihood: Tensor
    expected: Prediction | None
    log_valid: Tensor


def measure(
    measurement: Factor,
    x: Tensor,
    observation: Observation,
    free: Entries = (),
    root: Tensor | None = None,
) -> Fit:
    """`log p(y | x)` at each particle, with the entries `free` integrated out under `root`."""
    model = measurement.model
    if model._gaussian:
        if measurement.ignores(free):
            free, root = (), None
        affine, log_valid = measurement.given_particles(x, free)
        expected = affine.predict(root)
        diagonal = measurement.structure.diagonal_noise and not free
        log_density = evidence(expected.marginal(), observation, diagonal).log_density
        return Fit(log_density + log_valid, expected, log_valid)

    def evaluate(points: Tensor) -> list[Tensor]:
        law = model.likelihood(points, measurement.step)
        value, seen = observation.value, observation.seen
        if seen is not None:
            # 1 lies in the support of more distributions than 0 does.
            value = value + (1 - seen)
        terms = law.log_prob(value)
        if law.event_shape:
            terms = terms[..., None].expand(-1, -1, value.shape[-1]) / value.shape[-1]
            if seen is not None:
                terms = terms.masked_fill(seen.amin(-1, True) < seen, torch.nan)
        terms = require_output("likelihood", terms, points, model.observation_size)
        return [terms if seen is None else terms.masked_fill(seen == 0, 0)]

    (terms,), log_valid = _where_finite(evaluate, x)
    return Fit(terms.sum(-1) + log_valid, None, log_valid)


def log_likelihood(
    measurement: Factor, x: Tensor, observation: Observation, free: Entries, root: Tensor | None
) -> Tensor:
    """The `log_likelihood` of `measure` alone, in fewer passes over the points where it can be."""
    plain = not free or measurement.ignores(free)
    if plain and measurement.model._gaussian and not x.requires_grad:
        expected = Gaussian(measurement.mean(x), measurement.noise(x))
        diagonal = measurement.structure.diagonal_noise
        log_density = evidence(expected, observation, diagonal).log_density
        if not log_density.requires_grad:
            return log_density.masked_fill(log_density.isnan(), -torch.inf)
    return measure(measurement, x, observation, free, root).log_likelihood


def _where_finite(
    evaluate: Callable[[Tensor], list[Tensor]], x: Tensor
) -> tuple[list[Tensor], Tensor]:
    results = evaluate(x)
    total = results[0].detach().sum(-1)
    for result in results[1:]:
        if result.shape[1] > 1:
            total = total + result.detach().sum((-2, -1))
    valid = total.abs() < torch.inf
    log_valid = torch.zeros_like(total).masked_fill_(~valid, -torch.inf)
    if any(result.requires_grad for result in results):
        # Masking a NaN result would still leave NaN in the gradient: it must not be computed.
        stand_in = _valid_particle(x, log_valid).detach()
        return evaluate(torch.where(valid[..., None], x, stand_in)), log_valid
    return [la.zero_invalid(r, valid) if r.shape[1] > 1 else r for r in results], log_valid


def _valid_particle(x: Tensor, log_valid: Tensor) -> Tensor:
    return la.gather(x, la.first_valid(log_valid))
