"""The checks of a whole-sequence call, spread over the steps of a live one."""

import math
from contextlib import suppress

from torchmbf.execution import precision
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs, check_integration
from torchmbf.execution.live.runner import Runner
from torchmbf.execution.live.steps import Row
from torchmbf.execution.settings import own_settings
from torchmbf.models.step import Timeline
from torchmbf.models.step_doubling import may_integrate

# An interval that is this much longer than any before is checked, so that jitter costs nothing.
_LONGER = 1.02


def probe(algorithm: Algorithm, row: Row) -> bool:
    """Check the model on this step, and say whether that changed what is known of it."""
    known = algorithm.structure
    with own_settings(algorithm.model):
        algorithm._probe(_as_call(algorithm, row))
    return algorithm.structure != known


def is_checked(index: int) -> bool:
    """Whether the precision is checked at this step: early on, and then seldom."""
    return index % 4096 == 0 or index in (2, 16)


def check_precision(algorithm: Algorithm, row: Row, report: Report, rounded_time: bool) -> None:
    """Warn if the working type is too coarse for this step."""
    inputs = _as_call(algorithm, row)._replace(rounded_times=rounded_time)
    # An update may come before the first control, which the check of the move would ask for.
    lacking = (TypeError, AttributeError) if row.control is None else ()
    with own_settings(algorithm.model), suppress(*lacking):
        precision.check(algorithm, inputs, {name: x[:, None] for name, x in report.items()})


def check_interval(algorithm: Algorithm, runner: Runner, row: Row) -> None:
    """Warn if the model integrates this move too coarsely, unless a longer one has passed."""
    if runner.longest == math.inf or (dt := row.dt.max().item()) <= runner.longest:
        return
    if may_integrate(algorithm.model):
        inputs = _as_call(algorithm, row)
        check_integration(algorithm.model, inputs.step_at(0), inputs.initial_mean)
    runner.longest = _LONGER * dt if may_integrate(algorithm.model) else math.inf


def _as_call(algorithm: Algorithm, row: Row) -> Inputs:
    """A live step as a call of length 1."""
    timeline = Timeline._make(None if x is None else x[:, None] for x in row.moment())
    mean = algorithm.model.initial_mean.expand(len(row.readings), -1)
    return Inputs(row.readings[:, None], False, timeline, None, mean)
