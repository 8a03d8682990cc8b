"""Gaussian and particle messages, and the sum-product rules on them.

Tensors have two batch axes, runs and particles: vectors are `[B, N, D]`, matrices `[B, N, R, C]`.
What all particles share has a particle axis of size 1.
"""

from torchmbf.messages.association import Association, associate
from torchmbf.messages.gaussian import Gaussian, condition, sample
from torchmbf.messages.particles import Particles, equally_weighted, moments, weigh
from torchmbf.messages.resampling import resample

__all__ = [
    "Association",
    "Gaussian",
    "Particles",
    "associate",
    "condition",
    "equally_weighted",
    "moments",
    "resample",
    "sample",
    "weigh",
]
