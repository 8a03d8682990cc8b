"""Every filter by name, for the tests that run over all of them."""

import pytest

import torchmbf as mbf
from tests.support.checks import seeded

KALMAN = ("EKF", "UKF")
# Their estimates tend to the true posterior as the particles grow in number.
CONSISTENT = ("BootstrapPF", "RBPF", "GuidedPF")
DUAL = ("DBF", "SDBF", "MBFA")
ADAPTIVE = ("AdaptiveDBF", "AdaptiveMBF")
PARTICLE = (*CONSISTENT, *DUAL, "MPF", *ADAPTIVE)
ALL = (*KALMAN, *PARTICLE, "EnKF", "IMM")
SMOOTHERS = (*KALMAN, *CONSISTENT, "AdaptiveDBF", "DBF", "IMM", "EnKF")
WITH_JACOBIANS = ("EKF", "RBPF", "GuidedPF", *DUAL, *ADAPTIVE, "IMM")
ANY_LIKELIHOOD = ("BootstrapPF", "RBPF", "MPF")


def some(values, slow):
    """Parameters, of which the slow ones run only under `make test-slow`."""
    return [pytest.param(x, marks=[pytest.mark.exhaustive] * (x in slow)) for x in values]


def each(names):
    """A filter is left to `make test-slow` where the test also has the one that it varies."""
    varies = {"SDBF": "DBF", "MBFA": "DBF", "AdaptiveMBF": "AdaptiveDBF"}
    return pytest.mark.parametrize(
        "name", some(names, [x for x in names if varies.get(x) in names])
    )


def prepare(chosen):
    """Each filter from `build` passes through here. Patch it to test another engine."""
    return chosen


def build(name, model, particles=24, resampler=None, **options):
    if name in KALMAN:
        return prepare(getattr(mbf, name)(model, **options))
    if name == "IMM":
        return prepare(mbf.IMM.from_noise_levels(model, (0.7, 1.3), 0.8, **options))
    if name == "EnKF":
        return prepare(mbf.EnKF(model, min(particles, 50), **options))
    return prepare(getattr(mbf, name)(model, particles, resampler=resampler, **options))


def run(name, model, observations, particles=24, seed=0, **inputs):
    return build(name, model, particles)(observations, generator=seeded(seed), **inputs)


def smooth(name, model, observations, particles=24, seed=0, **inputs):
    return build(name, model, particles).smooth(observations, generator=seeded(seed), **inputs)
