"""Stochastic volatility: a likelihood that is not additive Gaussian."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchmbf.models.model import Model
from torchmbf.models.step import Step


class StochasticVolatility(Model):
    """`h' = phi·h + sigma·n` from its stationary distribution, and `y = beta·exp(h/2)·e`.

    Both `n` and `e` are standard normal. The mean of `y` ignores `h`, so it takes particles.
    """

    phi: Tensor
    beta: Tensor

    def __init__(
        self, phi: float = 0.978, sigma: float = 0.158, beta: float = 0.647, *, steps: int = 100
    ) -> None:
        if not -1 < phi < 1:
            raise ValueError(
                f"phi must lie between -1 and 1 for a stationary distribution; got {phi}"
            )
        super().__init__(
            [0.0],
            torch.eye(1),
            torch.eye(1),
            state_names=["h"],
            observation_names=["y"],
            steps=steps,
        )
        self.register_constant("phi", phi, "bounded")
        self.register_constant("beta", beta)
        self.scale_covariance("process_cov", ["sigma"], sigma=sigma)
        self.scale_covariance("initial_cov", ["sigma"])

    def transition(self, x: Tensor, step: Step) -> Tensor:
        return self.phi * x

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        return Normal(torch.zeros_like(x), self.beta * (x / 2).exp(), validate_args=False)

    def covariance_root(self, covariance: str) -> Tensor:
        root = super().covariance_root(covariance)
        return root * (1 - self.phi**2).rsqrt() if covariance == "initial_cov" else root
