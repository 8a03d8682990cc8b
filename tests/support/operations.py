"""Functions from points `[B, N, 3]` and a matrix `[3, 3]` to such points, for random models."""

import torch
from torch import distributions as laws
from torch.nn import functional as nn

ELEMENTWISE = [
    *(torch.sin, torch.cos, torch.tanh, torch.atan, torch.asinh, torch.erf, torch.erfc),
    *(torch.sigmoid, torch.abs, torch.neg, torch.square, torch.sign, torch.floor, torch.ceil),
    *(torch.round, torch.trunc, torch.frac, torch.exp, torch.expm1, torch.exp2, torch.sinh),
    *(torch.cosh, nn.relu, nn.softplus, nn.silu, nn.gelu, nn.elu, nn.leaky_relu, nn.hardtanh),
    *(nn.logsigmoid, nn.mish, nn.softsign, torch.nan_to_num),
]
OF_POSITIVE = [
    *(torch.log, torch.log1p, torch.log2, torch.log10, torch.sqrt, torch.rsqrt, torch.lgamma),
    *(torch.reciprocal, torch.acosh, lambda x: x**1.7, lambda x: x**-3, lambda x: 1.3**x),
    *(lambda x: (0.9 / x).asin(), lambda x: (0.9 / x).acos(), lambda x: (0.9 / x).atanh()),
    lambda x: (1 / x).tan(),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.maximum, torch.minimum, torch.atan2, torch.hypot),
    *(torch.logaddexp, lambda a, b: a / (1 + b * b), lambda a, b: torch.where(a > b, a, b * b)),
    *(lambda a, b: a % (1 + b * b), lambda a, b: a.fmod(1 + b * b), lambda a, b: a.lerp(b, 0.3)),
    *(
        lambda a, b: a.detach() // (1 + b * b).detach(),
        lambda a, b: (1 + a * a) ** b,
        lambda a, b: a.xlogy(1 + b * b),
    ),
    lambda a, b: a.clamp(-0.3, 0.4) + ((a < 0) ^ (b >= 0.1) | ~(a <= b)),
]


def in_place(x, m):
    y = x.clone()
    y[..., 0] += x[..., 1] * m[0, 0]
    y[..., 1:].mul_(x[..., :1])
    y[..., [2]] = x[..., [0]].cos()
    y[y > 0.4] = 0.4
    return y + m[(m[0, 0] > 0).long() - 1] * m[..., None, (m[1, 1] > 0).long()].T


def lookup(x, m):
    edges = torch.linspace(-2, 2, 9, dtype=x.dtype)
    cell = (torch.searchsorted(edges, x.detach().contiguous()) - 1).clamp(0, 7)
    return torch.lerp(m.flatten()[cell], m.flatten()[cell + 1], (x - edges[cell]) * 2)


def factorised(x, m):
    lower = torch.linalg.cholesky(m @ m.T + torch.diag_embed(1 + x * x))
    return torch.linalg.solve_triangular(lower, x[..., None], upper=False)[..., 0]


def solved(x, m):
    matrix = (
        m.flip(0) + 3 * torch.eye(3).roll(1, 0) + x[..., None].sin() * x[..., None, :].cos() / 2
    )
    return (
        torch.linalg.solve(matrix, x)
        + matrix.inverse()[..., 0] * torch.linalg.det(matrix[..., :2, :2])[..., None]
    )


def hidden_layer(x, m):
    weights = (m.repeat(7, 1) * torch.arange(21)[:, None]).sin()
    return nn.linear(nn.linear(x, weights, weights[:, 0]).tanh(), weights.T) / 4


def densities(x, m):
    scale = m[0].exp()
    joint = laws.MultivariateNormal(x, scale_tril=m.tril(-1) + scale.diag()).log_prob(m[1])
    each = laws.StudentT(2 + scale, x, scale).log_prob(m[1]) + laws.Laplace(x, scale).log_prob(m[2])
    counts = laws.Poisson(x.exp()).log_prob(torch.full_like(x, 2))
    return (
        joint[..., None] + each + counts + laws.Bernoulli(logits=x).log_prob(0 * x.detach())
    ) / 9


ALONG_ENTRIES = [
    *(in_place, lookup, factorised, solved, hidden_layer, densities),
    lambda x, m: torch.cdist(x, m) + x[..., None].cholesky_solve(m.tril(-1) + torch.eye(3))[..., 0],
    lambda x, m: x @ m,
    lambda x, m: nn.batch_norm(x.mT, x.new_ones(3), x.new_full([3], 2), m[2]).mT * 0.5,
    lambda x, m: torch.linalg.matrix_exp(m * x[..., None]).mean(-1),
    lambda x, m: torch.einsum("bni,ij,bnk->bnj", x, m, x),
    lambda x, m: x.flip(-1) + x.roll(1, -1) * m.diagonal() + m.trace(),
    lambda x, m: x.cumsum(-1) + x.prod(-1, keepdim=True) * m.prod(),
    lambda x, m: x.softmax(-1) + x.log_softmax(-1) * x.logsumexp(-1, keepdim=True),
    lambda x, m: x / (1 + x.norm(dim=-1, keepdim=True)) + x.std(-1, keepdim=True),
    lambda x, m: x.sort(-1).values + m[x.argmax(-1)] + x.min(-1, keepdim=True).values,
    lambda x, m: torch.linalg.cross(x, m[0].expand_as(x)) + nn.pad(x[..., 1:], (1, 0), value=2),
    lambda x, m: torch.stack([x[..., 2], x[..., 0] * x[..., 1], x.mean(-1)], -1),
    lambda x, m: nn.layer_norm(x, [3], m[0], m[1], eps=0.1),
    lambda x, m: (x[..., None] * x[..., None, :] + m).triu().sum(-2),
    lambda x, m: nn.one_hot(x.argmin(-1), 3) * x + x.int(),
]


def shuffled(x, m):
    places = (x[..., :1].detach().abs() * 1000).long() % x.shape[1]
    return x.gather(1, places.expand_as(x)).scatter_add(1, places.expand_as(x), x * m[0])


ALONG_POINTS = [
    shuffled,
    lambda x, m: x - x.mean(1, keepdim=True) + x.amax(1, keepdim=True),
    lambda x, m: x.cumsum(1) / x.shape[1] + x.flip(1),
    lambda x, m: x.softmax(1) * x.shape[1] + x.roll(3, 1),
    lambda x, m: x @ (x.mT @ x / x.shape[1] + m),
    lambda x, m: (x[:, :, None] - x[:, None]).square().sum(-1).neg().softmax(-1) @ x,
    lambda x, m: torch.cat([x[:, 1::2] * m[1], x[:, ::2]], 1),
    lambda x, m: x.reshape(len(x), 3, -1).mT + x[:, -1:],
]

ALL = [
    *(lambda x, m, f=f: f(x * m[0] + m[1]) for f in ELEMENTWISE),
    *(lambda x, m, f=f: f(1.1 + (x + m[2]).square()) for f in OF_POSITIVE),
    *(lambda x, m, f=f: f(x, x.roll(1, -1) * m[0]) for f in BINARY),
    *ALONG_ENTRIES,
    *ALONG_POINTS,
]
