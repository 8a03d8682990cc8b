"""Sharing the runs among threads changes no result."""

import threading

import pytest
import torch

import torchmbf as mbf
from tests.support import filters
from tests.support.checks import assert_same_result, randn, seeded
from tests.support.models import Coupled, as_model, measurements, random_system
from tests.support.pendulum import Pendulum
from torchmbf.filters import replay, threads

pytestmark = pytest.mark.skipif(not threads._ADJUSTABLE, reason="torch was built without OpenMP")


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    """Three threads, which even the smallest step is worth."""
    monkeypatch.setattr(threads, "_SMALL", 0)
    monkeypatch.setattr(threads, "_PER_TURN", 1)
    with threads.limited_to(3), torch.no_grad():
        yield


def as_if_compiled(chosen):
    """Send a filter down the path of compiled ones. The set gathers the threads that step it."""
    seen = set()

    def step(*arguments, **options):
        seen.add(threading.get_ident())
        return type(chosen)._advance(*arguments, **options)

    chosen._compiled = step
    return seen


def alone(chosen, *arguments, **options):
    with threads.limited_to(1):
        return chosen(*arguments, generator=seeded(), **options)


@filters.each(filters.ALL)
def test_uneven_shares_give_the_results_of_one_thread(name):
    chosen = filters.build(name, Coupled())
    observations = measurements(chosen.model, runs=5, steps=35)
    observations[3, 4, 0] = torch.nan
    options = {
        "times": randn(5, 35).abs().cumsum(1),
        "lengths": [35, 2, 33, 35, 9],
        "initial_mean": randn(5, 4),
    }
    wanted = alone(chosen, observations, **options)
    seen = as_if_compiled(chosen)
    assert_same_result(chosen(observations, generator=seeded(), **options), wanted, 1e-6)
    assert len(seen) > 1


@torch.inference_mode()
def test_threads_share_one_compiled_graph():
    chosen, graphs = mbf.DBF(Pendulum().double(), 10), []
    observations = measurements(chosen.model, runs=5, steps=40)
    wanted = alone(chosen, observations)
    chosen.compile(backend=lambda graph, _: graphs.append(1) or replay.recorded(graph.forward))
    assert_same_result(chosen(observations, generator=seeded()), wanted, 1e-6)
    assert len(graphs) == 1


def test_a_large_state_is_shared_out_uncompiled():
    model = as_model(random_system(26, 14), control_matrix=randn(26, 2))
    controls = randn(4, 6, 2)
    observations = measurements(model, runs=4, steps=6, controls=controls)
    observations[2, 1, :3] = torch.nan
    assert len(threads.share_out(model, 4, 1, compiled=False)) == 2
    chosen = mbf.EKF(model)
    wanted = alone(chosen, observations, controls=controls)
    assert_same_result(chosen(observations, controls=controls), wanted)


def test_a_run_that_fails_in_another_thread_is_reported():
    chosen = mbf.EKF(Coupled())
    observations = measurements(chosen.model, runs=6, steps=6)
    observations[5, 3] = 1e200
    as_if_compiled(chosen)
    with pytest.warns(mbf.FilterWarning):
        assert chosen(observations).failed.tolist() == [False] * 5 + [True]


def test_an_error_in_another_thread_is_raised_and_the_thread_count_restored():
    class Homebound(Pendulum):
        def observe(self, x, step):
            if threading.current_thread() is not threading.main_thread():
                raise LookupError("away from home")
            return super().observe(x, step)

    chosen, before = mbf.UKF(Homebound()), threading.active_count()
    as_if_compiled(chosen)
    with pytest.raises(LookupError, match="away from home"):
        chosen(torch.zeros(6, 5, 1))
    assert (torch.get_num_threads(), threading.active_count()) == (3, before)


def test_a_model_that_draws_from_the_global_generator_stays_in_one_thread():
    class Shaky(Pendulum):
        def transition(self, x, step):
            return super().transition(x, step) + 0.01 * torch.randn_like(x)

    chosen, results = mbf.UKF(Shaky()), []
    seen = as_if_compiled(chosen)
    for _ in range(2):
        torch.manual_seed(0)
        results.append(chosen(torch.zeros(6, 40, 1)))
    assert_same_result(*results, 0)
    assert seen == {threading.get_ident()}


def test_a_model_with_a_value_for_each_run_gets_the_whole_batch():
    model = Pendulum()
    assert len(threads.share_out(model, 6, 1, compiled=True)) == 3
    model.offsets = torch.zeros(6, 1, 1)
    assert threads.share_out(model, 6, 1, compiled=True) == [(0, 6, 0)]


def test_gradients_keep_the_batch_whole():
    chosen = mbf.EKF(Pendulum())
    seen = as_if_compiled(chosen)
    with torch.enable_grad():
        chosen(torch.zeros(6, 8, 1)).log_likelihood.sum().backward()
    assert chosen.model.gravity.grad != 0
    assert seen == {threading.get_ident()}


def test_a_small_step_runs_on_one_thread(monkeypatch):
    class Counting(Pendulum):
        def observe(self, x, step):
            self.threads = torch.get_num_threads()
            return super().observe(x, step)

    monkeypatch.setattr(threads, "_SMALL", 1000)
    chosen = mbf.UKF(Counting())
    for runs, expected in ((2, 1), (500, 3)):
        chosen(torch.zeros(runs, 2, 1))
        assert (chosen.model.threads, torch.get_num_threads()) == (expected, 3)
