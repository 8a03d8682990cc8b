"""The choice of engine: torch operation by operation, or `torch.compile`."""

from typing import Any

import torch
from torch import Tensor

from torchmbf.execution.compiling import Compiler
from torchmbf.execution.history import Report
from torchmbf.execution.loop import Advance, Sequences, loop
from torchmbf.kernels import Size


class Engine:
    """Runs one filter's steps. A copy of it starts afresh."""

    def __init__(self, name: str) -> None:
        self.name, self.forced = name, False
        self._compiler: Compiler | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.name,)

    def force(self, options: dict[str, Any], device: torch.device) -> None:
        """Compile every later call."""
        self.forced, self._compiler = True, Compiler(options)

    def fuses(self, size: Size) -> bool:
        """Whether a call of this size is to be fused."""
        return False

    def scan(
        self,
        advance: Advance,
        carry: Any,
        sequences: Sequences,
        size: Size,
        lengths: Tensor | None = None,
        truncate: int | None = None,
    ) -> Report:
        """Every step's results, `[B, T, ...]`. Those past a run's length mean nothing."""
        steps = range(sequences[0].shape[1])  # type: ignore[union-attr]

        def advance_at(age: int) -> Advance:
            # Gradients take two steps to reach every part of the belief.
            return self._in_torch(advance, age < 1 + torch.is_grad_enabled())

        return loop(advance_at, carry, sequences, size.runs, steps, lengths, truncate)[1]

    def step(
        self, advance: Advance, carry: Any, inputs: tuple[Any, ...], first: bool
    ) -> tuple[Any, Report]:
        """One step."""
        return self._in_torch(advance, first)(carry, inputs)

    def _in_torch(self, advance: Advance, first: bool) -> Advance:
        # A first step has other shapes than the rest, and would cost a second compilation.
        return advance if first or self._compiler is None else self._compiler(advance)
