"""The names of the top-level package."""

from torchmbf import messages, metrics, models, networks, tracking
from torchmbf.adaptive.filters import AdaptiveDBF, AdaptiveMBF
from torchmbf.execution.context import Context
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.live.stream import Stream
from torchmbf.execution.results import Belief, Estimate, Forecast, Result, State
from torchmbf.filters.base import Filter
from torchmbf.filters.bootstrap import BootstrapPF
from torchmbf.filters.enkf import EnKF
from torchmbf.filters.fixed_lag import FixedLag
from torchmbf.filters.guided import GuidedPF
from torchmbf.filters.imm import IMM
from torchmbf.filters.kalman import EKF, UKF
from torchmbf.filters.rbpf import RBPF
from torchmbf.messages.outliers import Gate, Huber, StudentT
from torchmbf.messages.resampling import Resampler
from torchmbf.models.model import Model
from torchmbf.models.simulation import Simulation
from torchmbf.models.step import Step
from torchmbf.networks.network import Network
from torchmbf.networks.paper import DBF, MBFA, MPF, SDBF
from torchmbf.networks.schedules import DBFIteration

__all__ = [
    "DBF",
    "EKF",
    "IMM",
    "MBFA",
    "MPF",
    "RBPF",
    "SDBF",
    "UKF",
    "AdaptiveDBF",
    "AdaptiveMBF",
    "Belief",
    "BootstrapPF",
    "Context",
    "DBFIteration",
    "EnKF",
    "Estimate",
    "Filter",
    "FilterWarning",
    "FixedLag",
    "Forecast",
    "Gate",
    "GuidedPF",
    "Huber",
    "Model",
    "Network",
    "Resampler",
    "Result",
    "Simulation",
    "State",
    "Step",
    "Stream",
    "StudentT",
    "messages",
    "metrics",
    "models",
    "networks",
    "tracking",
]
