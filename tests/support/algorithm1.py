"""Algorithm 1 of Vitetta et al. (arXiv:1907.01358), one run and one particle at a time.

It keeps the paper's symbols and its order of the state, linear entries first. It departs from
the text in four places:

- The pseudo-measurement's mean uses the particles after resampling, as its covariance does.
- The next step starts from the last particles drawn.
- The weights w3 are left out when their covariance is not positive definite for every particle.
- `precision` times the identity is added to the precision of each particle's pseudo-measurement,
  which is singular when A^(N) lacks full column rank. The right answer is the limit at zero.
"""

import math
import struct
from collections import defaultdict

import torch
from torch.linalg import cholesky, inv

import torchmbf as mbf


def density(x, mean, cov):
    return torch.exp(-(x - mean) @ inv(cov) @ (x - mean) / 2) / (math.tau * cov).det().sqrt()


class Equations:
    """The model at step `k`, in the paper's terms."""

    def __init__(self, model, k):
        one = torch.ones(1, dtype=torch.float64)
        step = mbf.Step(torch.tensor(k), k * model.dt * one, model.dt * one, None)
        self.f = lambda x: model.transition(x, step)
        self.h = lambda x: model.observe(x, step)
        self.DL = len(model.linear)

    def _affine(self, function, xN):
        corners = torch.eye(self.DL + 1, self.DL, dtype=torch.float64)
        values = function(torch.cat([corners, xN.expand(self.DL + 1, -1)], 1))
        return (values[:-1] - values[-1]).T, values[-1]

    def linear_move(self, xN):
        """A^(L) and f^(L)."""
        return [part[: self.DL] for part in self._affine(self.f, xN)]

    def nonlinear_move(self, xN):
        """A^(N) and f^(N)."""
        return [part[self.DL :] for part in self._affine(self.f, xN)]

    def measurement(self, xN):
        """B and g."""
        return self._affine(self.h, xN)


def tangent(function, x):
    slope = torch.autograd.functional.jacobian(function, x)
    return slope, function(x) - slope @ x


def second_update(eta2, C2, eta4, C4, precision):
    if precision:
        # The same product, in a form that survives the huge variances in C4.
        gain = torch.linalg.solve(C2 + C4, C2).T
        return eta2 + gain @ (eta4 - eta2), C2 - gain @ C2
    W = inv(C4 @ inv(C2) + torch.eye(len(C2)))
    return W @ (C4 @ inv(C2) @ eta2 + eta4), W @ C4


def pseudo_weight(AL, fL, CwL, shift, change):
    """w3 for one particle, or `None` if it is not defined."""
    Cz, eta_z = CwL + AL @ change @ AL.T, AL @ shift + fL
    if torch.linalg.eigvalsh(Cz + CwL).min() <= 0:
        return None
    Wz, Ww = inv(Cz), inv(CwL)
    W3 = Wz + Ww
    eta3 = inv(W3) @ (Wz @ eta_z + Ww @ fL)
    exponent = eta3 @ W3 @ eta3 - eta_z @ Wz @ eta_z - fL @ Ww @ fL
    return (Cz + CwL).det() ** -0.5 * torch.exp(exponent / 2)


