"""The manual's pendulum: a user's model in float32, whose Jacobians are derived."""

import torch

import torchmbf as mbf


class Pendulum(mbf.Model):
    def __init__(self) -> None:
        super().__init__(
            initial_mean=torch.tensor([1.0, 0.0]),
            initial_cov=0.1 * torch.eye(2),
            process_cov=1e-3 * torch.eye(2),
            observation_cov=0.05 * torch.eye(1),
            linear=[1],  # state entries in which both functions are affine
        )
        self.gravity = torch.nn.Parameter(torch.tensor(9.0))

    def transition(self, x, step):  # [..., D] -> [..., D], the mean of the next state
        angle, rate = x.split(1, dim=-1)
        return torch.cat([angle + 0.05 * rate, rate - 0.05 * self.gravity * angle.sin()], -1)

    def observe(self, x, step):  # [..., D] -> [..., P], the mean of the measurement
        return x[..., :1].sin()
