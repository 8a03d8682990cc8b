"""The time loop in torch."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf.execution import batches
from torchmbf.execution.history import History, Report
from torchmbf.execution.keys import Keys
from torchmbf.models.constants import unchanging
from torchmbf.models.step import packed

# A step takes what is carried and one step of each sequence, and returns both anew.
Advance = Callable[[Any, tuple[Any, ...]], tuple[Any, Report]]
# What a scan goes along: tensors `[B or 1, T, ...]`, keys, or `None` for an input that is absent.
Sequences = tuple[Tensor | Keys | None, ...]

# Inputs are laid out, and keys are drawn, for this many steps at a time.
_BATCH_OF_STEPS = 32


def loop(
    advance_at: Callable[[int], Advance],
    carry: Any,
    sequences: Sequences,
    runs: int,
    steps: range,
    lengths: Tensor | None,
    truncate: int | None,
) -> tuple[Any, Report]:
    """Take these steps one by one: what is carried past them, and their results `[B, T, ...]`.

    `advance_at` gives the step function, from the number of steps that gradients may pass back.
    """
    history, gradients = History(runs, len(steps)), torch.is_grad_enabled()
    with unchanging():
        for index, inputs in zip(steps, _each_step(sequences, steps), strict=True):
            age = index % truncate if truncate else index
            if age == 0 and index > 0:
                carry = tree_map(Tensor.detach, carry)
            if lengths is not None and index > 0 and gradients:
                given = (index < lengths, lengths.argmax()[None], (carry, inputs))
                carry, inputs = batches.replace_ended(*given)
            carry, report = advance_at(age)(carry, inputs)
            history.add(report)
    return carry, history.finish()


def _each_step(sequences: Sequences, steps: range) -> Iterator[tuple[Any, ...]]:
    for start in steps[::_BATCH_OF_STEPS]:
        stop = min(start + _BATCH_OF_STEPS, steps.stop)
        yield from zip(*(_unbind(values, start, stop) for values in sequences), strict=True)


def _unbind(values: Tensor | Keys | None, start: int, stop: int) -> tuple[Tensor | None, ...]:
    if values is None:
        return (None,) * (stop - start)
    part = values.of_steps(start, stop) if isinstance(values, Keys) else values[:, start:stop]
    return packed(part.transpose(0, 1)).unbind()
