"""Markov chains on positions `[C, F]`. Each sampler yields all chains' next positions, for ever."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

# The shares of the warm-up after which the random walk's covariance is estimated again.
_WINDOWS = (0.1, 0.2, 0.35, 0.6, 1.0)
_ACCEPTANCE, _REFRESH = 0.3, 5
_MOST_DENSE = 30


class Sweep(NamedTuple):
    """One step of all the chains: where they are, the share that moved, and divergences so far."""

    positions: Tensor
    accepted: float
    divergences: int = 0


def metropolis(
    log_density: Callable[[Tensor], Tensor], positions: Tensor, warmup: int
) -> Iterator[Sweep]:
    """Random-walk Metropolis-Hastings on a density that may be an unbiased estimate.

    Warm-up learns the walk's covariance from the chains, and its length from how often they move.
    """
    (chains, size), current, visited = positions.shape, log_density(positions), []
    ends, best = {round(share * warmup) for share in _WINDOWS}, 2.4 / math.sqrt(positions.shape[1])
    root, length, attainable, age = 0.2 * torch.eye(size).to(positions), best, 1.0, 0
    for index in itertools.count(1):
        proposed = positions + length * torch.randn_like(positions) @ root.T
        found = log_density(proposed)
        chance = _chance(found - current)
        moves = torch.rand_like(chance) < chance
        positions = torch.where(moves[:, None], proposed, positions)
        current = torch.where(moves, found, current)
        if index <= warmup:
            visited.append(positions)
            if index % _REFRESH == 0 and index < _WINDOWS[-2] * warmup:
                # A new estimate frees a chain from a lucky one. It also shows how often even a
                # step of no length would be accepted.
                found = log_density(positions)
                attainable += 0.2 * (float(_chance(found - current).mean()) - attainable)
                current = torch.where(found.isfinite(), found, current)
            age += 1
            length *= math.exp((float(chance.mean()) - _ACCEPTANCE * attainable) / age**0.5)
            if index in ends and index > 3:
                recent = torch.stack(visited[index // 2 :])
                offsets = (recent - recent.mean(0)).flatten(0, 1)
                # The walk so far counts as a few positions, which keeps the estimate definite.
                earlier = 5 * size * (length / best) ** 2 * root @ root.T
                cov = (offsets.T @ offsets + earlier) / (len(offsets) - chains + 5 * size)
                root, length, age = torch.linalg.cholesky(cov), best, 0
        yield Sweep(positions, float(moves.double().mean()))


def nuts(
    log_density: Callable[[Tensor], Tensor], positions: Tensor, warmup: int
) -> Iterator[Sweep]:
    """Pyro's no-U-turn sampler, on a density of one position `[F]`. The chains take turns."""
    from pyro.infer import NUTS

    states, kernels = [{"position": row.clone()} for row in positions], []
    for state in states:
        kernel = NUTS(
            potential_fn=lambda state: -log_density(state["position"]),
            full_mass=positions.shape[1] <= _MOST_DENSE,
        )
        kernel.initial_params = state
        kernel.setup(warmup)
        kernels.append(kernel)
    for index in itertools.count(1):
        states = [kernel.sample(state) for kernel, state in zip(kernels, states, strict=True)]
        before, positions = positions, torch.stack([state["position"].detach() for state in states])
        diverged = [
            len(kernel.diagnostics()["divergences"]) for kernel in kernels if index > warmup
        ]
        yield Sweep(positions, float((positions != before).any(1).double().mean()), sum(diverged))


def _chance(log_ratio: Tensor) -> Tensor:
    return log_ratio.nan_to_num(-math.inf).clamp(max=0).exp()
