"""The adaptive step for a measurement that has a `likelihood` of its own.

The usual update takes the likelihood as a Gaussian with its conditional mean and variance. Beside
it, the particles are weighed by the true density. Their posterior is used if the two densities
differ, unless too few of them survive.
"""

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending, Linearization, Posterior, choose
from torchmbf.adaptive.step import AdaptiveStep, Measured, MixtureBelief
from torchmbf.adaptive.tempering import UNUSABLE
from torchmbf.execution.context import Context
from torchmbf.filters.rbpf import Bank
from torchmbf.messages import particles as rules
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, evidence
from torchmbf.messages.particles import Particles
from torchmbf.models.function import Linearizable

_GAUSSIAN = 1e-3  # the mean squared difference of log-densities that counts as none
_SURVIVORS = 4  # the effective sample size that is enough, for each sampled entry
_OUTLIER = 2.0  # a difference by which even fewer show that the Gaussian is wrong


class PooledBlending(Blending):
    """The noise differs between the particles, and the components share its mean covariance."""

    def linearize(self, predicted: Bank, measurement: Linearizable, draws: Draws) -> Linearization:
        found = super().linearize(predicted, measurement, draws)
        noise = rules.pool(found.by_particles.noise, found.weights)
        return found._replace(by_particles=found.by_particles._replace(noise=noise))


class LikelihoodStep(AdaptiveStep):
    """It needs a `PooledBlending` that samples all the entries on which the likelihood depends."""

    def measure(self, predicted: MixtureBelief, context: Context) -> Measured:
        measured, blending = super().measure(predicted, context), self.blending
        linearized, by_moments = measured.linearized, measured.posterior
        offsets, root = linearized.cloud
        points = Particles(offsets + linearized.whole.mean, linearized.log_weights)
        exact = context.log_likelihood(points.values).clamp(min=UNUSABLE)
        means, weights, log_likelihood = rules.weigh(points, exact)
        root = blending.triangular(la.pad_columns(root, blending.size - root.shape[-1]))
        by_density = Posterior(means, root, log_likelihood, torch.ones_like(log_likelihood))

        enough = min(_SURVIVORS * len(blending.sampled), blending.num_particles / 2)
        survive = (rules.effective_size(weights) >= enough) & (log_likelihood > UNUSABLE / 2)
        ratios = _log_ratios(linearized, exact, context)
        differs = (weights * ratios.square()).sum(-1) > _GAUSSIAN
        outlier = (weights * ratios).sum(-1) > _OUTLIER
        trusted = survive | (outlier & (log_likelihood > by_moments.log_likelihood))
        posterior = choose(kernels.decision(trusted & differs), by_density, by_moments)
        report = measured.evidence | {"log_likelihood": posterior.log_likelihood}
        return measured._replace(posterior=posterior, evidence=report)


@torch.no_grad()
def _log_ratios(linearized: Linearization, exact: Tensor, context: Context) -> Tensor:
    """The true log-density less the Gaussian one at each particle, kept finite."""
    mean, _, noise = linearized.by_particles
    gaussian = evidence(Gaussian(mean + linearized.by_kalman.mean, noise), context.observation)
    return (exact - gaussian.log_density).nan_to_num(10).clamp(-10, 10)
