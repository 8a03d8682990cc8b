"""What a prediction says about the state and the measurement, before the measurement is used."""

import torch
from torch import Tensor
from torch.distributions import Independent

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.filters.context import Context
from torchmbf.linalg import Entries
from torchmbf.messages.angles import wrap
from torchmbf.messages.gaussian import Gaussian, Observation
from torchmbf.messages.particles import Particles, project
from torchmbf.models.calling import call
from torchmbf.models.factors import Factor


def expected_by_particles(
    cloud: Particles, context: Context, free: Entries = (), root: Tensor | None = None
) -> Gaussian:
    """The moments of the measurement under particles whose entries `free` have this `root`."""
    measurement = context.measurement
    if not measurement.model.has_gaussian_noise:
        each, log_valid = _likelihood_moments(measurement, cloud.values)
        return project(each, (cloud.log_weights + log_valid).softmax(-1), measurement.angles)
    if measurement.ignores(free):
        free, root = (), None
    affine, log_valid = measurement.given_particles(cloud.values, free)
    values, response, noise = affine.predict(root)
    weights = (cloud.log_weights + log_valid).softmax(-1)
    mean, signal = project(Gaussian(values, response), weights, measurement.angles)
    return Gaussian(mean, la.block([[signal, noise]]))


def describe_moments(name: str, gaussian: Gaussian, angles: Entries) -> Report:
    """A run's Gaussian as the results `<name>_mean` and `<name>_cov`."""
    return {f"{name}_mean": wrap(gaussian.mean, angles)[:, 0], f"{name}_cov": gaussian.cov[:, 0]}


def describe_residual(expected: Gaussian, observation: Observation) -> Report:
    """The innovation and its covariance, with NaN for the entries that are missing."""
    innovation, cov = observation.innovation(expected.mean), expected.cov
    if observation.seen is not None:
        innovation, cov = blank_entries(innovation, cov, observation.seen)
    return {"innovation": innovation[:, 0], "innovation_cov": cov[:, 0]}


def blank_entries(vector: Tensor, cov: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Put NaN in the entries, rows and columns where `present` is 0."""
    pairs = present[..., None] * present[..., None, :]
    return torch.where(present != 0, vector, torch.nan), torch.where(pairs != 0, cov, torch.nan)


def _likelihood_moments(measurement: Factor, x: Tensor) -> tuple[Gaussian, Tensor]:
    """The moments of the model's own likelihood at each particle, and which have a finite mean."""
    law = call(measurement.model.likelihood, x, measurement.step)
    try:
        if not law.event_shape or isinstance(law, Independent):
            root = law.stddev.diag_embed()
        else:
            root = la.cholesky(law.covariance_matrix)
        mean = law.mean
    except (NotImplementedError, AttributeError):
        raise ValueError(
            f"innovations and forecasts need the mean and the covariance of the likelihood, which "
            f"{type(law).__name__} does not give"
        ) from None
    valid = mean.detach().sum(-1).abs() < torch.inf
    log_valid = torch.zeros_like(valid, dtype=x.dtype).masked_fill(~valid, -torch.inf)
    return Gaussian(la.zero_invalid(mean, valid), la.zero_invalid(root, valid)), log_valid
