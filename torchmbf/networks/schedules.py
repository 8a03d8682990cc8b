"""The paper's schedule, for any number of Kalman and particle nodes."""

from torch import nn

from torchmbf.execution.inputs import require_count
from torchmbf.networks.recursion import Recursion


class DBFIteration(nn.Module):
    """One iteration of phase II of the paper's Algorithm 1, on a `Recursion`."""

    def forward(self, recursion: Recursion) -> None:
        kalman, particles = recursion.kalman_nodes, recursion.particle_nodes
        recursion.refine(*kalman)  # 1. second measurement update in F1
        recursion.measure(*particles)  # 2. first measurement update in F2
        recursion.exchange(*particles)  # 3. pseudo-measurements for F2
        recursion.refine(*particles)  # 4. second measurement update in F2, and resampling
        recursion.advance(*particles)  # 5. time update in F2
        recursion.exchange(*kalman)  # 6. pseudo-measurements for F1


class DBFSchedule(nn.Module):
    """The three phases of Algorithm 1, with `iterations` rounds of the second."""

    def __init__(self, iterations: int = 1) -> None:
        super().__init__()
        self.iterations = require_count("iterations", iterations)
        self.iteration = DBFIteration()

    def forward(self, recursion: Recursion) -> None:
        recursion.measure(*recursion.kalman_nodes)
        for _ in range(self.iterations):
            self.iteration(recursion)
        recursion.refine(*recursion.kalman_nodes)
        recursion.advance(*recursion.kalman_nodes)
