"""Which calls are fused without being asked."""

from typing import NamedTuple

import torch


class Size(NamedTuple):
    """A call: its runs and steps, and at about how many points a step evaluates a run's model."""

    runs: int
    steps: int
    points: int
    device: torch.device
