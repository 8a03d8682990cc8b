"""The built-in state-space models, and functions for writing your own."""

from torchmbf import _compat
from torchmbf.models.builtin.acoustic import AcousticTargets
from torchmbf.models.builtin.agent import DampedAgent
from torchmbf.models.builtin.boxes import Boxes
from torchmbf.models.builtin.fleet import Fleet
from torchmbf.models.builtin.gps import GpsTracking
from torchmbf.models.builtin.linear_gaussian import LinearGaussian
from torchmbf.models.builtin.lorenz63 import Lorenz63
from torchmbf.models.builtin.lorenz96 import Lorenz96
from torchmbf.models.builtin.mixed_growth import MixedGrowth
from torchmbf.models.builtin.odometry import OdometryRobot
from torchmbf.models.builtin.points import Points
from torchmbf.models.builtin.rss import RssTracking
from torchmbf.models.builtin.sensor_network import SensorNetwork
from torchmbf.models.builtin.terrain import TerrainNavigation
from torchmbf.models.builtin.volatility import StochasticVolatility
from torchmbf.models.dynamics import control_noise, integrate, integrate_noise
from torchmbf.models.noise_source import Noise

__all__ = [
    "AcousticTargets",
    "Boxes",
    "DampedAgent",
    "Fleet",
    "GpsTracking",
    "LinearGaussian",
    "Lorenz63",
    "Lorenz96",
    "MixedGrowth",
    "Noise",
    "OdometryRobot",
    "Points",
    "RssTracking",
    "SensorNetwork",
    "StochasticVolatility",
    "TerrainNavigation",
    "control_noise",
    "integrate",
    "integrate_noise",
]

__getattr__ = _compat.moved_names(__name__)
