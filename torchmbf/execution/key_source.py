"""Choosing a call's random keys from outside the filter."""

import torch
from torch import Tensor


class KeySource(torch.Generator):
    """A generator that hands a whole-sequence call its keys, so that they can belong to the run."""

    def keys(self, steps: int) -> Tensor:
        """The keys `[steps, B]` of the next steps."""
        raise NotImplementedError
