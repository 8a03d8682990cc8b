"""What a user's model might compute from three numbers `a`, `b` and `c`, each `[..., 1]`.

In the expressions `v` is the three side by side, `m` is a matrix of them, `spd` is a positive
definite one, and `k` is an index below 3 that depends on `a`. They are separated by ` ; `.
"""

import math

import torch
from torch import distributions as laws
from torch.nn import functional as nn


def _listed(text):
    return [part.strip() for line in text.strip().splitlines() for part in line.split(" ; ")]


# These have torch's every bit, the sign of a zero included.
IDENTICAL = _listed("""
a + b ; a - b ; a * b ; a / b ; -a ; a.abs() ; a.sign() ; a.reciprocal() ; a * a * a ; a**2
a + 0.0 ; a - 0.0 ; 0.0 - a ; a + -0.0 ; -0.0 - a ; a * 0 ; a * -0.0 ; 0 / a ; a / 0 ; a / -0.0
a * 1 ; a / -1 ; a / 4 + b ; a / 3 ; a - a ; a / a ; -(a - b) ; -a * -b ; a + -b ; -a + b
a * torch.zeros_like(a) + b ; torch.zeros_like(a) / a ; -torch.zeros_like(a) ; a**0 ; a**-1
1 / torch.full_like(a, -0.0) ; torch.where(a > 0, 0.0, -0.0).to(a) ; (a > 0) * b ; a * False
a * b + c ; a * b - b * c ; a * a - b * b ; c - a * b ; (a * 0.1 - 0.3) * b ; a * b / c
a.abs().maximum(b.abs()) ** 2 - b**2 ; (cat(a, b) * cat(-b, a)).sum(-1, True) ; a.sum(-1, True)
a * 0.1 - (a * 0.1).floor() ; (a * b).double().to(a) - a * b ; a.float().to(a)
a.floor() ; a.ceil() ; a.trunc() ; a.round() ; a.frac() ; a.round(decimals=1)
a % 1 ; a % -2 ; (a + math.pi) % math.tau - math.pi ; a.fmod(3) ; a // 2 ; a // 0.1 ; a // -3
a.div(b, rounding_mode="trunc") ; a // 0.0 ; a.nan_to_num() ; a.nan_to_num(1, 2, -3)
a < b ; a <= b ; a == b ; a != b ; ~(a >= b) ; a.isnan() ; a.isinf() ; a.isfinite() ; a.bool()
a.logical_and(b) ; a.logical_xor(c) ; a.isclose(b) ; a.heaviside(b) ; a.masked_fill(b > c, -1)
torch.where(a != 0, b / a, c) ; nn.threshold(a, 1, -3) ; nn.leaky_relu(a, 0.2) ; nn.softsign(a)
a.long() ; a.int() ; a.long() // 3 ; a.long() // -7 ; a.long() % -3 ; a.long().fmod(3)
a.long().div(-3, rounding_mode="trunc") ; a.int() * b.int() ; a.long() ** 2 ; -a.long()
a.long().abs() ; a.long() >> 1 ; a.int() << 3 ; a.long() & 5 | b.long() ^ 3 ; a.long() > 0.5
a.long().to(a) ; a.int() / 2 ; a.long().clamp(-2, 5) ; a.int() + b.long() ; a.int() < 2**31 - 1
v.sort(stable=True).values ; v.argsort(stable=True) ; v.argsort(stable=True, descending=True)
v.argmax(-1, True) ; v.argmin(-1, True) ; (v > 0).any(-1, True) ; (v > 0).all(-1, True)
v.gather(-1, k) ; v.scatter(-1, k, b) ; v.roll(1, -1) ; v.flip(-1) ; v.diff() ; m.tril()
nn.one_hot(k, 3) ; nn.pad(v, (1, -1), value=-0.0) ; torch.diag_embed(v) ; v.repeat(1, 1, 2)
torch.bucketize(a.contiguous(), a.new_tensor([-1, 0, 0, 1, 2])) ; assigned(v) ; masked(v)
a.new_tensor([1, -0.0, math.inf])[k] * b ; a.norm(dim=-1, keepdim=True) ; (v > 0).sum(-1, True)
""")

