"""Compiled filters: one graph for any length, and the same results and gradients."""

import pickle

import pytest
import torch

import torchmbf as mbf
from tests.support.filters import some
from tests.support.pendulum import Pendulum


class Counter:
    """A backend that counts graphs and runs them as they are."""

    graphs = 0

    def __call__(self, graph, inputs):
        self.graphs += 1
        return graph.forward


def run(chosen, observations, **options):
    out = chosen(observations, generator=torch.Generator().manual_seed(1), **options)
    parameters = [p for p in chosen.parameters() if p.requires_grad]
    loss = out.log_likelihood.sum() + out.mean.sum()
    return (
        out.mean,
        out.cov,
        out.log_likelihood,
        parameters and torch.autograd.grad(loss, parameters),
    )


def simulate(model, steps):
    return model.simulate(3, steps, generator=torch.Generator().manual_seed(0)).observations


CASES = {
    "EKF": lambda: mbf.EKF(Pendulum()),
    "UKF": lambda: mbf.UKF(Pendulum()),
    "BootstrapPF": lambda: mbf.BootstrapPF(mbf.models.StochasticVolatility().learn("phi"), 20),
    "RBPF": lambda: mbf.RBPF(Pendulum(), 20, resampler=mbf.Resampler(threshold=0.5)),
    "DBF": lambda: mbf.DBF(Pendulum(), 20),
    "SDBF": lambda: mbf.SDBF(mbf.models.MixedGrowth(), 20),
    "MPF": lambda: mbf.MPF(mbf.models.SensorNetwork(2, grid=3), 20),
    "MBFA": lambda: mbf.MBFA(mbf.models.SensorNetwork(2, grid=4), 20),
    "AdaptiveDBF": lambda: mbf.AdaptiveDBF(Pendulum(), 20),
}


@pytest.mark.in_torch
@pytest.mark.parametrize("name", some(CASES, set(CASES) - {"EKF", "BootstrapPF"}))
def test_the_step_is_one_graph_for_any_length(name):
    chosen, backend = CASES[name]().double(), Counter()
    sequences = [simulate(chosen.model, steps) for steps in (4, 7)]
    plain = [run(chosen, observations) for observations in sequences]
    chosen.compile(backend=backend)
    traced = [run(chosen, observations) for observations in sequences]
    torch.testing.assert_close(traced, plain, rtol=1e-5, atol=1e-7)
    assert backend.graphs == 1


@torch.no_grad()
def test_a_model_with_a_side_effect_keeps_it_when_compiled():
    class Noting(Pendulum):
        def observation_noise(self, step):
            self.last_time = step.time + 0
            return self.observation_cov

    chosen = mbf.EKF(Noting())
    observations = simulate(chosen.model, 9)
    chosen.compile(backend=Counter())(observations)
    assert chosen.model.last_time.item() == 8


def test_a_compiled_filter_sees_new_parameter_values_and_streams():
    chosen, backend = mbf.EKF(Pendulum()), Counter()
    observations = simulate(chosen.model, 5)
    plain = pickle.loads(pickle.dumps(chosen.compile(backend=backend)))
    with torch.no_grad():
        for gravity in (9.0, 2.0):
            for each in (chosen, plain):
                each.model.gravity.fill_(gravity)
            state = chosen.init(3)
            for observation in observations.unbind(1):
                state, estimate = chosen.step(state, observation)
            torch.testing.assert_close(estimate.mean, plain(observations).mean[:, -1])
    assert backend.graphs == 1


def static_buffers(graph, inputs):
    """A backend that, like a CUDA graph, writes every call's results into the same memory."""
    buffers = []

    def replay(*arguments):
        results = graph.forward(*arguments)
        if not buffers:
            buffers.extend(result.clone() for result in results)
        return [buffer.copy_(result) for buffer, result in zip(buffers, results, strict=True)]

    return replay


@pytest.mark.parametrize("name", ["EKF", "BootstrapPF"])
@torch.no_grad()
def test_results_outlive_a_backend_that_reuses_its_memory(name):
    chosen = getattr(mbf, name)(mbf.models.LinearGaussian())
    observations = simulate(chosen.model, 5)

    def both_ways():
        generator = torch.Generator().manual_seed(1)
        whole, state = (
            chosen(observations, generator=generator),
            chosen.init(3, generator=generator),
        )
        estimates = []
        for observation in observations.unbind(1):
            state, estimate = chosen.step(state, observation, generator=generator)
            estimates.append(estimate.mean)
        return whole.mean, whole.cov, estimates

    plain = both_ways()
    chosen.compile(backend=static_buffers)
    torch.testing.assert_close(both_ways(), plain)
