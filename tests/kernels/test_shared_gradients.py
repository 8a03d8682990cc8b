"""The gradients of tensors that all runs share take memory that does not grow with the runs."""

from functools import partial

import pytest
import torch

from tests.support.checks import randn
from tests.support.fused import fused_scan, gradients, plain_scan
from torchmbf.kernels import passes
from torchmbf.kernels.native import kernel

pytestmark = pytest.mark.usefixtures("quick_builds")

ENTRIES = 300


def problem(runs):
    """A step with a shared table and a gain for each run, and all that needs a gradient."""
    given = [randn(ENTRIES), randn(runs, 1, 1, seed=1), randn(runs, 1, seed=2), randn(runs, 4, 1)]
    table, gain, start, inputs = [x.requires_grad_() for x in given]

    def step(x, fed):
        x = (gain[:, 0] * x + fed[0]).sin()
        return x, {"y": (x * table).cos().sum(1, keepdim=True)}

    return step, start, inputs, given


def assert_batches_give_torchs_gradients(runs):
    step, start, inputs, given = problem(runs)
    lengths = 4 - torch.arange(runs) % 3
    alive = (torch.arange(4) < lengths[:, None])[..., None]
    reports = fused_scan(step, start, [inputs], lengths=lengths), plain_scan(step, start, [inputs])
    found, expected = (gradients({"y": x["y"].where(alive, 0)}, given) for x in reports)
    torch.testing.assert_close(found, expected)


@pytest.fixture
def batch_sizes(monkeypatch):
    """The runs in each call of a backward kernel, with room for the sums of 16."""
    sizes, execute = [], passes._execute

    def watched(kernel, variant, routine, job):
        sizes.extend([job.span.runs] * job.backward)
        return execute(kernel, variant, routine, job)

    monkeypatch.setattr(passes, "_execute", watched)
    for name in ("_SUM_BYTES", "_GPU_SUM_BYTES"):
        monkeypatch.setattr(passes, name, 16 * 8 * ENTRIES)
    return sizes


@pytest.mark.parametrize(("runs", "batches"), [(16, [16]), (17, [16, 1]), (37, [16, 16, 5])])
def test_batches_of_runs_give_torchs_gradients(runs, batches, batch_sizes):
    assert_batches_give_torchs_gradients(runs)
    assert batch_sizes[-len(batches) :] == batches


@pytest.mark.usefixtures("batch_sizes")
def test_they_do_not_depend_on_the_number_of_threads(monkeypatch, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    monkeypatch.setattr(kernel, "_WORTH_A_THREAD", 1)
    step, start, inputs, given = problem(37)
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(gradients(fused_scan(step, start, [inputs]), given))
    torch.testing.assert_close(*results, rtol=0, atol=0)
