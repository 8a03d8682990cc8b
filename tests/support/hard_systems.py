"""Seeded linear systems of any size, rank and conditioning, and how far a result is from exact."""

import torch

import torchmbf as mbf
from tests.support.checks import randn
from tests.support.precise import Roots

KINDS = ("dense", "low rank", "no process noise", "known entries", "arma", "vague", "units")


def draw(kind, size, dtype, seed=0):
    """A system and three steps of its readings, which `dtype` holds exactly."""
    seeds = iter(range(100 * (seed + 100 * size), 10**9))

    def normal(*shape):
        return randn(*shape, seed=next(seeds))

    def root(rows, rank):
        return normal(rows, rank) / rank**0.5

    outputs = 1 + (size + seed) % 3 if size % 5 else size - 1
    moves = torch.linalg.qr(normal(size, size)).Q * (0.8 + 0.15 * normal(size).tanh())
    prior, process = root(size, 2 * size + 2), 0.5 * root(size, 2 * size + 2)
    views, noise = root(outputs, size), root(outputs, 2 * outputs + 2)
    if kind == "low rank":
        outputs = min(outputs, (size + 2) // 3)
        prior, process = root(size, (size + 1) // 2), root(size, (size + 2) // 3)
        views, noise = views[:outputs], root(outputs, (outputs + 1) // 2) * (size > 1)
    elif kind == "no process noise":
        prior, process = root(size, (size + 1) // 2), torch.zeros(size, 1).double()
    elif kind == "known entries":
        known = torch.arange(size) % 3 == 0
        prior[known] = process[known] = 0
        moves[known] = torch.eye(size).double()[known]
    elif kind == "arma":
        moves = torch.ones(size - 1).double().diag(-1)
        moves[0] = 0.5 * root(1, size)
        process, views, noise = torch.eye(size, 1), torch.eye(1, size), torch.zeros(1, 1)
    elif kind == "vague":
        # Forming a covariance would leave nothing of the noises.
        prior = torch.eye(size) * torch.finfo(dtype).eps ** -0.55
    mean = normal(size)
    if kind == "units":
        units, scales = (2 ** (20 * normal(len(m)).tanh()).round() for m in (mean, views))
        mean, prior, process = mean * units, prior * units[:, None], process * units[:, None]
        moves, views = moves * units[:, None] / units, views * scales[:, None] / units
        noise = noise * scales[:, None]
    roots = Roots(*[m.to(dtype).double() for m in (mean, prior, moves, process, views, noise)])

    # A vague prior is wider than the truth is far.
    state = roots.mean + roots.prior @ normal(roots.prior.shape[1]) * (kind != "vague")
    readings = []
    for _ in range(3):
        readings.append(roots.H @ state + roots.noise @ normal(roots.noise.shape[1]))
        state = roots.F @ state + roots.process @ normal(roots.process.shape[1])
    readings = torch.stack(readings).to(dtype)
    if readings.shape[1] > 1:
        readings[1, 0] = torch.nan
    return roots, readings


def as_model(roots, dtype):
    """The built-in linear model, which is given the covariances."""
    covs = [(root @ root.T).to(dtype) for root in (roots.process, roots.noise, roots.prior)]
    moves, views, mean = (m.to(dtype) for m in (roots.F, roots.H, roots.mean))
    return mbf.models.LinearGaussian(moves, views, *covs[:2], mean, covs[2])


class Moving(mbf.Model):
    """The system `roots + t·direction` at `t = 0`, with noises that are factorised at each step.

    The prior stays where it is.
    """

    def __init__(self, roots, direction, dtype):
        covs = [(root @ root.T).to(dtype) for root in (roots.prior, roots.process, roots.noise)]
        super().__init__(roots.mean.to(dtype), *covs)
        self.t = torch.nn.Parameter(torch.zeros((), dtype=dtype))
        for name in Roots._fields[2:]:
            pair = torch.stack([getattr(roots, name), getattr(direction, name)])
            self.register_buffer(f"{name}_pair", pair.to(dtype))

    def moved(self, pair):
        return pair[0] + self.t * pair[1]

    def transition(self, x, step):
        return x @ self.moved(self.F_pair).T

    def observe(self, x, step):
        return x @ self.moved(self.H_pair).T

    def transition_jacobian(self, x, step):
        return self.moved(self.F_pair)

    def observation_jacobian(self, x, step):
        return self.moved(self.H_pair)

    def process_noise(self, x, step):
        root = self.moved(self.process_pair)
        return root @ root.T

    def observation_noise(self, step):
        root = self.moved(self.noise_pair)
        return root @ root.T


def direction(kind, roots):
    """A way to move a system. It fills the matrices' zeros, and so may raise a state's rank."""
    changes = [randn(*m.shape, seed=n) / m.shape[-1] ** 0.5 for n, m in enumerate(roots)]
    if kind == "units":
        changes = [change * m for change, m in zip(changes, roots, strict=True)]
    return Roots(0 * roots.mean, 0 * roots.prior, *changes[2:])


def error(kind, found, exact):
    """The largest error in one run's means, covariances and log-likelihood.

    The moments' errors are in exact standard deviations. Where those may vanish, and all else is
    of the order of 1, they count as 0.1 at least.
    """
    mean, cov, log_likelihood = found
    least = 0.0 if kind in ("vague", "units") else 0.1
    std = exact.cov.diagonal(dim1=-2, dim2=-1).clamp(min=least**2).sqrt()
    errors = (
        (mean - exact.mean) / std,
        (cov - exact.cov) / std[..., None] / std[..., None, :],
        (log_likelihood - exact.log_likelihood) / (1 + exact.log_likelihood.abs()),
    )
    return torch.stack([values.detach().abs().max() for values in errors]).max().item()
