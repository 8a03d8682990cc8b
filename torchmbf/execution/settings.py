"""The settings of torch under which a filter runs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch.distributions import Distribution

from torchmbf.models.model import Model


@contextmanager
def own_settings(model: Model) -> Iterator[None]:
    """Switch off autocast, which would ruin covariances, and the validation of distributions.

    Validation reads values back to the host, and would raise for a single NaN particle.
    """
    device = model.initial_mean.device.type
    with ExitStack() as stack:
        if device != "meta" and torch.is_autocast_enabled(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if not model._gaussian:
            stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
            Distribution.set_default_validate_args(False)
        yield
