"""Small models for the tests, in float64 and written as a user would write them."""

import torch

import torchmbf as mbf
from tests.support.checks import doubles, randn, seeded
from tests.support.exact import System


def random_cov(size, seed=0, rank=None):
    root = randn(size, rank or 2 * size + 2, seed=seed)
    return root @ root.T / root.shape[1]


def random_system(size=3, outputs=2, seed=0):
    """A stable system in which every matrix is dense."""
    moves = randn(size, size, seed=seed + 1)
    return System(
        mean=randn(size, seed=seed + 2),
        cov=random_cov(size, seed + 3),
        F=0.9 * moves / torch.linalg.matrix_norm(moves, 2),
        Q=0.3 * random_cov(size, seed + 4),
        H=randn(outputs, size, seed=seed + 5) / size**0.5,
        R=random_cov(outputs, seed + 6),
    )


def as_model(system, **options):
    return mbf.models.LinearGaussian(
        system.F, system.H, system.Q, system.R, system.mean, system.cov, **options
    )


def measurements(model, runs=2, steps=4, seed=1, **inputs):
    return model.simulate(runs, steps, generator=seeded(seed), **inputs).observations


def custom(transition, observe, mean, cov, process, noise, methods=None, **options):
    """A model from two functions of `(x, step)`. A vector stands for a diagonal covariance."""
    members = {
        "transition": lambda self, x, step: transition(x, step),
        "observe": lambda self, x, step: observe(x, step),
    }
    kind = type("Custom", (mbf.Model,), members | (methods or {}))
    matrices = [m if m.dim() == 2 else m.diag() for m in map(doubles, (cov, process, noise))]
    return kind(doubles(mean), *matrices, **options)


class Coupled(mbf.Model):
    """A mixed model in which every one of the paper's matrices depends on the particle.

    The state is `(a, b, u, v)` with `a` and `b` linear, held in the given `order`, and each entry
    is measured in its own `units`.
    """

    def __init__(self, order=(0, 1, 2, 3), units=(1.0,) * 4, output_units=(1.0,) * 3, **options):
        order, units, output_units = list(order), doubles(units), doubles(output_units)
        process = torch.block_diag(0.3 * random_cov(2, 1), 0.1 * random_cov(2, 2))

        def arranged(cov):
            return (cov * units * units[:, None])[order][:, order]

        defaults = {
            "linear": [order.index(0), order.index(1)],
            "blocks": [[order.index(entry) for entry in block] for block in ((0, 2), (1, 3))],
        }
        super().__init__(
            (doubles([0.5, -0.3, 0.8, -0.6]) * units)[order],
            arranged(0.3 * random_cov(4, 3)),
            arranged(process),
            0.5 * random_cov(3, 4) * output_units * output_units[:, None],
            **(defaults | options),
        )
        self.order = order
        self.register_buffer("units", units)
        self.register_buffer("output_units", output_units)
        self.gain = torch.nn.Parameter(doubles(0.7))
        self.bend = torch.nn.Parameter(doubles(0.4))

    def transition(self, x, step):
        a, b, u, v = self._entries(x)
        moved = [
            (0.6 + 0.3 * u.sin()) * a + 0.2 * v.cos() * b + 0.3 * v,
            -0.2 * u.tanh() * a + self.gain * b + 0.2 * (u * v).sin(),
            (0.5 + 0.2 * v.sin()) * a + 0.1 * u.cos() * b + self.gain * u,
            0.1 * u.sin() * a + (0.6 + 0.2 * u.cos()) * b + 0.5 * v + 0.3 * step.time.cos(),
        ]
        return torch.cat([moved[entry] * self.units[entry] for entry in self.order], -1)

    def observe(self, x, step):
        a, b, u, v = self._entries(x)
        outputs = [(1 + 0.3 * u.cos()) * a + v, 0.5 * v.sin() * a + b, u + self.bend * v.square()]
        return torch.cat(outputs, -1) * self.output_units

    def _entries(self, x):
        columns = x.split(1, -1)
        return [columns[self.order.index(entry)] / self.units[entry] for entry in range(4)]


RECEIVERS = [[0.0, 0.0, 2.0], [20.0, 0.0, 1.0], [0.0, 18.0, 2.5], [20.0, 18.0, 1.82]]

BUILT_IN = {
    "agent": mbf.models.DampedAgent,
    "sensor_network": lambda: mbf.models.SensorNetwork(num_targets=2),
    "mixed_growth": mbf.models.MixedGrowth,
    "terrain": mbf.models.TerrainNavigation,
    "rss": lambda: mbf.models.RssTracking(RECEIVERS),
    "linear": mbf.models.LinearGaussian,
    "volatility": mbf.models.StochasticVolatility,
}
