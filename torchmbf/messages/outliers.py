"""Rules that trust a reading less the further it lies from its prediction.

Each is a function of a reading's `distance`: the size of its innovation, in standard deviations of
that innovation. It gives a weight, by which the reading's noise variance is divided, and a
normalised density with heavy tails, by which the reading is scored.
"""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

# To a continuous rule, a reading goes from inlier to outlier over these distances.
_OUTLYING = (3.0, 6.0)


@dataclass(frozen=True)
class Gate:
    """Leave out each reading whose innovation exceeds `threshold` standard deviations.

    Args:
        threshold: In standard deviations of the reading's own innovation.
        patience: After this many rejections in a row, an entry is used in full until it falls
            inside the gate again, so that a filter that has drifted can come back. A rejection
            does not count where half or more of the readings are accepted and measure the same
            part of the state. With `math.inf` the gate never opens.
    """

    threshold: float = 3.0
    patience: float = 10.0

    def __post_init__(self) -> None:
        _require_positive("threshold", self.threshold)
        _require_patience(self.patience)

    def _weight(self, distance: Tensor) -> Tensor:
        return (distance <= self.threshold).to(distance.dtype)

    def _log_density(self, distance: Tensor) -> Tensor:
        """Normal inside the gate, and falling as `1 / distance²` outside it."""
        edge = self.threshold
        mass = _normal_mass(edge) + 2 * edge * math.exp(-(edge**2) / 2)
        inside, outside = distance.clamp(max=edge), distance.clamp(min=edge) / edge
        return -inside.square() / 2 - 2 * outside.log() - math.log(mass)


@dataclass(frozen=True)
class Huber:
    """Weigh each reading by `min(1, threshold / distance)`, which bounds its pull on the state.

    Args:
        threshold: In standard deviations of the reading's own innovation.
        patience: As for `Gate`. A reading counts as a rejection from 6 standard deviations, and
            in part from 3, so that the results stay continuous.
    """

    threshold: float = 1.345
    patience: float = 10.0

    def __post_init__(self) -> None:
        _require_positive("threshold", self.threshold)
        _require_patience(self.patience)

    def _weight(self, distance: Tensor) -> Tensor:
        return torch.where(
            distance > self.threshold, self.threshold / distance.clamp(min=self.threshold), 1
        )

    def _log_density(self, distance: Tensor) -> Tensor:
        """Normal inside the threshold, and exponential outside it."""
        edge = self.threshold
        mass = _normal_mass(edge) + 2 / edge * math.exp(-(edge**2) / 2)
        inside = distance.clamp(max=edge)
        return -inside * (distance - inside / 2) - math.log(mass)


@dataclass(frozen=True)
class StudentT:
    """Weigh each reading by `(ν + 1) / (ν + distance²)`, so that a far one has almost no pull.

    A reading within one standard deviation gets a weight above 1.

    Args:
        degrees_of_freedom: `ν`. The fewer, the heavier the tails.
        patience: As for `Huber`.
    """

    degrees_of_freedom: float = 4.0
    patience: float = 10.0

    def __post_init__(self) -> None:
        _require_positive("degrees_of_freedom", self.degrees_of_freedom)
        _require_patience(self.patience)

    def _weight(self, distance: Tensor) -> Tensor:
        return (self.degrees_of_freedom + 1) / (self.degrees_of_freedom + distance.square())

    def _log_density(self, distance: Tensor) -> Tensor:
        nu = self.degrees_of_freedom
        peak = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
        return peak - (nu + 1) / 2 * (distance.square() / nu).log1p()


OutlierRule = Gate | Huber | StudentT


def weigh_readings(rule: OutlierRule, distance: Tensor) -> Tensor:
    """The weight of each reading at these distances."""
    return rule._weight(distance)  # noqa: SLF001 (no part of the rules' public face)


def inliers(rule: OutlierRule, distance: Tensor) -> Tensor:
    """1 for each reading that the rule accepts, 0 for one that it rejects, or a share between."""
    if isinstance(rule, Gate):
        return weigh_readings(rule, distance)
    near, far = _OUTLYING
    return _smoothstep((far - distance) / (far - near))


def overruled(rule: OutlierRule, weights: Tensor, rejections: Tensor) -> Tensor:
    """The weights, raised to 1 for the entries whose `rejections` have used up the patience."""
    if isinstance(rule, Gate):
        # The slack is for fractions that are 1 but for rounding.
        return weights.masked_fill(rejections >= rule.patience * (1 - 1e-4), 1)
    share = _smoothstep((rejections - rule.patience) / min(rule.patience, 1) + 1)
    return weights + share * (1 - weights).clamp(min=0)


def robust_log_density(
    rule: OutlierRule,
    innovation: Tensor,
    root: Tensor,
    noise: Tensor,
    weights: Tensor,
    seen: Tensor,
) -> Tensor:
    """The log-density `[B, 1]` of a measurement whose innovation has the covariance `root rootᵀ`.

    Each reading is scored by the rule's density, given the readings before it at their weights.
    Every factor is normalised, so the product is a density of the measurement however many
    readings are rejected, and no choice of parameters gains by rejecting them.

    Args:
        rule: The outlier rule.
        innovation: `[B, 1, P]`, zero where missing.
        root: `[B, 1, P, K]`.
        noise: The variance of each reading's noise, `[B, 1, P]`.
        weights: Each reading's weight, zero where missing.
        seen: 1 for the readings that are present, and 0 for the others.
    """
    weights = weights.clamp(max=1)
    # A weight adds `excess / weight` to the reading's variance.
    excess = (1 - weights) * noise
    excess_std = torch.where(excess > 0, _or_one(excess).sqrt(), 0)
    residuals, variances = [], []
    for entry in range(innovation.shape[-1]):
        row, residual = root[..., :1, :], innovation[..., :1]
        products, own = (root * row).sum(-1), slice(entry, entry + 1)
        residuals.append(residual)
        variances.append(_or_one(products[..., :1]))
        if entry + 1 == weights.shape[-1]:
            break
        # Potter's square-root update of the readings that are left.
        total = _or_one(weights[..., own] * variances[-1] + excess[..., own])
        gain = products[..., 1:] * (weights[..., own] / total)
        innovation = innovation[..., 1:] - gain * residual
        shrink = gain / (1 + excess_std[..., own] / total.sqrt())
        root = root[..., 1:, :] - shrink[..., None] * row
    std = torch.cat(torch.broadcast_tensors(*variances), -1).sqrt()
    terms = rule._log_density(torch.cat(residuals, -1).abs() / std) - std.log()  # noqa: SLF001
    return torch.where(seen != 0, terms, 0).sum(-1)


def _smoothstep(x: Tensor) -> Tensor:
    """0 up to 0 and 1 from 1, with a continuous derivative."""
    x = x.clamp(0, 1)
    return x.square() * (3 - 2 * x)


def _or_one(variance: Tensor) -> Tensor:
    return variance.masked_fill(variance <= 0, 1)


def _normal_mass(edge: float) -> float:
    """The integral of `exp(−z² / 2)` from `−edge` to `edge`."""
    return math.sqrt(math.tau) * math.erf(edge / math.sqrt(2))


def _require_patience(patience: float) -> None:
    if patience != math.inf:
        _require_positive("patience", patience)


def _require_positive(name: str, value: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}")
