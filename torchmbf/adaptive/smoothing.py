"""The joint moments of a mixture and its move, from which `AdaptiveDBF` smooths."""

from torchmbf import linalg as la
from torchmbf.adaptive.blending import Blending, Posterior
from torchmbf.adaptive.step import AdaptiveStep, MixtureBelief
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Gaussian, Prediction
from torchmbf.messages.particles import Particles
from torchmbf.models.propagation import linearized
from torchmbf.models.transition import Transition
from torchmbf.smoothers.moments import MomentSmoother


class MixtureSmoother(MomentSmoother):
    """The smoother on moments, with those of the move taken over the whole mixture."""

    def __init__(self, algorithm: Algorithm, rules: AdaptiveStep) -> None:
        super().__init__(algorithm, linearized)
        self.rules = rules

    def step(
        self, predicted: MixtureBelief, context: Context
    ) -> tuple[MixtureBelief, Report, Gaussian, Prediction]:
        predicted, report, posterior = self.rules.recurse(predicted, context)
        return predicted, report, *_joint(self.rules.blending, posterior, context.transition)


def _joint(
    blending: Blending, posterior: Posterior, transition: Transition
) -> tuple[Gaussian, Prediction]:
    """The filtered state as one Gaussian, and the next as it depends on that.

    This regresses the next state on the present one over the whole mixture. So unlike a Jacobian at
    the mean it holds for a transition that is nonlinear across the components.
    """
    (values, log_weights), component_root, *_ = posterior
    values = blending.space.unwrap_unless_normal(values, posterior.means.weights[..., None])
    move = blending.move(Particles(values, log_weights), component_root, transition)
    weights, size = move.means.weights, blending.size

    # Only the error of linearising goes into a covariance, whose rounding would otherwise hide a
    # small process noise beside a wide mixture.
    centre = rules.mean(values, posterior.means.weights)
    affine, offsets = transition.linearize(centre), values - centre
    errors = move.means.values - affine.value - la.matvec(affine.jacobian, offsets)
    both = la.concat([offsets, blending.space.wrap(errors)])
    bias, between = rules.fit_gaussian(Particles(both, move.means.log_weights))
    now = between[..., :size, :]
    then = la.matmul(affine.jacobian, now) + between[..., size:, :]

    within = rules.pool(
        la.block([[component_root], [move.by_sampled, move.by_marginalized]]), weights
    )
    root, response, rest = la.eliminate(
        [within[..., :size, :], now], la.block([[within[..., size:, :], then]])
    )
    noise = la.block([[rest, move.error, rules.pool(move.noise, weights)]])
    return Gaussian(centre, root), Prediction(affine.value + bias[..., size:], response, noise)
