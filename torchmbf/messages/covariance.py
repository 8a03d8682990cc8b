"""Gaussian messages in covariance form, as the textbook has them.

These rules take fewer operations than those on roots. But the update subtracts covariances, so its
error grows with the ratio of variances, and rounding can leave a result that is no covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.messages.gaussian import Affine, Evidence, Gaussian, Observation, Prediction, score

# A difference of variances that is within so many of their roundings holds no digit.
_ROUNDINGS = 4


class Moments(NamedTuple):
    """`N(mean, cov)`, with `mean` `[B, N, D]` and `cov` `[B, N, D, D]`."""

    mean: Tensor
    cov: Tensor

    def factorised(self) -> Gaussian:
        """The same in square-root form."""
        return Gaussian(self.mean, la.cholesky(self.cov))


class Joint(NamedTuple):
    """A variable of `P` entries that depends on a Gaussian.

    Attributes:
        mean: `[B, N, P]`.
        cross: Its covariance with that Gaussian, `[B, N, P, D]`.
        signal: The part of its covariance that the Gaussian explains, `[B, N, P, P]`.
        noise: The rest of its covariance.
    """

    mean: Tensor
    cross: Tensor
    signal: Tensor
    noise: Tensor

    def marginal(self) -> Moments:
        """Integrate out the Gaussian that it depends on."""
        return Moments(self.mean, la.symmetric_sum(self.signal, self.noise))


def from_root(gaussian: Gaussian) -> Moments:
    """A Gaussian in covariance form."""
    return Moments(gaussian.mean, gaussian.cov)


def through(affine: Affine, belief: Moments) -> Joint:
    """Apply a function to a Gaussian that is centred on the point of its expansion."""
    cross = la.matmul(affine.jacobian, belief.cov)
    return Joint(affine.value, cross, la.matmul(cross, affine.jacobian.mT), la.gram(affine.noise))


def from_prediction(prediction: Prediction, root: Tensor) -> Joint:
    """A prediction that was made from a Gaussian with this root."""
    mean, response, noise = prediction
    # Sigma points take their own rounding for noise, which would make an exact reading seem lost.
    with torch.no_grad():
        rounding = (mean.abs() + la.root_std(response)) * torch.finfo(mean.dtype).eps
        shed = noise * (la.root_std(noise) <= _ROUNDINGS**2 * rounding)[..., None]
    noise = noise - shed
    return Joint(mean, la.matmul(response, root.mT), la.gram(response), la.gram(noise))


def condition(
    prior: Moments, expected: Joint, observation: Observation
) -> tuple[Moments, Evidence]:
    """The Kalman update. Missing entries take no part.

    If rounding has spoiled it, the log-density is −∞ and the posterior's covariance is NaN.
    """
    spread, cross = expected.signal + expected.noise, observation.mask(expected.cross)
    if (seen := observation.seen) is not None:
        spread = observation.mask(spread) * seen[..., None, :]
    lower = la.cholesky(spread, definite=True)
    gain = la.solve(lower, cross).mT
    whitened = la.solve_vector(lower, observation.innovation(expected.mean))
    cov, fit = prior.cov - la.gram(gain), score(lower, whitened, observation)

    plain, eps = cov.detach(), torch.finfo(cov.dtype).eps
    before, noise = la.diagonal(prior.cov.detach()), la.diagonal(expected.noise.detach())
    drowned = (noise > 0) & (noise <= _ROUNDINGS * eps * la.diagonal(spread.detach()))
    spoiled = drowned.any(-1) | (fit.log_density == torch.inf)
    # What is left of an entry that is now known exactly is rounding, and may be negative.
    known = la.diagonal(plain) <= _ROUNDINGS * eps * before
    if not _is_plainly_sound(plain, known | spoiled[..., None]):
        spoiled = spoiled | ~la.is_definite(plain, torch.where(before == 0, 1, eps**0.5 * before))
        shed = known.to(cov.dtype).masked_fill(spoiled[..., None], torch.nan)
        cov = torch.addcmul(cov, plain, shed[..., None].maximum(shed[..., None, :]), value=-1)
    posterior = Moments(la.affine(gain, whitened, prior.mean), cov)
    return posterior, fit._replace(log_density=fit.log_density.masked_fill(spoiled, -torch.inf))


def _is_plainly_sound(cov: Tensor, doubtful: Tensor) -> bool:
    """Whether a look, where that is free, shows no covariance to need mending or marking."""
    if not (cov.is_cpu and kernels.is_eager()) or doubtful.any():
        return False
    return not torch.linalg.cholesky_ex(cov.mT).info.any()
