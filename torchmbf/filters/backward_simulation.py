"""Particle smoothing by backward simulation (Godsill, Doucet and West, 2004)."""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.keys import Keys
from torchmbf.filters.particle import describe_cloud
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import Draws
from torchmbf.messages.schemes import multinomial
from torchmbf.models.factors import Factor, factors
from torchmbf.models.model import Model
from torchmbf.models.structure import Structure

# Numbers in one piece of the table of trajectories against particles.
_TABLE_SIZE = 2**22


def simulate_backward(
    model: Model,
    inputs: Inputs,
    particles: Tensor,
    weights: Tensor,
    keys: Keys,
    keep: tuple[str, ...],
) -> Report:
    """Draw `N` trajectories through the filter's particles `[B, T, N, D]`, in `N²` a step."""
    runs, length, count, _ = particles.shape
    lengths = keys.prior.new_full((runs,), length) if inputs.lengths is None else inputs.lengths
    steps = list(inputs.timeline.steps())
    # Negated keys start streams that the forward pass has not used.
    streams = [Draws(~key, particles.dtype) for key in keys.whole().unbind(1)]
    last = la.gather(
        particles[:, -1], multinomial(weights[:, -1], Draws(~keys.prior, particles.dtype)).long()
    )
    paths = [last]
    for index in reversed(range(length - 1)):
        transition, _ = factors(model, steps[index], Structure())
        running = index + 1 < lengths
        cloud = (la.arrange(particles[:, index]), weights[:, index])
        earlier = _step_back(transition, *cloud, paths[-1], running, streams[index])
        paths.append(torch.where(running[:, None, None], earlier, last))
    equal = weights.new_full((runs, count), 1 / count)
    reports = [describe_cloud(path, equal, model.state_angles, keep) for path in reversed(paths)]
    return {name: torch.stack([report[name] for report in reports], 1) for name in reports[0]}


def _step_back(
    transition: Factor,
    values: Tensor,
    weights: Tensor,
    later: Tensor,
    running: Tensor,
    draws: Draws,
) -> Tensor:
    """For each trajectory, draw a particle in proportion to weight times transition density."""
    move, log_valid = transition.given_particles(values)
    lower = la.triangularize(move.noise.detach())
    pivots = la.diagonal(lower)
    if not pivots.is_meta and ((pivots == 0).any(-1) & (weights > 0) & running[:, None]).any():
        raise ValueError(
            f"backward simulation needs an invertible process covariance, but at step "
            f"{int(transition.step.index)} process_cov is singular; smooth with EKF or UKF"
        )
    whiten = la.solve(lower, la.identity(values.shape[-1], values))[:, None]
    log_prior = (weights.detach().log() + log_valid - pivots.log().sum(-1)).nan_to_num(-torch.inf)
    piece = max(1, _TABLE_SIZE // values.numel())
    chosen = []
    for targets in later.detach().split(piece, 1):
        offsets = wrap(targets[:, :, None] - move.value.detach()[:, None], transition.angles)
        distances = torch.einsum("...rc,...c->...r", whiten, offsets).square().sum(-1)
        odds = (log_prior[:, None] - distances / 2).softmax(-1).flatten(0, 1)
        chosen.append(
            multinomial(odds, draws.split(targets.shape[1]), 1).long().view(len(values), -1)
        )
    return la.gather(values, torch.cat(chosen, 1))
