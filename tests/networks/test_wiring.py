"""Networks built by hand: nodes, exchange blocks and schedules."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import (
    assert_equal,
    assert_mean,
    assert_same_result,
    assert_sound,
    doubles,
    seeded,
)
from tests.support.filters import run
from tests.support.models import Coupled, as_model, measurements, random_system
from torchmbf.messages import Gaussian
from torchmbf.networks import (
    DBFSchedule,
    Exchange,
    KalmanNode,
    KalmanToParticles,
    ParticleNode,
    ParticlesToKalman,
    PseudoMeasurement,
)

Y = measurements(Coupled())


def dual(kalman=None, schedule=None):
    nodes = {"f1": kalman or KalmanNode(range(4)), "f2": ParticleNode([2, 3], 24)}
    exchanges = [KalmanToParticles("f1", "f2"), ParticlesToKalman("f2", "f1")]
    return mbf.Network(Coupled(), nodes, exchanges, schedule)


def result(network, y=Y):
    return network(y, generator=seeded())


@pytest.mark.parametrize("iterations", [1, 3])
def test_wired_as_dbf_it_is_dbf(iterations):
    expected = result(mbf.DBF(Coupled(), 24, iterations))
    assert_same_result(result(dual(schedule=DBFSchedule(iterations))), expected, 0)


def test_wired_as_sdbf_it_is_sdbf():
    assert_same_result(result(dual(KalmanNode([0, 1], plug_in=True))), run("SDBF", Coupled(), Y), 0)


def test_a_schedule_can_be_a_plain_function():
    def schedule(recursion):
        recursion.measure("f1")
        mbf.DBFIteration()(recursion)
        recursion.refine("f1")
        recursion.advance("f1")

    assert_same_result(result(dual(schedule=schedule)), run("DBF", Coupled(), Y), 0)


def test_advancing_a_node_uses_the_pseudo_measurement_it_has_just_received():
    def schedule(recursion):
        recursion.measure("f1")
        mbf.DBFIteration()(recursion)
        recursion.advance("f1")

    assert_same_result(result(dual(schedule=schedule)), run("DBF", Coupled(), Y), 0)


def test_a_node_s_entries_may_come_in_any_order():
    out, expected = result(dual(KalmanNode([3, 0, 2, 1]))), run("DBF", Coupled(), Y)
    assert_same_result(out, expected)
    assert_equal(out.nodes["f1"].mean, expected.nodes["kalman"].mean[..., [3, 0, 2, 1]])


def test_one_kalman_node_is_an_ekf():
    network = mbf.Network(Coupled(), {"only": KalmanNode(range(4))})
    assert_same_result(result(network), run("EKF", Coupled(), Y))


def test_mbfa_with_one_target_is_dbf():
    model = mbf.models.SensorNetwork(num_targets=1)
    y = measurements(model)
    assert_same_result(run("MBFA", model, y), run("DBF", model, y), 0)


def test_mpf_with_one_block_is_a_bootstrap_filter():
    model = Coupled(blocks=[[0, 1, 2, 3]])
    out, expected = run("MPF", model, Y), run("BootstrapPF", model, Y)
    assert_same_result(out, expected)
    assert_equal(
        *(torch.autograd.grad(r.log_likelihood.sum(), model.gain)[0] for r in (out, expected))
    )


def independent_system():
    parts = [random_system(size, 1, seed=10 * size) for size in (1, 2)]
    matrices = [torch.block_diag(*pair) for pair in list(zip(*parts, strict=True))[1:6]]
    return exact.System(torch.cat([part.mean for part in parts]), *matrices)


def test_kalman_nodes_on_independent_parts_are_exact():
    system = independent_system()
    y = measurements(as_model(system))
    network = mbf.Network(as_model(system), {"b": KalmanNode([2, 1]), "a": KalmanNode([0])})
    out, posterior = result(network, y), exact.filtered(system, y)
    assert_equal(out.mean, posterior.mean)
    assert_equal(out.cov, posterior.cov)


@pytest.mark.parametrize(
    "nodes",
    [
        {"a": ParticleNode([0], 300, num_draws=10), "b": ParticleNode([1, 2], 400, num_draws=10)},
        {"a": ParticleNode([[0], [1, 2]], 400, num_draws=10)},
        {"a": KalmanNode([0]), "b": ParticleNode([1, 2], 400)},
    ],
    ids=["two nodes", "two blocks", "mixed"],
)
def test_particle_nodes_on_independent_parts_converge(nodes):
    system = independent_system()
    y = measurements(as_model(system), runs=1, steps=3)
    out = result(mbf.Network(as_model(system), nodes), y.expand(24, -1, -1))
    posterior = exact.filtered(system, y)
    assert_mean(out.mean, posterior.mean[0])
    assert_mean(out.cov, posterior.cov[0])


class Hint(Exchange):
    """Says that entry 1 is 2, with a variance of 0.25."""

    def forward(self, recursion):
        return PseudoMeasurement((1,), Gaussian(doubles([[[2.0]]]), doubles([[[[0.5]]]])))


def test_a_custom_pseudo_measurement_acts_as_one_more_sensor():
    system = random_system()
    y = measurements(as_model(system))
    network = mbf.Network(as_model(system), {"k": KalmanNode([1, 2, 0])}, [Hint("k", "k")])
    extended = system._replace(
        H=torch.cat([system.H, doubles([[0, 1, 0]])]),
        R=torch.block_diag(system.R, doubles([[0.25]])),
    )
    posterior = exact.filtered(extended, torch.cat([y, torch.full((2, 4, 1), 2.0)], -1))
    assert_equal(result(network, y).mean, posterior.mean)
    assert_equal(result(network, y).cov, posterior.cov)


class Returning(Exchange):
    def __init__(self, target, function):
        super().__init__(target, target)
        self.function = function

    def forward(self, recursion):
        return self.function(recursion.messages[self.target].measured)


def cloud_with(*exchanges):
    return mbf.Network(Coupled(), {"p": ParticleNode(range(4), 24)}, exchanges)


def test_custom_log_weights_multiply_the_particles_weights():
    tilt = Returning("p", lambda cloud: cloud.values[..., 0])
    plain, tilted = (
        network(Y[:, :1], generator=seeded(), keep=["particles"])
        for network in (cloud_with(), cloud_with(tilt, tilt))
    )
    assert_equal(tilted.weights, (plain.weights.log() + 2 * plain.particles[..., 0]).softmax(-1))


@pytest.mark.parametrize(
    "answer",
    [
        lambda cloud: cloud,
        lambda cloud: cloud.values[..., :1],
        lambda cloud: cloud.values[:, :5, 0],
    ],
    ids=["type", "rank", "size"],
)
def test_an_exchange_that_returns_the_wrong_thing_is_refused(answer):
    with pytest.raises((TypeError, ValueError), match=r"an exchange.* must return"):
        result(cloud_with(Returning("p", answer)))


def test_three_overlapping_filters_track_the_agent():
    model = mbf.models.DampedAgent()
    nodes = {"ekf": KalmanNode(range(4)), "x": ParticleNode([2], 60), "y": ParticleNode([3, 1], 60)}
    network = mbf.Network(
        model, nodes, [ParticlesToKalman("x", "ekf"), ParticlesToKalman("y", "ekf")]
    )
    data = model.simulate(16, 12, generator=seeded(1))
    out, ekf = result(network, data.observations), mbf.EKF(model)(data.observations)
    assert_sound(out)
    assert (out.mean - data.states).norm() < 1.5 * (ekf.mean - data.states).norm()
    assert network.redundancy == 3


def test_redundancy_counts_the_entries_that_are_held_twice():
    networks = [mbf.DBF, mbf.SDBF, mbf.MBFA, mbf.MPF]
    assert [network(Coupled()).redundancy for network in networks] == [2, 0, 2, 0]


def test_a_node_can_serve_in_two_networks():
    shared = ParticleNode([2, 3], 24)
    first = mbf.Network(Coupled(), {"k": KalmanNode(range(4)), "p": shared})
    before = result(first)
    mbf.Network(Coupled(), {"q": ParticleNode([0, 1]), "p": shared})
    assert_same_result(result(first), before, 0)


WHOLE = {"k": KalmanNode(range(4)), "p": ParticleNode([2, 3])}


@pytest.mark.parametrize(
    ("nodes", "exchanges", "cause"),
    [
        ({"k": KalmanNode([0, 1, 3])}, [], r"cover the state.*2 \(x2\)"),
        ({}, [], "cover the state"),
        ({"k": KalmanNode(range(5))}, [], "node 'k'.*0 to 3"),
        ({"p": ParticleNode([[0, 1], [1, 2, 3]])}, [], "node 'p'.*distinct"),
        (WHOLE | {"e": KalmanNode([])}, [], "node 'e'"),
        ({"a/b": KalmanNode(range(4))}, [], "node 'a/b'"),
        ([KalmanNode(range(4))], [], "nodes must be a dict"),
        (WHOLE, [ParticlesToKalman("p", "ekf")], "'ekf'"),
        (WHOLE, [ParticlesToKalman("k", "p")], "from a particle node"),
        (WHOLE, [KalmanToParticles("p", "k")], "from a Kalman node"),
        (WHOLE, [("p", "k")], "[eE]xchange"),
    ],
)
def test_a_network_that_cannot_work_is_refused(nodes, exchanges, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mbf.Network(Coupled(), nodes, exchanges)


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [
        (lambda recursion: None, "advancing every node"),
        (lambda recursion: recursion.measure("f3"), "no node 'f3'"),
        (lambda recursion: recursion.refine("f1"), "must measure 'f1'"),
        (lambda recursion: recursion.exchange("f1"), "must advance 'f2'"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused(schedule, cause):
    with pytest.raises(ValueError, match=cause):
        result(dual(schedule=schedule))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mbf.DBF(Coupled(), resampler=mbf.Resampler(threshold=0.5)), "threshold"),
        (lambda: mbf.DBF(Coupled(), iterations=0), "iterations"),
        (lambda: mbf.SDBF(Coupled(linear=[])), "linear entries"),
        (lambda: ParticleNode([[0, 1, 2, 3], []]), "blocks need some entries"),
        (lambda: mbf.MPF(Coupled(), 1), "num_particles.*at least 2"),
    ],
)
def test_impossible_settings_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
