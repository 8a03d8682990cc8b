"""The paper's two exchange blocks, between a Kalman node and a particle node."""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.messages import particles as rules
from torchmbf.messages.gaussian import Gaussian, Observation, evidence
from torchmbf.models.equations import overrides, state_space
from torchmbf.networks.nodes.particle import Move, ParticleRules, current
from torchmbf.networks.recursion import Exchange, NodeRules, PseudoMeasurement, Recursion, positions


class KalmanToParticles(Exchange):
    """Weighs particles by how well they explain the Kalman node's second update (step 3).

    The weight is the density of `A (filtered − measured)` under a zero-mean Gaussian with the
    covariance `2Q + A (C_filtered − C_measured) Aᵀ`, where `A` and `Q` belong to the linear
    entries' own transition. That matrix can be indefinite: if it is not positive definite for
    every particle of a run, the run gets no such weights in this iteration.
    """

    def forward(self, recursion: Recursion) -> Tensor | None:
        node, source = _particle_rules(recursion, self.target), recursion.messages[self.source]
        entries = tuple([e for e in node.free if e in recursion.entries(self.source)])
        transition = recursion.context.transition
        if not entries or source.measured is None:
            return None
        # Under constant noise the weights are equal if `A` is shared, or the update did nothing.
        equal = transition.is_shared(entries) or source.filtered is None or not source.received
        if equal and not overrides(recursion.model, "process_noise"):
            return None

        values = current(recursion.messages[self.target]).values
        x, _ = node.complete(values, node.nuisance(recursion), recursion)
        move = transition.given_particles(x, entries)[0].rows(entries)
        chosen = positions(entries, recursion.entries(self.source))
        before, after = source.measured.marginal(chosen), source.latest.marginal(chosen)
        change = la.matmul(la.matmul(move.jacobian, after.cov - before.cov), move.jacobian.mT)
        lower = la.cholesky(2 * la.gram(move.noise) + change)
        usable = (la.diagonal(lower) > 0).all(-1).all(-1, keepdim=True)
        lower = torch.where(usable[..., None, None], lower, la.identity(len(entries), lower))
        shift = la.matvec(move.jacobian, after.mean - before.mean)
        log_weights = evidence(Gaussian(shift, lower), Observation(x.new_zeros(()))).log_density
        return (log_weights * usable).expand(x.shape[:2])

    def _check(self, source: NodeRules, target: NodeRules) -> None:
        if not source.is_kalman or target.is_kalman:
            raise ValueError("KalmanToParticles leads from a Kalman node to a particle node")


class ParticlesToKalman(Exchange):
    """Fits a Gaussian to the particles and to what their move says of the rest (step 6).

    Each particle's move is a measurement `A x + w` of the entries that the node integrates out.
    Where `A` lacks full column rank, the message says nothing along the directions that some
    particle does not see.
    """

    def forward(self, recursion: Recursion) -> PseudoMeasurement | None:
        node, source = _particle_rules(recursion, self.source), recursion.messages[self.source]
        if source.following is None:
            raise ValueError(f"the schedule must advance {self.source!r} before it is sent on")
        held, weights = recursion.entries(self.target), source.following.weights
        entries, values, root = node.entries, source.resampled.values, None
        if any(entry in held for entry in node.free):
            step = node.space.minus(source.following.values, source.move.affine.value)
            estimates, root = _invert_move(source.move, step, weights)
            entries, values = node.free + entries, la.concat([estimates, values])

        wanted = tuple([entry for entry in held if entry in entries])
        chosen = positions(wanted, entries)
        space = state_space(recursion.model).of(wanted)
        mean, cov = rules.moments(la.take(values, chosen), weights, space)
        parts = [la.cholesky(cov)]
        if root is not None:
            padded = la.embed_rows(root, tuple(range(len(node.free))), len(entries))
            parts.append(la.take_rows(padded, chosen))
        return PseudoMeasurement(wanted, Gaussian(mean, la.block([parts])))

    def _check(self, source: NodeRules, target: NodeRules) -> None:
        if not isinstance(source, ParticleRules) or not target.is_kalman:
            raise ValueError("ParticlesToKalman leads from a particle node to a Kalman node")
        if not set(target.entries) & {*source.entries, *source.free}:
            raise ValueError(f"{self.source!r} knows nothing of the entries of {self.target!r}")


def _invert_move(move: Move, step: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each particle's least-squares estimate of the nuisance, and the root of their mean noise.

    Weighing by the move's whole covariance `A C Aᵀ + Q` gives the same estimate as weighing by
    `Q`, and still works when `Q` is singular.
    """
    jacobian, (prior_mean, prior_root) = move.affine.jacobian, move.nuisance
    eye = la.identity(jacobian.shape[-2], jacobian)
    whiten = la.solve(move.lower, eye)
    inverse = la.matmul(la.left_inverse(la.matmul(whiten, jacobian)), whiten)
    # What the estimate misses gets a variance that stands in for infinity. It is relative to the
    # Kalman node's own, and as large as rounding in the directions that are seen allows.
    missed = prior_root - la.matmul(inverse, la.matmul(jacobian, prior_root))
    vague = torch.finfo(jacobian.dtype).eps ** (-1 / 3) * rules.pool(missed, weights)
    noise = rules.pool(la.matmul(inverse, move.affine.noise), weights)
    return la.affine(inverse, step, prior_mean), la.block([[noise, vague]])


def _particle_rules(recursion: Recursion, name: str) -> ParticleRules:
    node = recursion.rules[name]
    assert isinstance(node, ParticleRules)
    return node
