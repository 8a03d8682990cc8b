"""Collecting each step's results into tensors `[B, T, ...]`."""

import torch
from torch import Tensor

from torchmbf import linalg as la

# One step's results by name, each `[B or 1, ...]`. A node's are named "<node>/<field>".
Report = dict[str, Tensor]

# How much is joined at once: enough to write whole cache lines, and little enough to stay in cache.
# Joining fewer steps saves less than its copy costs.
_FEWEST_STEPS, _MOST_STEPS, _MOST_NUMBERS = 4, 32, 2**19


class History:
    """The reports of successive steps.

    Without gradients they are written a few steps at a time, so the memory in use beside the
    outputs does not grow with the steps.
    """

    def __init__(self, runs: int, steps: int) -> None:
        self._runs, self._steps = runs, steps
        self._outputs: Report = {}
        self._pending: list[Report] = []
        self._written = 0
        self._at_once = 0

    def add(self, report: Report) -> None:
        """Append one step."""
        if not self._at_once:
            numbers = self._runs * sum(value[0].numel() for value in report.values())
            fitting = min(_MOST_STEPS, _MOST_NUMBERS // numbers)
            self._at_once = fitting if fitting >= _FEWEST_STEPS else 1
        self._pending.append(report)
        if len(self._pending) == self._at_once and not self._differentiable():
            self._write()

    def finish(self) -> Report:
        """All the steps."""
        if not self._differentiable():
            self._write()
        for name, steps in self._join().items():
            if name in self._outputs:
                steps = torch.cat([self._outputs[name][:, : self._written], steps], 1)
            self._outputs[name] = steps.contiguous()
        return self._outputs

    def _differentiable(self) -> bool:
        reports = reversed(self._pending) if torch.is_grad_enabled() else ()
        return any(value.requires_grad for report in reports for value in report.values())

    def _join(self, views: bool = False) -> Report:
        joined = {}
        for name in self._pending[0] if self._pending else ():
            steps: list[Tensor] = [report[name] for report in self._pending]
            if len({step.shape for step in steps}) > 1:
                steps = list(torch.broadcast_tensors(*steps))
            alone = views and len(steps) == 1 and steps[0].is_contiguous()
            stacked = steps[0][:, None] if alone else la.stack_steps(steps)
            joined[name] = stacked.expand(self._runs, *stacked.shape[1:])
        return joined

    def _write(self) -> None:
        end = self._written + len(self._pending)
        for name, steps in self._join(views=True).items():
            if name not in self._outputs:
                self._outputs[name] = steps.new_empty(self._runs, self._steps, *steps.shape[2:])
            self._outputs[name][:, self._written : end] = steps
        self._pending, self._written = [], end
