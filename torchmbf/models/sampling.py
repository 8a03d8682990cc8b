"""Drawing from a distribution without touching torch's global generator, which threads share."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

# The functions that torch's distributions draw with.
_SAMPLERS = {
    *("rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like"),
    *("normal", "bernoulli", "binomial", "multinomial", "poisson"),
    *("_standard_gamma", "_sample_dirichlet"),
    *("normal_", "uniform_", "bernoulli_", "cauchy_", "exponential_", "geometric_"),
    *("log_normal_", "random_"),
}


class _OwnGenerator(TorchFunctionMode):
    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", "") in _SAMPLERS and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": self.generator}
        return func(*args, **kwargs)


def sample_seeded(distribution: Distribution, device: torch.device, seed: int) -> Tensor:
    """One draw from a distribution on this device, which takes no generator by itself."""
    if device.type == "meta":
        return distribution.sample()
    with _OwnGenerator(torch.Generator(device).manual_seed(seed)):
        return distribution.sample()
