"""The two halves of a step, for a filter that defines only `recurse`: it takes the step twice."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchmbf import linalg as la
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import checked_report, require_pair
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.transition import IdentityTransition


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
