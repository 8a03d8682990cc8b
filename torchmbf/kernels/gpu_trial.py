"""The child process of `cuda/trial.py`: both CUDA variants, forward and backward, on one device.

It ends with status 0 only if each kernel ran, and passed its comparison with torch.
"""

import os
import sys
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor

from torchmbf.kernels import Fuser, Owner, Span, decision
from torchmbf.kernels.cuda.trial import BUSY
from torchmbf.kernels.reference import pattern

# Runs and particles: for a thread each, in two warps; and for a block each, with all its threads.
_SIZES = ((35, 20), (2, 300))
_STEPS = 3


def _step(x: Tensor, inputs: tuple[Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
    """It reduces, scans, scatters and gathers, as a particle filter does."""
    last, weights = x.shape[1] - 1, (x * inputs[0]).softmax(1)
    ends = (weights.detach().cumsum(1) * last).long()
    marks = torch.zeros_like(ends).scatter_add(1, ends, torch.ones_like(ends))
    ancestors = decision(marks.cumsum(1).clamp(max=last))
    return x.gather(1, ancestors).sin() + inputs[0], {"mean": (weights * x).sum(1)}


def _fail(reason: str, status: int = 1) -> NoReturn:
    print(reason.strip().partition("\n")[0], file=sys.stderr)
    sys.exit(status)


def main(device: torch.device) -> None:
    """Try them."""
    try:
        torch.ones(2**20, device=device).sum().item()
    except RuntimeError as error:
        _fail(str(error), BUSY)
    for runs, particles in _SIZES:
        x = pattern(torch.empty(runs, particles, device=device)).requires_grad_()
        inputs = [pattern(x.new_empty(runs, _STEPS, 1))]
        try:
            report = Fuser(Owner(_fail)).scan(partial(_step), x, inputs, Span(runs, _STEPS))[1]
            torch.autograd.grad(report["mean"].sum(), x)[0].sum().item()
        except Exception as error:
            _fail(str(error) or repr(error))


if __name__ == "__main__":
    main(torch.device(sys.argv[1]))
    # Autograd's thread for the device can abort a Python that ends right after a backward pass.
    os._exit(0)
