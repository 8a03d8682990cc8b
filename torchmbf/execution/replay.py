"""Taking a step twice, where it cannot be cut into an update and a move.

That is so for a filter that defines only `recurse`, and where an update reads the next `dt` or
`control`. The update is then a whole step under an assumed move, and the move is that step again.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchmbf import linalg as la
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import checked_report, require_pair
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.transition import IdentityTransition


class Replay(NamedTuple):
    """What stands for the filtered belief after a live update that looked ahead.

    The move starts from the prediction again, with the same readings and random numbers. That is
    needless if the update was a whole step, and the move is the one that it assumed.

    Attributes:
        assumed: The `dt` and the control of such a step.
        following: Where they led.
    """

    assumed: tuple[float, bytes] | None = None
    following: Any = None


class GaussianReplay(NamedTuple):
    """The update is a step without a move, and the move is a step without a measurement."""

    algorithm: Algorithm

    def measure(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Report]:
        identity = IdentityTransition(**vars(context.transition))
        still = context._replace(transition=identity, keep=("cov",))
        method = f"{type(self.algorithm).__name__}.recurse"
        returned = self.algorithm.recurse(predicted, still)
        _, report = require_pair(method, "the next prediction", returned)
        if "cov" not in checked_report(method, report, still):
            raise ValueError(f"{method} must report 'cov' to serve as a mode of an IMM")
        return Gaussian(report["mean"][:, None], la.cholesky(report["cov"][:, None])), report

    def advance(self, filtered: Gaussian, context: Context) -> Gaussian:
        nothing = torch.zeros_like(context.observation.value)
        unmeasured = context._replace(
            measurement=replace(context.measurement, seen=nothing),
            observation=context.observation._replace(value=nothing, seen=nothing),
        )
        return self.algorithm.recurse(filtered, unmeasured)[0]


def gaussian_halves(algorithm: Algorithm) -> Algorithm | GaussianReplay:
    """What has `measure` and `advance`, for a filter whose belief is one Gaussian."""
    return algorithm if algorithm._has_halves else GaussianReplay(algorithm)
