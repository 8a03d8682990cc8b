"""Whether a filter's likelihood is the model's own, or an unbiased estimate of it."""

import copy

from torchmbf.adaptive.filters import AdaptiveDBF, AdaptiveMBF
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.probing import choose_steps
from torchmbf.filters.base import Filter
from torchmbf.filters.bootstrap import BootstrapPF
from torchmbf.filters.fixed_lag import FixedLag
from torchmbf.filters.guided import GuidedPF
from torchmbf.filters.kalman import EKF, UKF
from torchmbf.filters.rbpf import RBPF
from torchmbf.models.checks.linearity import probe
from torchmbf.models.equations import is_sampled
from torchmbf.models.model import Model


def why_approximate(filter: Filter, inputs: Inputs) -> str | None:
    """Why it is neither, on this call."""
    if isinstance(filter, FixedLag):
        return why_approximate(filter.filter, inputs)
    name = type(filter).__name__
    if not filter.has_comparable_likelihood:
        return f"{name} counts each measurement twice; use BootstrapPF or RBPF"
    if filter.outliers is not None:
        return "an outlier rule changes the likelihood; give the model one with heavy tails"
    if isinstance(filter, BootstrapPF | GuidedPF | RBPF):
        if filter.resampler.gradient == "transport" or getattr(filter, "independent_noise", False):
            return f"the likelihood of {name} is biased by transport or independent_noise"
        return None
    if isinstance(filter, EKF | UKF | AdaptiveDBF | AdaptiveMBF):
        if _is_linear_gaussian(filter.model, inputs):
            return None
        return (
            f"the likelihood of {name} is exact only for a linear model with additive Gaussian "
            "noise; use BootstrapPF or RBPF for the exact posterior"
        )
    return f"the likelihood of {name} is not known to be exact or unbiased"


def _is_linear_gaussian(model: Model, inputs: Inputs) -> bool:
    if is_sampled(model) or not model.has_gaussian_noise:
        return False
    claimed = copy.deepcopy(model)
    claimed.linear, claimed.nonlinear = tuple(range(model.state_size)), ()
    try:
        probe(claimed, choose_steps(model, inputs)[0], True)
    except (ValueError, RuntimeError):
        return False
    return True
