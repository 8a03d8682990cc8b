"""The parts of a network of filters: nodes, exchange blocks and schedules."""

from torchmbf import _compat
from torchmbf.networks.exchanges import KalmanToParticles, ParticlesToKalman
from torchmbf.networks.nodes.kalman import KalmanNode
from torchmbf.networks.nodes.particle import ParticleNode
from torchmbf.networks.recursion import Exchange, Messages, PseudoMeasurement, Recursion
from torchmbf.networks.schedules import DBFIteration, DBFSchedule

__all__ = [
    "AdaptiveNode",  # It lives in `adaptive`, a layer above.
    "DBFIteration",
    "DBFSchedule",
    "Exchange",
    "KalmanNode",
    "KalmanToParticles",
    "Messages",
    "ParticleNode",
    "ParticlesToKalman",
    "PseudoMeasurement",
    "Recursion",
]

__getattr__ = _compat.moved_names(__name__)
