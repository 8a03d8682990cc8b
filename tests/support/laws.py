"""Small models with noise laws of their own, and exact answers for some."""

import torch

import torchmbf as mbf
from tests.support.checks import doubles


def made_of(mean, cov, constants=None, **given):
    """A float64 model from its methods, which take `self`, and the arguments of `Model`."""
    methods = {name: given.pop(name) for name in list(given) if callable(given[name])}
    if "observation_cov" not in given:
        given.setdefault("observation_size", 1)
    model = type("Law", (mbf.Model,), methods)(doubles(mean), doubles(cov), **given)
    for name, value in (constants or {}).items():
        model.register_constant(name, value)
    return model


def herd(start=3.0, survival=0.6, births=1.0, seen=1.5):
    """Binomial survival and Poisson births, counted with Poisson noise."""
    return made_of(
        [start],
        [0.0],
        {"survival": survival, "births": births, "seen": seen},
        sample_transition=lambda self, x, step, noise: (
            noise.binomial(x, self.survival) + noise.poisson(self.births)
        ),
        likelihood=lambda self, x, step: torch.distributions.Poisson(self.seen * x + 0.1),
    )


def herd_exactly(model, ys, most=30):
    """The filtered means and the log-likelihood of `herd`, by the forward recursion."""
    n = torch.arange(most + 1, dtype=torch.float64)
    gaps = n[:, None] - n
    kept = torch.distributions.Binomial(n, model.survival, validate_args=False)
    kept = kept.log_prob(n[:, None].minimum(n)).exp() * (gaps <= 0)
    born = torch.distributions.Poisson(model.births).log_prob(gaps.abs()).exp() * (gaps >= 0)
    laws = torch.distributions.Poisson(model.seen * n + 0.1)
    return forward_recursion((n == model.initial_mean).double(), born @ kept, laws, n, ys)


def forward_recursion(belief, moves, laws, values, ys):
    means, total = [], 0
    for y in ys:
        if not y.isnan():
            belief = belief * laws.log_prob(y).exp()
        total, belief = total + belief.sum().log(), belief / belief.sum()
        means.append(belief @ values)
        belief = moves @ belief
    return torch.stack(means), total
