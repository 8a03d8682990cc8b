"""Filters are built and called from many threads, beside threads that use the same objects."""

import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import Distribution
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

import torchmbf as mbf
from tests.support.checks import randn
from tests.support.pendulum import Pendulum
from torchmbf import kernels

pytestmark = [
    pytest.mark.filterwarnings("error:.*in torch"),
    pytest.mark.usefixtures("quick_builds"),
]
Y = 0.3 * randn(2, 5, 1)


@pytest.fixture(autouse=True)
def quick_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(before)


@pytest.mark.parametrize("shared", [pytest.param(False, marks=pytest.mark.exhaustive), True])
def test_a_pool_gives_each_call_its_own_results_and_leaves_torch_as_it_was(shared, monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", True)  # `torch.compile` switches it off.
    model = Pendulum().double()
    common = mbf.EKF(model).compile()

    def results(chosen, shift):
        total = chosen(Y + shift).log_likelihood.sum()
        return total, torch.autograd.grad(total, model.gravity)

    def job(shift):
        return results(common if shared else mbf.EKF(model).compile(), shift)

    shifts = [0.1 * count for count in range(12 if shared else 4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(job, shifts))
    torch.testing.assert_close(found, [results(mbf.EKF(model), shift) for shift in shifts])
    assert not kernels.is_transformed()
    assert not is_in_torch_dispatch_mode()
    assert Distribution._validate_args


@torch.no_grad()
def test_another_threads_list_is_left_alone():
    class Driven(Pendulum):
        def transition(self, x, step):
            return self.robot.friction * super().transition(x, step)

    Driven.robot = robot = types.SimpleNamespace(inbox=[], friction=0.9)
    stop, numbers = threading.Event(), iter(range(10**9))

    def receive():
        while not stop.wait(1e-3):
            robot.inbox.append(next(numbers))

    (thread := threading.Thread(target=receive)).start()
    try:
        chosen = mbf.EKF(Driven().double()).compile()
        found = [chosen(Y).mean for _ in range(3)][-1]
    finally:
        stop.set()
        thread.join()
    assert robot.inbox
    assert robot.inbox == list(range(next(numbers)))
    torch.testing.assert_close(found, mbf.EKF(chosen.model)(Y).mean)
