"""Particle smoothing by backward simulation (Godsill, Doucet and West, 2004)."""

from functools import partial

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution import sequences
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.filters.particle import ParticleFilter, describe_cloud
from torchmbf.linalg import Entries
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Prediction, sample, sample_earlier
from torchmbf.messages.schemes import multinomial
from torchmbf.models.structure import Structure
from torchmbf.models.transition import Transition

# Numbers in one piece of the table of trajectories against particles.
_TABLE_SIZE = 2**22


class ParticleSmoother(ParticleFilter):
    """A particle filter that smooths by drawing trajectories backward through its particles.

    If each particle is a Gaussian, `recurse` reports the square-root factors of their covariances
    as `"link/root"`, `[B, N or 1, D, K]`, when `context.keep` has `"link"`.
    """

    _can_smooth = True

    def _move(self, transition: Transition, cloud: Gaussian) -> tuple[Prediction, Tensor]:
        """Each particle's next state, and log-weights that drop those where it is not finite."""
        move, log_valid = transition.given_particles(cloud.mean)
        return move.predict(None), log_valid

    def _smooth(
        self, inputs: Inputs, keys: Keys, keep: tuple[str, ...], num_paths: int | None
    ) -> Report:
        history = sequences.scan(
            self, partial(self._step, keep=(*keep, "particles", "link")), inputs, keys
        )
        particles, weights = history.pop("particles"), history.pop("weights")
        roots = history.pop("link/root", particles[:, :, :1, :, None][..., :0])
        pairs = zip(particles.unbind(1), roots.unbind(1), strict=True)
        clouds = [Gaussian(*pair) for pair in pairs]
        paths = self._draw_paths(inputs, keys, clouds, weights, num_paths or self.num_particles)

        keep, angles = (*keep, "particles") if num_paths else keep, self.model.state_angles
        equal = weights.new_full(paths[0].shape[:2], 1 / paths[0].shape[1])
        reports = [describe_cloud(path, equal, angles, keep) for path in paths]
        names = [name for name in reports[0] if name != "ess"]
        return history | {name: torch.stack([each[name] for each in reports], 1) for name in names}

    def _draw_paths(
        self, inputs: Inputs, keys: Keys, clouds: list[Gaussian], weights: Tensor, count: int
    ) -> list[Tensor]:
        """Each step's points `[B, count, D]` on the trajectories, at `N · count` a step."""
        runs, length, _ = weights.shape
        lengths = keys.prior.new_full((runs,), length) if inputs.lengths is None else inputs.lengths
        steps, angles = list(inputs.timeline.steps()), self.model.state_angles
        # Negated keys start streams that the forward pass has not used.
        *streams, draws = (Draws(~key, weights.dtype) for key in (*keys.whole().T, keys.prior))
        final = _gather(clouds[-1], multinomial(weights[:, -1], draws, count).long())
        has_spread = final.root.shape[-1] > 0
        paths = [sample(final, count, draws) if has_spread else final.mean]
        for index in reversed(range(length - 1)):
            transition = Transition(self.model, steps[index], self.structure or Structure())
            cloud, draws = Gaussian(*map(la.arrange, clouds[index])), streams[index]
            move, log_valid = self._move(transition, cloud)
            running, later = index + 1 < lengths, paths[-1]
            lower = la.triangularize(move.marginal().root.detach())
            _require_density(lower, (weights[:, index] > 0) & running[:, None], index)
            log_weights = weights[:, index].detach().log() + log_valid
            chosen = _choose(Gaussian(move.mean.detach(), lower), log_weights, later, angles, draws)
            earlier, root = _gather(cloud, chosen)
            if has_spread:
                own = Prediction(*(la.gather(part, chosen) for part in move))
                offsets = wrap(later - own.mean, angles)
                earlier = sample_earlier(Gaussian(earlier, root), own, offsets, draws)
            paths.append(torch.where(running[:, None, None], earlier, paths[0]))
        return paths[::-1]


def _gather(cloud: Gaussian, chosen: Tensor) -> Gaussian:
    return Gaussian(la.gather(cloud.mean, chosen), la.gather(cloud.root, chosen))


def _require_density(lower: Tensor, used: Tensor, index: int) -> None:
    if not lower.is_meta and ((la.diagonal(lower) == 0).any(-1) & used).any():
        raise ValueError(
            f"backward simulation needs an invertible process covariance, but at step {index} "
            "process_cov is singular; smooth with EKF, UKF or AdaptiveDBF"
        )


def _choose(
    moves: Gaussian, log_weights: Tensor, later: Tensor, angles: Entries, draws: Draws
) -> Tensor:
    """For each trajectory, draw a particle in proportion to weight times transition density."""
    means, lower = moves
    whiten = la.solve(lower, la.identity(means.shape[-1], means))[:, None]
    log_prior = (log_weights - la.diagonal(lower).log().sum(-1)).nan_to_num(-torch.inf)
    chosen = []
    for targets in later.detach().split(max(1, _TABLE_SIZE // means.numel()), 1):
        offsets = wrap(targets[:, :, None] - means[:, None], angles)
        distances = torch.einsum("...rc,...c->...r", whiten, offsets).square().sum(-1)
        odds = (log_prior[:, None] - distances / 2).softmax(-1).flatten(0, 1)
        chosen.append(
            multinomial(odds, draws.split(targets.shape[1]), 1).long().view(len(means), -1)
        )
    return torch.cat(chosen, 1)
