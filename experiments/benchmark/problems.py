"""The data that every contestant gets, and the agent written for any array library."""

from typing import NamedTuple

import numpy as np
import torch

import torchmbf as mbf

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")

PRIOR_MEAN, PRIOR_STD, PROCESS_STD, MEASUREMENT_STD = (5.0, 8.0, 4.0, 4.0), 0.1, 0.01, 0.05
DT, STIFFNESS, DRAG, FORGETTING = 0.1, 3.0, 0.05, 0.99


class Problem(NamedTuple):
    """What is filtered. `gaps` is the share of the measurements that are missing.

    `filled` is the share of the entries that hold a reading, and `full_step` a step with all.
    """

    model: str = "agent"
    runs: int = 1024
    steps: int = 300
    particles: int = 100
    gaps: float = 0.0
    filled: float = 1.0
    full_step: int | None = None

    ERROR = "RMSE"

    def simulate(self):
        return simulate(self)

    def error(self, mean, data):
        mean = mean.cpu().numpy() if isinstance(mean, torch.Tensor) else np.asarray(mean)
        return float(np.sqrt(np.square(mean - data.states).sum(-1).mean()))


def agent_transition(x, xp, stiffness=STIFFNESS):
    position, velocity = x[..., :2], x[..., 2:]
    speed_squared = (velocity * velocity).sum(-1)[..., None]
    acceleration = -stiffness * position - DRAG * speed_squared * velocity
    moved = position + DT * velocity + DT**2 / 2 * acceleration
    return xp.concatenate([moved, FORGETTING * velocity + DT * acceleration], -1)


def agent_observe(x, xp):
    speed = xp.sqrt((x[..., 2:] * x[..., 2:]).sum(-1))
    return xp.concatenate([x[..., :2], speed[..., None]], -1)


class Pendulum(mbf.Model):
    """A model as a user writes it, with no closed forms."""

    def __init__(self):
        eye = torch.eye(2)
        super().__init__([1.0, 0.0], 0.1 * eye, 1e-3 * eye, 0.05 * eye[:1, :1], linear=[1])
        self.gravity = torch.nn.Parameter(torch.tensor(9.0))

    def transition(self, x, step):
        angle, rate = x.split(1, dim=-1)
        return torch.cat([angle + 0.05 * rate, rate - 0.05 * self.gravity * angle.sin()], -1)

    def observe(self, x, step):
        return x[..., :1].sin()


class ClosedFormPendulum(Pendulum):
    def transition_jacobian(self, x, step):
        pull, one = -0.05 * self.gravity * x[..., 0].cos(), torch.ones_like(x[..., 0])
        return torch.stack([one, 0.05 * one, pull, one]).movedim(0, -1).unflatten(-1, (2, 2))

    def observation_jacobian(self, x, step):
        slope = x[..., 0].cos()
        return torch.stack([slope, torch.zeros_like(slope)]).movedim(0, -1)[..., None, :]


class Beacons(mbf.Model):
    """Ranges to 190 beacons, as a user writes it."""

    def __init__(self):
        eye = torch.eye(4)
        super().__init__(torch.zeros(4), eye, 0.01 * eye, torch.eye(190))
        sites = 20 * torch.randn(190, 2, generator=torch.Generator().manual_seed(0))
        self.register_constant("sites", sites, "free")
        self.register_constant("moves", eye + 0.1 * torch.ones(2).diag(2) - 0.02 * eye, "free")

    def transition(self, x, step):
        return x @ self.moves.T

    def observe(self, x, step):
        return (x[..., None, :2] - self.sites).square().sum(-1).sqrt()


def make_model(name):
    if name.startswith("linear"):
        size = int(name.removeprefix("linear"))
        generator = torch.Generator().manual_seed(0)
        rotation = torch.linalg.qr(torch.randn(size, size, generator=generator)).Q
        sensors = torch.randn(size // 2, size, generator=generator)
        return mbf.models.LinearGaussian(0.95 * rotation, sensors)
    if name == "lorenz96":
        return mbf.models.Lorenz96()
    if name == "five_targets":
        return mbf.models.SensorNetwork(5)
    return {"agent": mbf.models.DampedAgent, "pendulum": Pendulum, "beacons": Beacons}[name]()


def simulate(problem):
    """The same runs for every contestant, as NumPy arrays."""
    generator = torch.Generator().manual_seed(0)
    data = make_model(problem.model).simulate(problem.runs, problem.steps, generator=generator)
    data = mbf.Simulation(*(np.array(x.numpy()) for x in data))
    data.observations[np.random.default_rng(0).random(data.states.shape[:2]) < problem.gaps] = (
        np.nan
    )
    missing = np.random.default_rng(1).random(data.observations.shape) >= problem.filled
    if problem.full_step is not None:
        missing[:, problem.full_step] = False
    data.observations[missing] = np.nan
    return data
