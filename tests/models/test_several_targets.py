"""The fleet and the acoustic benchmark, and which readings depend on which of their blocks."""

import math

import pytest
import torch
from torch.autograd.functional import jacobian

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_mean, doubles, randn, seeded
from tests.support.models import custom
from torchmbf.models.checks.coupling import find_coupling

STEP = mbf.Step(torch.tensor(3), doubles([[[3.0]]]), doubles([[[1.0]]]), None)


def test_a_fleet_is_terrain_vehicles_that_range_around_a_ring():
    fleet, single = mbf.models.Fleet(3).double(), mbf.models.TerrainNavigation().double()
    x = fleet.initial_mean + 50 * randn(1, 1, 12)
    vehicles = [x[..., list(block)] for block in fleet.blocks]
    places = [vehicle[0, 0, 2:].tolist() for vehicle in vehicles]
    heights = [single.observe(vehicle, STEP).item() for vehicle in vehicles]
    ranges = [math.dist(places[k], places[(k + 1) % 3]) for k in range(3)]
    assert_equal(fleet.observe(x, STEP)[0, 0], heights + ranges)
    for block, vehicle in zip(map(list, fleet.blocks), vehicles, strict=True):
        assert_equal(fleet.transition(x, STEP)[..., block], single.transition(vehicle, STEP))
        assert_equal(fleet.process_cov[block][:, block], single.process_cov)
    assert_equal(fleet.initial_mean[6:10], [600, 0, -300, 300 * 3**0.5], 1e-6)


def test_acoustic_sensors_hear_the_sum_of_the_targets():
    model = mbf.models.AcousticTargets().double()
    x = model.initial_mean + randn(1, 1, 16)
    places = x[0, 0, 8:].view(4, 2).tolist()
    expected = [
        sum(10 / (math.dist(place, (east, north)) + 0.1) for place in places)
        for north in range(0, 50, 10)
        for east in range(0, 50, 10)
    ]
    assert_equal(model.observe(x, STEP)[0, 0], expected, 1e-7)
    derived = jacobian(lambda x: model.observe(x, STEP), x).view(25, 16)
    assert_equal(model.observation_jacobian(x, STEP)[0, 0], derived)


def test_acoustic_runs_stay_inside_and_have_the_true_noise():
    model = mbf.models.AcousticTargets().double()
    data = model.simulate(20, generator=seeded())
    assert (data.states[..., 8:] - 20).abs().max() <= 18
    assert (data.initial_mean[:, 8:] - 20).abs().max() <= 20
    first, second = model.simulate(2000, 2, generator=seeded()).states.split(1, 1)
    push, drift = (second - model.transition(first, STEP)).view(-1, 2, 8).transpose(0, 1).flatten(1)
    assert_mean(torch.stack([drift**2, drift * push, push**2], 1), [1 / 60, 1 / 40, 1 / 20])


def test_a_track_that_cannot_stay_inside_is_refused(monkeypatch):
    monkeypatch.setattr("torchmbf.models.builtin.acoustic._TRIES", 5)
    with pytest.raises(ValueError, match="inside the area"):
        mbf.models.AcousticTargets([[50.0, 5.0, 0.0, 0.0]]).simulate(1, 2)


def test_a_vehicle_is_read_by_its_height_and_two_ranges():
    model = mbf.models.Fleet(4).double()
    found = find_coupling(model, model.blocks, [STEP])
    assert found.readings == ((0, 4, 7), (1, 4, 5), (2, 5, 6), (3, 6, 7))
    assert found.moves == tuple(tuple(sorted(block)) for block in model.blocks)


@pytest.mark.parametrize(
    "term",
    [
        lambda a, b, step: b * (step.time - 3),
        lambda a, b, step: (0.01 - (a - b).abs()).relu(),
    ],
    ids=["zero at this time", "only at close range"],
)
def test_a_coupling_that_is_mostly_zero_is_found(term):
    def observe(x, step):
        a, b = x.split(1, -1)
        return torch.cat([a + term(a, b, step), b], -1)

    model = custom(lambda x, step: x, observe, [0, 50], [1, 1], [1, 1], [1, 1])
    assert find_coupling(model, [(0,), (1,)], [STEP]).readings == ((0,), (0, 1))