class Stream:
    """One run's random numbers at one step, from its key, in Python's own integers.

    Number `n` is SplitMix64's output for the state `(key xor n) · increment`.
    """

    def __init__(self, key):
        self.key, self.used = int(key), 0

    def _bits(self):
        bits = (self.key ^ self.used) * 0x9E3779B97F4A7C15 % 2**64
        self.used += 1
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ bits >> shift) * multiplier % 2**64
        return bits ^ bits >> 31

    def uniform(self):
        return (self._bits() >> 11) / 2**53

    def normals(self, count, size):
        """`[count, size]` by the Box-Muller transform: all the cosines, and then the sines."""
        pairs = [[self._pair() for _ in range(count)] for _ in range((size + 1) // 2)]
        return torch.tensor(pairs, dtype=torch.float64).permute(1, 2, 0).flatten(1)[:, :size]

    def _pair(self):
        low, high = struct.unpack("<ii", self._bits().to_bytes(8, "little"))
        radius, phase = math.sqrt(-2 * math.log((abs(high) + 0.5) / 2**31)), math.pi * low / 2**31
        return radius * math.cos(phase), radius * math.sin(phase)


def call_keys(generator, runs, steps):
    """The keys `[B, 1 + T]` that a call takes from its generator: the prior's, then each step's."""
    parts = [torch.randint(2**62, (count, runs), generator=generator) for count in (1, steps)]
    return torch.cat(parts).T


def systematic(weights, u):
    count, edges = len(weights), weights.cumsum(0)
    return [int((edges[:-1] < (j + 1 - u) / count).sum()) for j in range(count)]


@torch.no_grad()
def algorithm1(model, ys, keys, Np, iterations, simplified=False, precision=0.0):
    """Filter `ys` `[T, P]` with `Np` particles, and the draws that follow from `keys` `[1 + T]`."""
    DL, DN, out = len(model.linear), len(model.nonlinear), defaultdict(list)
    L, N = slice(0, DL), slice(DL, None)
    Ce, CwL, CwN = model.observation_cov, model.process_cov[L, L], model.process_cov[N, N]

    eta_fp, C_fp = model.initial_mean, model.initial_cov
    S = [eta_fp[N] + cholesky(C_fp[N, N]) @ n for n in Stream(keys[0]).normals(Np, DN)]
    if simplified:
        eta_fp, C_fp = eta_fp[L], C_fp[L, L]

    for k, y in enumerate(ys):
        equations, draws = Equations(model, k), Stream(keys[1 + k])

        # a. First measurement update in F1.
        H, v = equations.measurement(sum(S) / Np) if simplified else tangent(equations.h, eta_fp)
        C2 = inv(inv(C_fp) + H.T @ inv(Ce) @ H)
        eta2 = C2 @ (inv(C_fp) @ eta_fp + H.T @ inv(Ce) @ (y - v))
        out["log_likelihood"].append(density(y, H @ eta_fp + v, H @ C_fp @ H.T + Ce).log())
        eta3, C3 = eta2, C2

        for _ in range(iterations):
            # b. The second measurement update in F1 is at the end of the loop.
            eta1, C1 = eta3[L], C3[L, L]

            # c, d. Measurement updates in F2.
            w1, w3 = [], []
            for xN in S:
                B, g = equations.measurement(xN)
                w1.append(density(y, B @ eta1 + g, B @ C1 @ B.T + Ce))
                AL, fL = equations.linear_move(xN)
                w3.append(pseudo_weight(AL, fL, CwL, eta1 - eta2[L], C1 - C2[L, L]))
            guarded = any(weight is None for weight in w3)
            out["guarded"].append(torch.tensor(guarded))
            w4 = torch.stack(w1) * (1 if guarded else torch.stack(w3)) / Np
            W4, weighted = w4 / w4.sum(), torch.stack(S)

            # e. Resampling.
            S = [S[j] for j in systematic(W4, draws.uniform())]

            # f, g. Time update in F2, and the pseudo-measurements for F1.
            S_next, eta4, r4 = [], 0, 0
            for xN, n in zip(S, draws.normals(Np, DN), strict=True):
                AN, fN = equations.nonlinear_move(xN)
                S_next.append(AN @ eta1 + fN + cholesky(AN @ C1 @ AN.T + CwN) @ n)
                z = S_next[-1] - fN
                levels, axes = torch.linalg.eigh(AN.T @ inv(CwN) @ AN)
                C4j = axes / (levels + precision) @ axes.T
                eta4j = axes @ (axes.T @ AN.T @ inv(CwN) @ z / (levels + precision))
                point = torch.cat([eta4j, xN])
                eta4 = eta4 + point / Np
                r4 = r4 + (torch.block_diag(C4j, 0 * CwN) + point.outer(point)) / Np
            C4 = r4 - eta4.outer(eta4)
            if simplified:
                eta4, C4 = eta4[L], C4[L, L]
            eta3, C3 = second_update(eta2, C2, eta4, C4, precision)

        estimate = W4 @ weighted
        results = {"kalman_mean": eta3, "kalman_cov": C3, "particles": weighted, "weights": W4}
        for name, value in (results | {"mean": torch.cat([eta3[L], estimate])}).items():
            out[name].append(value)

        # h. Forward predictions.
        S = S_next
        F, u = equations.linear_move(estimate) if simplified else tangent(equations.f, eta3)
        Cw = CwL if simplified else torch.block_diag(CwL, CwN)
        eta_fp, C_fp = F @ eta3 + u, Cw + F @ C3 @ F.T

    return {name: torch.stack(values) for name, values in out.items()}
