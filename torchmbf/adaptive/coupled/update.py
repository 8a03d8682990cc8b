"""The measurement update of several blocks: each block's own, and the Kalman filter's over all."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.adaptive import tempering
from torchmbf.adaptive.blending import Posterior, blend, choose, measure_nonlinearity
from torchmbf.adaptive.coupled import sharing
from torchmbf.adaptive.coupled.groups import BlockFunction
from torchmbf.adaptive.coupled.layout import BlockLayout
from torchmbf.adaptive.coupled.sharing import GroupView, Totals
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

# A block's error lasts, while noise does not. So the spread of its particles counts as so many
# times as much noise in a reading that they do not take.
_PERSISTENCE = 30.0


class Local(NamedTuple):
    """What a group's own update hands to the Kalman filter."""

    posterior: Posterior
    mean: Tensor  # of the components, under their new weights but before their Kalman step
    scale: Tensor  # by which the blend shrinks the old common Gaussian
    root: Tensor  # the part of the blended covariance that no other block shares
    shift: Tensor  # of each reading's expected value, under the same weights
    variance: Tensor  # that the particles add to the readings which they do not take
    correction: Tensor  # to the Kalman filter's log-likelihood
    nonlinearity: Tensor


class Joint(NamedTuple):
    """The common Gaussian after the update, and the Kalman filter's log-likelihood `[B]`."""

    common: Gaussian
    log_likelihood: Tensor


def update_locally(
    view: GroupView,
    totals: Totals,
    transition: BlockFunction,
    spread: Tensor,
    used: Tensor,
    earlier: Tensor,
) -> Local:
    """Blend each block, and update it by those of the `used` readings that it owns.

    `spread` is the root of its particles' covariance, and `earlier` each reading's nonlinearity
    when it was last seen.
    """
    pattern, present = view.measurement.pattern, view.present
    blending, linearized, owned = pattern.group.blending, totals.widened(view), totals.owned(view)
    available = present * view.take(used)
    observation = view.observation._replace(seen=available * owned)
    now = measure_nonlinearity(linearized, observation)
    remembered = view.take(earlier) * view.may_own * pattern.filled(now, len(used))
    nonlinearity = torch.where(present == 0, remembered, now)
    # Particles would learn nothing from the readings that they do not own.
    owns_all = (available * (1 - owned)).sum(-1) == 0
    angle, _ = blending.blend_angle(
        linearized, nonlinearity, observation.seen, transition, view.draws, owns_all
    )
    posterior = blending.update(linearized, angle, observation)

    weights = posterior.means.weights
    between, within = angle.sin()[..., None], angle.cos()[..., None]
    belief, expected = blend(linearized, angle)
    offset = rules.mean(linearized.by_particles.mean, weights) * between
    given = Gaussian(
        linearized.by_kalman.mean + offset, rules.pool(expected.marginal().root, weights)
    )
    return Local(
        posterior,
        rules.mean(belief.mean, weights),
        within,
        la.triangularize(within[..., None] * spread, between[..., None] * linearized.cloud.root),
        linearized.bias + offset,
        _PERSISTENCE * between.square() * linearized.signal_variance() * (1 - owned),
        posterior.log_likelihood - evidence(given, observation).log_density[:, 0],
        now,
    )


def blended_common(layout: BlockLayout, root: Tensor, local: Sequence[Local]) -> Gaussian:
    """The common Gaussian of this `root` after each block's blend, around their weighted means."""
    scale = layout.join([own.scale.expand_as(own.mean) for own in local])
    added = layout.side_by_side([own.root for own in local])
    return Gaussian(
        layout.join([own.mean for own in local]), la.block([[scale[..., None] * root, added]])
    )


def update_jointly(
    prior: Gaussian,
    affine: Affine,
    views: Sequence[GroupView],
    local: Sequence[Local],
    observation: Observation,
) -> Joint:
    """The Kalman update of the common Gaussian by every reading, linearised as `affine`."""
    errors = [
        view.measurement.pattern.side_by_side(
            view.linearized.by_kalman.noise * own.scale[..., None]
        )
        for view, own in zip(views, local, strict=True)
    ]
    by_particles = sharing.diagonal_root(sharing.total(views, [own.variance for own in local]))
    parts = (affine.noise, by_particles, *errors)
    noise = la.triangularize(*[observation.mask(part) for part in parts])
    mean = affine.value + sharing.total(views, [own.shift for own in local])
    expected = Prediction(mean, la.matmul(affine.jacobian, prior.root), noise)
    posterior, fit = condition(prior, expected, observation)
    return Joint(posterior, fit.log_density[:, 0])


def temper_if_needed(
    plain: Joint,
    prior: Gaussian,
    layout: BlockLayout,
    affine: Affine,
    views: Sequence[GroupView],
    local: Sequence[Local],
    context: Context,
    steps: int,
) -> Joint:
    """A tempered update instead of the `plain` one, if it is nonlinear and has no particles."""
    observation, whole = context.observation, layout.whole
    squares = sharing.total(views, [s.linearized.by_kalman.noise.square().sum(-1) for s in views])
    squares = squares + Totals.of(views).bias.square()
    variance = affine.noise.square().sum(-1)
    relative = squares / variance.masked_fill(variance == 0, 1)
    nonlinearity = observation.mask(relative[..., None])[..., 0]

    mean, root = prior.compact()
    normal = context.draws.normal(tempering.count_components(whole.num_particles), whole.size)
    means = la.affine(root * tempering.SHARE**0.5, normal, mean)
    mixture = Bank(rules.equally_weighted(means), root * (1 - tempering.SHARE) ** 0.5)
    found = tempering.tempered_update(
        whole, mixture, nonlinearity, context.measurement, observation, steps
    )
    merged = rules.project(Gaussian(found.means.values, found.component_root), found.means.weights)

    idle = (layout.by_block([own.posterior.share for own in local]) == 0).all(-1)
    needed = idle & (nonlinearity[:, 0].sum(-1) > tempering.LEAST_NONLINEARITY)
    usable = found.log_likelihood > tempering.UNUSABLE / 2
    return choose(
        kernels.decision(needed & usable),
        Joint(merged.compact(), found.log_likelihood),
        plain._replace(common=plain.common.compact()),
    )
