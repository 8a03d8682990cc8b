"""The measurement update of several blocks: each block's own, and the Kalman filter's over all."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.filters.rbpf import Bank
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import (
    Affine,
    Gaussian,
    Observation,
    Prediction,
    condition,
    evidence,
)
from torchmbf.networks import progressive, sharing
from torchmbf.networks.blending import Posterior, blend, choose, measure_nonlinearity
from torchmbf.networks.groups import BlockFactor
from torchmbf.networks.layout import Layout
from torchmbf.networks.sharing import Side, Totals

# A block's error lasts, while noise does not. So the spread of its particles counts as so many
# times as much noise in a reading that they do not take.
_PERSISTENCE = 30.0


class Local(NamedTuple):
    """What a group's own update hands to the Kalman filter."""

    posterior: Posterior
    mean: Tensor  # of the components, under their new weights but before their Kalman step
    scale: Tensor  # by which the blend shrinks the old kernel
    root: Tensor  # the part of the blended kernel that no other block shares
    shift: Tensor  # of each reading's expected value, under the same weights
    variance: Tensor  # that the particles add to the readings which they do not take
    correction: Tensor  # to the Kalman filter's log-likelihood
    nonlinearity: Tensor


class Joint(NamedTuple):
    """The kernel of all blocks after the update, and the Kalman filter's log-likelihood `[B]`."""

    kernel: Gaussian
    log_likelihood: Tensor


def update_locally(
    side: Side,
    totals: Totals,
    transition: BlockFactor,
    spread: Tensor,
    used: Tensor,
    earlier: Tensor,
) -> Local:
    """Blend each block, and update it by those of the `used` readings that it owns.

    `spread` is the root of its particles' covariance, and `earlier` each reading's nonlinearity
    when it was last seen.
    """
    pattern, present = side.measurement.pattern, side.present
    blending, views, owned = pattern.group.blending, totals.widened(side), totals.owned(side)
    available = present * side.take(used)
    observation = side.observation._replace(seen=available * owned)
    now = measure_nonlinearity(views, observation)
    remembered = side.take(earlier) * side.may_own * pattern.filled(now, len(used))
    nonlinearity = torch.where(present == 0, remembered, now)
    # Particles would learn nothing from the readings that they do not own.
    owns_all = (available * (1 - owned)).sum(-1) == 0
    angle, _ = blending.blend_angle(
        views, nonlinearity, observation.seen, transition, side.draws, owns_all
    )
    posterior = blending.update(views, angle, observation)

    weights = posterior.means.weights
    between, within = angle.sin()[..., None], angle.cos()[..., None]
    belief, expected = blend(views, angle)
    offset = rules.mean(views.by_particles.mean, weights) * between
    given = Gaussian(views.by_kalman.mean + offset, rules.pool(expected.marginal().root, weights))
    return Local(
        posterior,
        rules.mean(belief.mean, weights),
        within,
        la.triangularize(within[..., None] * spread, between[..., None] * views.cloud.root),
        views.bias + offset,
        _PERSISTENCE * between.square() * views.signal_variance() * (1 - owned),
        posterior.log_likelihood - evidence(given, observation).log_density[:, 0],
        now,
    )


def blended_kernel(layout: Layout, root: Tensor, local: Sequence[Local]) -> Gaussian:
    """The kernel `root` of all blocks after each block's blend, around their weighted means."""
    scale = layout.join([own.scale.expand_as(own.mean) for own in local])
    added = layout.side_by_side([own.root for own in local])
    return Gaussian(
        layout.join([own.mean for own in local]), la.block([[scale[..., None] * root, added]])
    )


def update_jointly(
    prior: Gaussian,
    affine: Affine,
    sides: Sequence[Side],
    local: Sequence[Local],
    observation: Observation,
) -> Joint:
    """The Kalman update of the blended kernel by every reading, with the linearisation `affine`."""
    errors = [
        side.measurement.pattern.side_by_side(side.views.by_kalman.noise * own.scale[..., None])
        for side, own in zip(sides, local, strict=True)
    ]
    by_particles = sharing.diagonal_root(sharing.total(sides, [own.variance for own in local]))
    parts = (affine.noise, by_particles, *errors)
    noise = la.triangularize(*[observation.mask(part) for part in parts])
    mean = affine.value + sharing.total(sides, [own.shift for own in local])
    expected = Prediction(mean, la.matmul(affine.jacobian, prior.root), noise)
    posterior, fit = condition(prior, expected, observation)
    return Joint(posterior, fit.log_density[:, 0])


def or_in_pieces(
    plain: Joint,
    prior: Gaussian,
    layout: Layout,
    affine: Affine,
    sides: Sequence[Side],
    local: Sequence[Local],
    context: Context,
    pieces: int,
) -> Joint:
    """A progressive update instead of the `plain` one, if it is nonlinear and has no particles."""
    observation, whole = context.observation, layout.whole
    squares = sharing.total(sides, [s.views.by_kalman.noise.square().sum(-1) for s in sides])
    squares = squares + Totals.of(sides).bias.square()
    variance = affine.noise.square().sum(-1)
    relative = squares / variance.masked_fill(variance == 0, 1)
    nonlinearity = observation.mask(relative[..., None])[..., 0]

    mean, root = prior.compact()
    normal = context.draws.normal(progressive.count_components(whole.num_particles), whole.size)
    means = la.affine(root * progressive.SHARE**0.5, normal, mean)
    mixture = Bank(rules.equally_weighted(means), root * (1 - progressive.SHARE) ** 0.5)
    found = progressive.progressive_update(
        whole, mixture, nonlinearity, context.measurement, observation, pieces
    )
    merged = rules.project(Gaussian(found.means.values, found.kernel), found.means.weights)

    idle = (layout.by_block([own.posterior.share for own in local]) == 0).all(-1)
    needed = idle & (nonlinearity[:, 0].sum(-1) > progressive.LEAST_NONLINEARITY)
    usable = found.log_likelihood > progressive.UNUSABLE / 2
    return choose(
        kernels.decision(needed & usable),
        Joint(merged.compact(), found.log_likelihood),
        plain._replace(kernel=plain.kernel.compact()),
    )
