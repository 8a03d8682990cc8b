"""Values of the parameters are computed once in a call, and never outlive it."""

import torch

import torchmbf as mbf
from tests.support.checks import assert_same_result
from tests.support.models import measurements
from torchmbf.models.constants import constant, unchanging


def test_a_constant_is_computed_once_in_a_stretch_and_each_time_outside():
    calls = []
    noted = constant(calls.append)
    with unchanging():
        for name in "aba":
            noted(name)
    for name in "aa":
        noted(name)
    assert calls == list("abaa")


def test_a_value_computed_without_gradients_is_not_used_with_them():
    weight = torch.ones((), requires_grad=True)
    doubled = constant(lambda: 2 * weight)
    with unchanging():
        with torch.no_grad():
            doubled()
        assert doubled().requires_grad


@torch.no_grad()
def test_the_next_call_sees_new_parameter_values():
    chosen = mbf.EKF(mbf.models.DampedAgent())
    observations = measurements(chosen.model)
    chosen(observations)
    chosen.model.spring.fill_(2.0)
    chosen.model.speed_measurement_std.fill_(0.5)
    fresh = mbf.EKF(mbf.models.DampedAgent(spring=2.0, speed_measurement_std=0.5))
    assert_same_result(chosen(observations), fresh(observations), 0)
