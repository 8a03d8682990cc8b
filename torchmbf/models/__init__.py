"""The built-in state-space models."""

from torchmbf.models.agent import DampedAgent
from torchmbf.models.linear_gaussian import LinearGaussian
from torchmbf.models.mixed_growth import MixedGrowth
from torchmbf.models.rss import RssTracking
from torchmbf.models.sensor_network import SensorNetwork
from torchmbf.models.terrain import TerrainNavigation
from torchmbf.models.volatility import StochasticVolatility

__all__ = [
    "DampedAgent",
    "LinearGaussian",
    "MixedGrowth",
    "RssTracking",
    "SensorNetwork",
    "StochasticVolatility",
    "TerrainNavigation",
]