# These too, but which of 0 and −0 is the larger differs even within one of torch's tensors.
EQUAL = _listed("""
a.maximum(b) ; a.minimum(b) ; a.clamp(-1, 1) ; a.clamp(b, c) ; a.clamp(min=0) ; a.clamp(1, -1)
a.relu() ; nn.relu6(a) ; nn.hardtanh(a) ; v.amax(-1, True) ; v.amin(-1, True)
v.max(-1, True).values ; v.norm(math.inf, -1, True) ; v.scatter_add(-1, k, b)
cat(a, a, a).clamp(-1e9, 1e9).var(-1, keepdim=True) ; cat(a, a, a).std(-1, keepdim=True) > 0
""")

# These are within a few units in the last place, with torch's zeros, infinities and NaN.
ROUNDED = _listed("""
a.sqrt() ; a.rsqrt() ; a / b.sqrt() ; a**3 ; a**4 ; a**-2 ; a**-3 ; a**7 ; a**-8 ; a**17
a**0.5 ; a**-0.5 ; a**1.5 ; a**b ; 2**a ; 10**a ; (-2) ** a ; 0**a ; a.hypot(b)
a.exp() ; a.exp2() ; a.expm1() ; a.log() ; a.log2() ; a.log10() ; a.log1p() ; a.xlogy(b)
a.sin() ; a.cos() ; a.tan() ; a.asin() ; a.acos() ; a.atan() ; a.atan2(b) ; (0 - a).atan2(b)
(a * 0).atan2(b) ; (a + 0.0).atan2(b) ; a.tanh() ; a.asinh() ; a.acosh() ; a.atanh() ; a.erf()
a.clamp(-80, 80).sinh() ; a.clamp(-80, 80).cosh() ; a.erfc() ; a.sigmoid() ; nn.softplus(a)
nn.silu(a) ; nn.elu(a) ; nn.logsigmoid(a) ; torch.special.xlog1py(a, b) ; a.deg2rad()
torch.where(a > 0, a.sqrt(), b) ; a.abs().log2().floor() ; a.cos().acos().isnan()
(1 - a.sin() ** 2).sqrt().isnan() ; (1 - a.cos()).sqrt().isnan() ; a.tanh().atanh().isnan()
(a.abs().maximum(b.abs()) ** 2 - b**2).sqrt() ; (a.exp() - a.exp()).isnan()
(a.abs() * math.inf - a.abs().exp()).isnan() ; v.abs().cumsum(-1) ; v.norm(dim=-1, keepdim=True)
""")

