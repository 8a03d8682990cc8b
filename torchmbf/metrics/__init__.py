"""A filter's accuracy, its consistency (NEES, NIS and coverage), and its cost."""

from torchmbf.metrics.accuracy import diverged, errors, mean_error, rmse
from torchmbf.metrics.assignment import omat
from torchmbf.metrics.bound import cramer_rao_bound
from torchmbf.metrics.consistency import ChiSquared, coverage, nees, nis
from torchmbf.metrics.cost import flops
from torchmbf.metrics.intervals import binomial_interval, chi_squared_band
from torchmbf.metrics.monitoring import lost_track
from torchmbf.metrics.tracking import gospa, hota

__all__ = [
    "ChiSquared",
    "binomial_interval",
    "chi_squared_band",
    "coverage",
    "cramer_rao_bound",
    "diverged",
    "errors",
    "flops",
    "gospa",
    "hota",
    "lost_track",
    "mean_error",
    "nees",
    "nis",
    "omat",
    "rmse",
]
