"""The paper's counts of floating-point operations."""

from typing import Any

from torchmbf.filters.base import Filter
from torchmbf.filters.kalman import EKF
from torchmbf.filters.rbpf import RBPF
from torchmbf.networks.paper import DBF, MPF, SDBF


def flops(filter: Filter) -> float | None:
    """The paper's count for one step of one run, or `None` for a filter it has no formula for.

    It has formulas for EKF (not iterated), RBPF, DBF, SDBF and MPF. They count the dominant matrix
    operations with a set of matrices for each particle, and leave out the model's functions and
    resampling. This library shares matrices where it can, and so does less.
    """
    model = filter.model
    p, d = model.observation_size, model.state_size
    linear, nonlinear = len(model.linear), len(model.nonlinear)
    move = 6 * linear**3 + 6 * linear * nonlinear**2 + 4 * linear**2 * nonlinear + nonlinear**3 / 3

    if isinstance(filter, EKF) and filter.iterations == 1:
        return 2 * p * d**2 + 2 * p**2 * d + 2 * p**3 / 3 + 6 * d**3
    if isinstance(filter, RBPF):
        return filter.num_particles * (4 * p * linear**2 + 6 * p**2 * linear + 2 * p**3 / 3 + move)
    if isinstance(filter, DBF | SDBF):
        held = d if isinstance(filter, DBF) else linear
        kalman = 2 * p * held**2 + 4 * p**2 * held + 16 * held**3 / 3
        particle = 2 * p * linear**2 + 2 * p**2 * linear + 2 * p**3 / 3 + move
        return kalman + filter.iterations * (14 * held**3 / 3 + filter.num_particles * particle)
    if isinstance(filter, MPF):
        node: Any = filter.nodes["particle"]
        weighing = 2 * node.num_draws * p**3 / 3
        return sum(node.num_particles * (weighing + len(block) ** 3 / 3) for block in node.blocks)
    return None