# Their terms may cancel, so they are held to the size of those terms, at moderate points and NaN.
COMPOSITE = _listed("""
a % b ; a.fmod(b) ; a // b ; a.lerp(b, c) ; a.lerp(b, 0.7) ; a.addcmul(b, c, value=2)
a.addcdiv(b, c, value=2) ; a.add(b, alpha=3) ; a.logaddexp(b) ; a.lgamma() ; a.digamma()
a.sinc() ; a.logit() ; a.logit(1e-3) ; torch.special.entr(a) ; torch.special.ndtr(a)
torch.special.ndtri(a) ; nn.gelu(a) ; nn.gelu(a, approximate="tanh") ; nn.mish(a) ; nn.selu(a)
nn.celu(a, 0.5) ; nn.hardswish(a) ; nn.hardsigmoid(a) ; nn.softplus(a, 5, 3) ; nn.glu(cat(a, b))
nn.smooth_l1_loss(a, b, reduction="none") ; nn.huber_loss(a, b, reduction="none")
v.sum(-1) ; v.mean(-1) ; v.prod(-1) ; v.cumsum(-1) ; v.nansum(-1) ; v.var(-1) ; v.std(-1)
v.logsumexp(-1) ; v.softmax(-1) ; v.log_softmax(-1) ; v.norm(1, -1) ; v.norm(3, -1)
nn.normalize(v, dim=-1) ; nn.layer_norm(v, [3], eps=0.1) ; nn.cosine_similarity(v, v.flip(-1), -1)
torch.cdist(m, m.flip(-1), 1) ; torch.cdist(m, m.flip(-1), 3) ; torch.cdist(m.mT, m)
torch.cdist(m.nan_to_num(), m.nan_to_num().mT, math.inf) ; torch.cdist(m, m.flip(-1), 0.5)
m @ m ; v @ a.new_tensor([[1, 0], [0, 0], [2, 0]]) ; torch.einsum("...ii", m) ; v.cross(v + 1, -1)
torch.linalg.solve(spd, m) ; spd.inverse() ; spd.det() ; torch.linalg.cholesky(spd)
m.cholesky_solve(torch.linalg.cholesky(spd)) ; spd.matrix_exp() ; spd.matrix_power(3)
v.index_add(-1, torch.tensor([1, 1]), cat(a, c), alpha=2) ; torch.trapezoid(v)
density("Normal", c, a, b.abs() + 0.5) ; density("Laplace", c, a, b.abs() + 0.5)
density("StudentT", c, k + a.new_ones(()), a, 1.0) ; density("Cauchy", c, a, b.abs() + 0.5)
density("Poisson", b.abs().floor(), a.abs()) ; density("Gamma", c.abs(), a.abs() + 0.5, 2.0)
density("Bernoulli", (b > 0).to(a), logits=a) ; density("Gumbel", c, a, b.abs() + 0.5)
density("Uniform", b, a - 1, a + 1) ; density("LogNormal", b.abs(), a, 1.0)
""")

MODERATE = [0.0, -0.0, 1, -1, 2, -2, 0.5, -0.5, 1.5, 2.5, -2.5, 3, 0.1, 0.3, 6, 8, math.pi, 1e-3]


def special_values(dtype):
    info = torch.finfo(dtype)
    small = [1e-4, 1e-8, -1e-8, 1e-20, info.eps, info.tiny, -info.tiny / 8]
    large = [20, 100, -100, 1000, 3999, 12345.678, 3e9, -1e10, 1e20, -1e30, info.max]
    return [*MODERATE, *small, *large, -math.pi, math.pi / 2, math.inf, -math.inf, math.nan]


def triples(values, dtype):
    """`[M, 3]`: every pair of the values, each with a third."""
    values = torch.tensor(values, dtype=dtype)
    first, second = torch.cartesian_prod(*[torch.arange(len(values))] * 2).T
    return values[torch.stack([first, second, (first * first + 3 * second) % len(values)], -1)]


def cat(*parts):
    return torch.cat(parts, -1)


def assigned(v):
    y = v.clone()
    y[..., [2, 0]] = v[..., [0, 1]]
    y[..., 1] *= v[..., 0]
    y[..., 1:].sub_(v[..., :1] * v[..., 1:])
    return y


def masked(v):
    y = v.clone()
    y[v > 0.4] = -0.0
    return y


def density(name, value, *parameters, **named):
    return getattr(laws, name)(*parameters, **named, validate_args=False).log_prob(value)


def compute(expression, v):
    """The expression at points `[B, N, 3]`."""
    a, b, c = v.split(1, -1)
    names = {"a": a, "b": b, "c": c, "v": v, "nn": nn}
    code = compile(expression, "<expression>", "eval")
    if "k" in code.co_names:
        names["k"] = a.detach().nan_to_num().clamp(-99, 99).long() % 3
    if {"m", "spd"} & {*code.co_names}:
        names["m"] = cat(a, b, c, a - b).unflatten(-1, (2, 2))
    if "spd" in code.co_names:
        root = names["m"].nan_to_num().tanh()
        names["spd"] = root @ root.mT + torch.eye(2, dtype=v.dtype)
    return eval(code, globals(), names)
