"""MPF and MBFA: one particle filter for each block of the state."""

import warnings

import pytest
import torch

import torchmbf as mbf
from tests.support.algorithm1 import Equations, Stream, call_keys, density
from tests.support.checks import assert_equal, assert_mean, seeded
from tests.support.filters import build, each, run
from tests.support.models import Coupled, custom, measurements
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.noise import prior_root


def first_particles(network, keys):
    """Each run's particles before the first measurement, `[B, N, entries]`."""
    model = network.model
    prior = Gaussian(model.initial_mean.expand(len(keys), 1, -1), prior_root(model))
    return network.start(prior, Draws(keys, torch.float64))[-1].values


@pytest.mark.parametrize(
    ("name", "blocks"),
    [
        ("MPF", [[0, 2], [1, 3]]),
        ("MPF", [[3], [0, 1], [2]]),
        ("MPF", [[0, 1, 3], [2]]),
        ("MBFA", [[0, 2], [1, 3]]),
        ("MBFA", [[3], [0], [1, 2]]),
    ],
    ids=str,
)
@torch.no_grad()
def test_a_block_weighs_a_particle_by_its_mean_likelihood_over_the_others(name, blocks):
    model, count = Coupled(blocks=blocks), 9
    if name == "MBFA":
        blocks = [kept for block in blocks if (kept := [entry for entry in block if entry > 1])]
    y, equations = measurements(model, steps=1), Equations(model, 0)
    network, keys = build(name, model, count * len(blocks)), call_keys(seeded(), len(y), 1)
    out, entries = (
        network(y, generator=seeded()),
        [entry for block in blocks for entry in block],
    )
    kalman = mbf.EKF(model)(y) if name == "MBFA" else None

    def likelihood(run, x):
        if name == "MPF":
            return density(y[run, 0], equations.h(x), model.observation_cov)
        B, g = equations.measurement(x[2:])
        cov = B @ kalman.cov[run, 0, :2, :2] @ B.T + model.observation_cov
        return density(y[run, 0], B @ kalman.mean[run, 0, :2] + g, cov)

    for index, values in enumerate(first_particles(network, keys[:, 0])):
        particles = torch.zeros(count, 4, dtype=torch.float64)
        particles[:, entries] = values
        draws = Stream(keys[index, 1])
        partners = particles[[int(draws.uniform() * count) for _ in range(count // 3)]]
        for block in blocks:
            own = torch.tensor([entry in block for entry in range(4)])
            table = [[likelihood(index, x.where(own, p)) for p in partners] for x in particles]
            weights = torch.tensor(table).mean(1) / torch.tensor(table).mean(1).sum()
            assert_equal(out.mean[index, 0, block], weights @ particles[:, block])
            if name == "MPF":
                cov = particles[:, block].T.cov(correction=0, aweights=weights)
                assert_equal(out.cov[index, 0][block][:, block], cov.view(len(block), -1))


@each(["MPF", "MBFA"])
def test_a_batch_large_enough_to_split_the_table_changes_nothing(name):
    model = mbf.models.SensorNetwork(num_targets=3, measurement_std=0.1).double()
    network, y = build(name, model, 300), measurements(model, runs=1, steps=1)[:, 0]

    def first_run(runs):
        state = network.init(runs, generator=seeded())
        return network.step(state, y.expand(runs, -1), generator=seeded(1))[1]

    small, large = first_run(1), first_run(12)
    assert_equal(large.mean[0], small.mean[0])
    assert_equal(large.log_likelihood[0], small.log_likelihood[0])


@each(["MPF", "MBFA"])
def test_joining_resampled_blocks_does_not_correlate_them(name):
    """Unless they are shuffled, sorted ancestors put the same pairs side by side many times."""
    moments = [0.0, 0.0], [1.0, 1.0], [0.0, 0.0], [0.05, 0.05]
    model = custom(lambda x, step: x, lambda x, step: x, *moments, blocks=[[0], [1]])
    out = run(name, model, torch.zeros(200, 1, 2), 60, keep=["particles"])
    particles = out.particles[:, 0]
    same = particles[:, :, None] == particles[:, None]
    pairs = same & ~torch.eye(30, dtype=torch.bool)[..., None]
    shares = pairs.sum((1, 2)) / (30 * 29)
    assert_mean(pairs.all(-1).sum((1, 2)) / (30 * 29) - shares.prod(-1), 0.0)


def test_mbfa_tracks_several_targets():
    model = mbf.models.SensorNetwork(num_targets=2)
    data = model.simulate(4, 25, generator=seeded(1))
    out = run("MBFA", model, data.observations, 120, initial_mean=data.initial_mean)
    error, drift = (
        (x - data.states[:, -1])[:, 4:].norm(dim=-1) for x in (out.mean[:, -1], data.initial_mean)
    )
    assert error.median() < drift.median() / 5


@each(["DBF", "SDBF", "MBFA", "MPF"])
def test_a_diverging_run_neither_raises_nor_spoils_the_others(name):
    model = mbf.models.SensorNetwork(num_targets=2)
    data = model.simulate(3, 6, generator=seeded(1))
    wild = data.observations.clone()
    wild[1] *= 10.0 ** torch.arange(0, 30, 5)[:, None]
    with warnings.catch_warnings(action="ignore", category=mbf.FilterWarning):
        out = run(name, model, wild, initial_mean=data.initial_mean)
    sound = run(name, model, data.observations, initial_mean=data.initial_mean)
    assert out.failed.tolist() == [False, True, False]
    assert_equal(out.mean[::2], sound.mean[::2], 0)
