"""The joint moments of a mixture and its move, from which `AdaptiveDBF` smooths."""

from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending, Posterior
from torchmbf.execution.history import Report
from torchmbf.messages import particles as rules
from torchmbf.messages.angles import unwrap_unless_normal, wrap
from torchmbf.messages.particles import Particles
from torchmbf.models.transition import Transition


def describe_link(blending: Blending, posterior: Posterior, transition: Transition) -> Report:
    """The filtered state as `mean + root·u`, and the next as `next + response·u + noise·v`.

    This regresses the next state on the present one over the whole mixture. So unlike a Jacobian at
    the mean it holds for a transition that is nonlinear across the components.
    """
    (values, log_weights), component_root, *_ = posterior
    values = unwrap_unless_normal(values, posterior.means.weights[..., None], blending.angles)
    move = blending.move(Particles(values, log_weights), component_root, transition)
    weights, size = move.means.weights, blending.size

    # Only the error of linearising goes into a covariance, whose rounding would otherwise hide a
    # small process noise beside a wide mixture.
    centre = rules.mean(values, posterior.means.weights)
    affine, offsets = transition.linearize(centre), values - centre
    errors = move.means.values - affine.value - la.matvec(affine.jacobian, offsets)
    both = la.concat([offsets, wrap(errors, blending.angles)])
    bias, between = rules.fit_gaussian(Particles(both, move.means.log_weights))
    now = between[..., :size, :]
    then = la.matmul(affine.jacobian, now) + between[..., size:, :]

    within = rules.pool(
        la.block([[component_root], [move.by_sampled, move.by_marginalized]]), weights
    )
    root, response, rest = la.eliminate(
        [within[..., :size, :], now], la.block([[within[..., size:, :], then]])
    )
    link = {
        "root": root,
        "next": affine.value + bias[..., size:],
        "response": response,
        "noise": la.triangularize(rest, move.error, rules.pool(move.noise, weights)),
    }
    return {f"link/{name}": value[:, 0] for name, value in link.items()}
