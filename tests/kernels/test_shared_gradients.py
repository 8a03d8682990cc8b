"""The gradients of tensors that all runs share take memory that does not grow with the runs."""

import math
from functools import partial

import pytest
import torch

from tests.support.checks import randn
from tests.support.filters import some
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
    assert_same_gradients(*problem(runs))


def assert_same_gradients(step, start, inputs, given):
    lengths = 4 - torch.arange(len(start)) % 3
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


# Each reads a table [500, 6] at indices [B, 2]. The flag says whether its gradient is sparse.
LOOKUPS = {
    "entries": (lambda table, at: table[at, at % 6], True),
    "rows from the end": (lambda table, at: table[-1 - at].sum(-1), True),
    "neighbours": (lambda table, at: table.view(-1)[at] - table[at + 1, at % 6] ** 2, True),
    "columns": (lambda table, at: table.T[:, at].sum(0), True),
    "embedding": (lambda table, at: torch.nn.functional.embedding(at, table).prod(-1), True),
    "index_select": (lambda table, at: table.index_select(0, at[:, 0])[:, :2], True),
    "gather": (lambda table, at: table.gather(0, at), True),
    "transformed": (lambda table, at: table.exp()[at, at % 6], False),
    "also read whole": (lambda table, at: table[at, at % 6] + table.mean(), False),
}


def assert_a_lookup_gives_torchs_gradients(read, runs):
    table, gain, start, inputs = given = [
        x.requires_grad_() for x in (randn(500, 6), randn(2), randn(runs, 2), randn(runs, 4, 2))
    ]

    def step(x, fed):
        x = (gain * x + read(table, (3 * fed[0].detach().abs()).long())).sin() + fed[0]
        return x, {"y": x}

    assert_same_gradients(step, start, inputs, given)


@pytest.mark.parametrize("name", some(LOOKUPS, ["neighbours", "embedding", "also read whole"]))
def test_a_few_entries_of_a_table_cost_no_sum_of_its_size(name, monkeypatch):
    (read, is_sparse), sums, execute = LOOKUPS[name], [], passes._execute

    def watched(kernel, variant, routine, job):
        sums.extend(math.prod(ref.shape) for ref in routine.summed)
        return execute(kernel, variant, routine, job)

    monkeypatch.setattr(passes, "_execute", watched)
    monkeypatch.setattr(passes, "_SUM_BYTES", 1)
    assert_a_lookup_gives_torchs_gradients(read, 19)
    assert max(sums) == (2 if is_sparse else 3000)
