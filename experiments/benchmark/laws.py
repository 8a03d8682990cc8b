"""Particle MCMC on stochastic volatility, and a particle filter for an epidemic of whole boys.

Both run on series that are simulated at the published values, and as long as the recorded ones.
"""

import math
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import torchmbf as mbf
from torchmbf.data.batch import Batch
from torchmbf.inference import samplers
from torchmbf.inference.chains import ChainLikelihoods
from torchmbf.inference.priors import Priors

sys.path.append(str(Path(__file__).parents[1] / "learning"))
from posteriors import AS_THE_PEER, VOLATILITY_PRIORS, Influenza, peer_chain


class Chains(NamedTuple):
    """So many Metropolis-Hastings steps in all. `learning/posteriors.py` counts effective ones."""

    moves: int = 24
    steps: int = 945
    particles: int = 200

    ERROR = "phi"

    def simulate(self):
        generator = torch.Generator().manual_seed(0)
        model = mbf.models.StochasticVolatility()
        return model.simulate(1, self.steps, generator=generator).observations

    def error(self, phi, data):
        return float(phi.mean())


def particles_package(problem, data):
    returns = data.flatten().double().numpy()
    return lambda: peer_chain(returns, problem.particles, problem.moves)["phi"]


def four_chains(problem, data):
    """What `sample_posterior` repeats, after a warm-up."""
    model = mbf.models.StochasticVolatility()
    chosen = mbf.BootstrapPF(model, problem.particles, resampler=AS_THE_PEER)
    priors, start = Priors(chosen.model, VOLATILITY_PRIORS), torch.zeros(4, 3).double()
    likelihoods = ChainLikelihoods(chosen, priors, Batch(data), priors.at(start)[0][0], True)

    def log_density(positions):
        values, log_prior = priors.at(positions)
        return log_prior + likelihoods(values)

    steps = samplers.metropolis(log_density, start, 0)
    return lambda: priors.at(torch.cat([next(steps)[0] for _ in range(problem.moves // 4)]))[0][
        :, 0
    ]


class Epidemic(NamedTuple):
    runs: int = 8
    particles: int = 2000

    ERROR = "log p"

    def simulate(self):
        """The largest of a few outbreaks, since many die out at once."""
        counts = Influenza().simulate(8, generator=torch.Generator().manual_seed(0)).observations
        return counts[counts.sum((1, 2)).argmax()].expand(self.runs, -1, -1)

    def error(self, log_likelihoods, data):
        return float(log_likelihoods.logsumexp(0)) - math.log(self.runs)


def epidemic_by_hand(problem, data):
    model, count = Influenza(), problem.particles

    def run():
        x, total = model.initial_mean.expand(problem.runs, count, -1), 0
        for day, seen in enumerate(data.unbind(1)):
            x = model.day(x, torch.binomial) if day else x
            log_weights = model.likelihood(x, None).log_prob(seen[:, None])[..., 0]
            total = total + log_weights.logsumexp(1) - math.log(count)
            places = (torch.arange(count) + torch.rand(problem.runs, 1)) / count
            chosen = torch.searchsorted(log_weights.softmax(1).cumsum(1), places)
            x = x.gather(1, chosen.clamp(max=count - 1)[..., None].expand_as(x))
        return total

    return run


def epidemic(problem, data):
    chosen = mbf.BootstrapPF(Influenza(), problem.particles).compile()
    return lambda: chosen(data, keep=()).log_likelihood


def ours(problem, data, make):
    """By this function the benchmark knows torchmbf's entries."""
    return make(problem, data)


CONTESTS = {
    "particle_mcmc": (
        Chains(),
        {"particles": particles_package, "BootstrapPF": partial(ours, make=four_chains)},
    ),
    "epidemic": (
        Epidemic(),
        {"by hand": epidemic_by_hand, "BootstrapPF compiled": partial(ours, make=epidemic)},
    ),
}
