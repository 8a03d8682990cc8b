"""A loop gets its kernel unasked, a long build is announced, and a filter says what it used."""

import copy
import threading
import time

import pytest
import torch
from torch import nn

import torchmbf as mbf
from tests.support.checks import randn
from tests.support.fused import fused_scan
from torchmbf import kernels
from torchmbf.kernels import policy
from torchmbf.kernels.native import kernel
from torchmbf.training import Batch, FilterData, FilterModule, fit

pytestmark = pytest.mark.usefixtures("quick_builds")
Y = randn(2, 8, 1)


class Walk(mbf.Model):
    def __init__(self):
        super().__init__([0.0], [[1.0]], [[0.1]], [[0.5]])
        self.gain, self.weight = 1.0, nn.Parameter(torch.tensor(0.9))
        self.double()

    def transition(self, x, step):
        return self.gain * self.weight * x

    def observe(self, x, step):
        return x


@pytest.fixture(autouse=True)
def unforced(request):
    if request.config.getoption("--fused"):
        pytest.skip("every call is fused")


def engines(chosen, count, observations=Y, before=lambda index: None):
    """The first letter of each call's engine."""
    found = ""
    for index in range(count):
        before(index)
        chosen(observations)
        found += chosen.last_engine[0]
    return found


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*no epoch validated better")
def test_a_fit_counts_its_batches_as_well_as_its_epochs():
    class Noting(mbf.EKF):
        def forward(self, *given, **named):
            out = super().forward(*given, **named)
            used.setdefault(torch.is_grad_enabled(), self.last_engine)
            return out

    for batch_size, engine in ((20, "torch"), (1, "fused")):
        used, runs = {}, Batch(randn(20, 16, 1))
        data = FilterData(runs, validation=Batch(randn(1, 16, 1)), batch_size=batch_size)
        fit(FilterModule(Noting(Walk()), learning_rate=0.01), data, epochs=1)
        assert used[True] == engine


def test_a_training_loop_is_fused_from_its_twentieth_step_and_reproduces():
    def train():
        chosen, used = mbf.EKF(Walk()), ""
        optimiser = torch.optim.Adam([chosen.model.weight], 0.01)
        for index in range(22):
            optimiser.zero_grad()
            (-chosen(randn(2 + index % 2, 8, 1, seed=index)).log_likelihood.sum()).backward()
            optimiser.step()
            used += chosen.last_engine[0]
        return used, chosen.model.weight.item()

    first = train()
    assert first[0] == "t" * 19 + "fff"
    assert train() == first
    with kernels.planning(allowed=False):
        assert train() == ("t" * 22, pytest.approx(first[1], rel=1e-10))


@torch.no_grad()
def test_what_is_not_counted(monkeypatch):
    monkeypatch.setattr(policy, "_HABIT", 3)
    chosen = mbf.EKF(Walk())
    assert chosen.last_engine is None
    assert engines(chosen, 4, Y[:, :7]) == "tttt"
    with kernels.planning(repeats=2):
        assert engines(chosen, 4) == "tttt"
    with torch.enable_grad():
        assert engines(chosen, 2) == "tt"
    assert engines(chosen, 4) == "ttff"
    assert engines(copy.deepcopy(chosen), 1) == "t"
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    assert engines(chosen, 1) == "t"


@torch.no_grad()
def test_a_number_on_a_schedule_does_not_cost_a_build_at_every_call(monkeypatch):
    monkeypatch.setattr(policy, "_HABIT", 2)
    chosen = mbf.EKF(Walk())
    found = engines(chosen, 10, before=lambda index: setattr(chosen.model, "gain", 1 - index / 20))
    assert found == "tff" + "t" * 7


@torch.no_grad()
def test_the_last_engine_is_that_of_this_threads_last_call():
    chosen = mbf.EKF(Walk()).compile()
    chosen.step(chosen.init(2), Y[:, 0])
    assert chosen.last_engine == "torch"
    (thread := threading.Thread(target=torch.no_grad(lambda: chosen(Y)))).start()
    thread.join()
    assert chosen.last_engine == "torch"
    chosen(Y)
    assert chosen.last_engine == "fused"


@pytest.mark.exhaustive
def test_torch_compile_is_named_too():
    (chosen := mbf.EKF(Walk()).compile(backend="eager"))(Y[:, :1])
    assert chosen.last_engine == "torch.compile"


@pytest.mark.parametrize(("characters", "count"), [(1e9, 0), (10, 1)])
def test_a_large_build_is_announced_once(characters, count, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(policy, "_LONG_BUILD", 60)
    monkeypatch.setattr(policy, "_CHARACTERS", characters)
    for _ in range(2):
        monkeypatch.setattr(kernel, "_loaded", {})
        fused_scan(lambda carry, inputs: (carry, {"y": inputs[0] + 1}), Y[:, 0], [Y])
    assert caplog.text.count("may take about") == count


def test_a_build_that_turns_out_long_is_announced_meanwhile(monkeypatch, caplog):
    monkeypatch.setattr(policy, "_LONG_BUILD", 0.01)
    with policy.building() as judge:
        for _ in range(1000):
            if caplog.records:
                break
            time.sleep(0.01)
        judge(["x" * 10**6])
    (record,) = caplog.records
    assert "takes over" in record.getMessage()


@pytest.mark.exhaustive
def test_torch_compile_around_a_filter_leaves_the_call_to_its_kernel():
    chosen, layer, graphs = mbf.EKF(Walk()).compile(), nn.Linear(1, 1).double(), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    def loss(y):
        return chosen(layer(y)).mean.square().sum()

    def results(function):
        total = function(Y)
        return total, torch.autograd.grad(total, [layer.weight, chosen.model.weight])

    found = results(torch.compile(loss, backend=backend))
    assert (len(graphs), chosen.last_engine) == (2, "fused")
    torch.testing.assert_close(found, results(loss))
