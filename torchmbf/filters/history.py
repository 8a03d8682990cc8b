"""Collecting each step's results into tensors `[B, T, ...]`."""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.filters.results import Report
from torchmbf.filters.threads import Share

# How much is joined at once: enough to write whole cache lines, and little enough to stay in cache.
_MOST_STEPS, _MOST_NUMBERS = 32, 2**19


class History:
    """Puts the reports of a share of the runs into `outputs`, which other shares fill too.

    Without gradients they are written a few steps at a time, so the memory in use beside the
    outputs does not grow with the steps. With gradients the share must be the whole batch.
    """

    def __init__(self, outputs: Report, runs: int, steps: int, share: Share) -> None:
        self._outputs, self._shape, self._share = outputs, (runs, steps), share
        self._pending: list[Report] = []
        self._written = 0
        self._at_once = 0

    def add(self, report: Report) -> None:
        """Append one step."""
        if not self._at_once:
            numbers = self._share.runs * sum(value[0].numel() for value in report.values())
            self._at_once = max(1, min(_MOST_STEPS, _MOST_NUMBERS // numbers))
        self._pending.append(report)
        if len(self._pending) == self._at_once and not self._differentiable():
            self._write()

    def finish(self) -> None:
        """Complete the outputs."""
        if not self._differentiable():
            return self._write()
        for name, steps in self._join().items():
            if name in self._outputs:
                steps = torch.cat([self._outputs[name][:, : self._written], steps], 1)
            self._outputs[name] = steps.contiguous()

    def _differentiable(self) -> bool:
        reports = reversed(self._pending) if torch.is_grad_enabled() else ()
        return any(value.requires_grad for report in reports for value in report.values())

    def _join(self) -> Report:
        joined, count = {}, self._share.runs
        for name in self._pending[0] if self._pending else ():
            steps: list[Tensor] = [report[name] for report in self._pending]
            if len({step.shape for step in steps}) > 1:
                steps = list(torch.broadcast_tensors(*steps))
            stacked = la.stack_steps(steps)[:count]
            joined[name] = stacked.expand(count, *stacked.shape[1:])
        return joined

    def _write(self) -> None:
        first, count, _ = self._share
        end = self._written + len(self._pending)
        for name, steps in self._join().items():
            if name not in self._outputs:
                # Of two threads that get here at once, only one sets it.
                self._outputs.setdefault(name, steps.new_empty(*self._shape, *steps.shape[2:]))
            self._outputs[name][first : first + count, self._written : end] = steps
        self._pending, self._written = [], end
