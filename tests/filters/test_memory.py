"""Without gradients, a longer sequence needs more memory only for its outputs."""

import itertools

import pytest
import torch
from torch.profiler import profile

import torchmbf as mbf
from tests.support import filters


@torch.no_grad()
def beyond_outputs(chosen, runs, steps):
    observations = torch.zeros(runs, steps, 1)
    with profile(profile_memory=True) as profiler:
        result = chosen(observations, keep=())
    events = profiler.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    levels = list(itertools.accumulate(change for _, change in changes))
    assert levels[-1] >= result.mean.nbytes
    return max(levels) - levels[-1]


@pytest.mark.in_torch
@filters.each(("EKF", "BootstrapPF"))
def test_memory_in_torch_grows_by_less_than_a_byte_for_each_run_and_step(name, monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    chosen = filters.build(name, mbf.models.LinearGaussian(), particles=4)
    short, long = (beyond_outputs(chosen, 200, steps) for steps in (65, 257))
    assert long - short < 200 * (257 - 65)
