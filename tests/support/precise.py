"""The posterior of a linear Gaussian model in 120 decimal digits, and its derivatives.

As in `exact`, all the states and readings of a run are one Gaussian vector, which is conditioned by
the textbook formula. Nothing is inverted but the readings' covariance, so the prior and the noises
may have any rank, and so many digits leave room for any conditioning that float64 can state.
"""

import math
from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
import torch

from tests.support.exact import Posterior

DIGITS = 120
STEP = Decimal("1e-40")


class Roots(NamedTuple):
    """`x' = F x + process·w` and `y = H x + noise·e`, from `x = mean + prior·u`.

    `u`, `w` and `e` are standard normal. Roots of any width state a rank exactly, which rounded
    covariances cannot. The last four may have a time axis.
    """

    mean: torch.Tensor
    prior: torch.Tensor
    F: torch.Tensor
    process: torch.Tensor
    H: torch.Tensor
    noise: torch.Tensor


class Moments(NamedTuple):
    """Each has means `[T, D]`, covariances `[T, D, D]` and the log-likelihood, in float64."""

    filtered: Posterior
    smoothed: Posterior


def moments(roots, observations):
    """Those of one run, whose `observations` `[T, P]` have NaN for a missing entry."""
    with localcontext(prec=DIGITS):
        return _rounded(_solve(Roots(*map(_decimals, roots)), observations))


def derivatives(roots, direction, observations):
    """Those of `moments` at `roots + t·direction`, by central differences that are exact here."""
    with localcontext(prec=DIGITS):
        pairs = [*zip(map(_decimals, roots), map(_decimals, direction), strict=True)]
        ahead, behind = (
            _solve(Roots(*[value + step * change for value, change in pairs]), observations)
            for step in (STEP, -STEP)
        )
        return _rounded([(a - b) / (2 * STEP) for a, b in zip(ahead, behind, strict=True)])


def _decimals(tensor):
    return np.vectorize(Decimal, otypes=[object])(tensor.detach().double().numpy())


def _rounded(parts):
    *values, log_likelihood = (torch.tensor(np.array(part, dtype=float)) for part in parts)
    return Moments(Posterior(*values[:2], log_likelihood), Posterior(*values[2:], log_likelihood))


def _joint_law(roots, steps):
    """The states' means and covariances, and how the readings vary with them and each other."""
    moves, views = (np.broadcast_to(m, (steps, *m.shape[-2:])) for m in (roots.F, roots.H))
    process, noise = (
        np.broadcast_to(m @ m.swapaxes(-1, -2), (steps, m.shape[-2], m.shape[-2]))
        for m in (roots.process, roots.noise)
    )
    means, covs = [roots.mean], [roots.prior @ roots.prior.T]
    for k in range(steps - 1):
        means.append(moves[k] @ means[k])
        covs.append(moves[k] @ covs[k] @ moves[k].T + process[k])

    # The covariance of reading j with state k.
    cross = np.empty((steps, steps, *views.shape[1:]), dtype=object)
    for j in range(steps):
        view = views[j]
        for k in reversed(range(j + 1)):
            cross[j, k] = view @ covs[k]
            view = view @ moves[k - 1]
        for k in range(j + 1, steps):
            cross[j, k] = cross[j, k - 1] @ moves[k - 1].T
    spread = cross @ views.swapaxes(-1, -2)
    spread[range(steps), range(steps)] += noise
    expected = np.concatenate([view @ mean for view, mean in zip(views, means, strict=True)])
    cross, spread = (m.swapaxes(1, 2).reshape(len(expected), -1) for m in (cross, spread))
    return np.array(means), np.array(covs), expected, cross, spread


def _solve(roots, observations):
    steps, outputs = observations.shape
    means, covs, expected, cross, spread = _joint_law(roots, steps)
    seen = (~observations.isnan()).flatten().nonzero()[:, 0].numpy()
    errors = _decimals(observations).flatten()[seen] - expected[seen]

    # Gaussian elimination makes each reading independent of the earlier ones.
    table = np.column_stack([spread[np.ix_(seen, seen)], cross[seen], errors])
    log_likelihood = Decimal(0)
    for index in range(len(seen)):
        variance = table[index, index]
        table[index] /= variance.sqrt()
        table[index + 1 :] -= np.outer(table[index, index + 1 : len(seen)], table[index])
        log_likelihood -= ((variance * Decimal(math.tau)).ln() + table[index, -1] ** 2) / 2
    gains, whitened = table[:, len(seen) : -1].reshape(len(seen), *means.shape), table[:, -1]

    results = []
    for counts in (np.searchsorted(seen, outputs * np.arange(1, steps + 1)), [len(seen)] * steps):
        used = [(gains[:count, k], whitened[:count]) for k, count in enumerate(counts)]
        results.append(means + np.array([values @ gain for gain, values in used]))
        results.append(covs - np.array([gain.T @ gain for gain, _ in used]))
    return [*results, log_likelihood]
