"""What reaches the driver, when it does, and what happens if it cannot."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchmbf as mbf
from tests.support import gpu
from tests.support.checks import randn
from tests.support.fused import fused_scan
from tests.support.models import custom
from torchmbf import kernels
from torchmbf.kernels.cuda import driver, kernel, nvrtc

OBSERVATIONS = randn(70, 4, 1)


def walk():
    model = custom(lambda x, step: x.sin(), lambda x, step: x, [0.5], [1.0], [1.0], [1.0])
    return mbf.EKF(model.learn("process_cov"))


def results(chosen):
    total = chosen(OBSERVATIONS).log_likelihood.sum()
    return total, torch.autograd.grad(total, [x for x in chosen.parameters() if x.requires_grad])


@pytest.mark.parametrize(("runs", "blocks"), [(1, 1), (32, 1), (65, 3)])
def test_a_thread_for_each_run_on_torchs_current_stream(runs, blocks, stand_in):
    chosen = walk().compile()
    for stream in (gpu.STREAM, 0):
        stand_in.stream.cuda_stream = stream
        chosen(OBSERVATIONS[:runs])
        sizes = {"grid": [blocks, 1, 1], "block": [32, 1, 1], "shared": 0}
        assert stand_in.launched == sizes | {"stream": stream, "device": 0}
    assert stand_in.library.contexts_pushed() == 0


def test_a_sequence_is_one_launch_and_its_gradients_another_from_any_thread(stand_in):
    chosen = walk().compile()
    results(chosen)
    before = stand_in.launches
    total = chosen(randn(3, 50, 1)).log_likelihood.sum()
    assert stand_in.launches == before + 1
    with ThreadPoolExecutor(1) as pool:
        pool.submit(total.backward).result()
    assert stand_in.launches == before + 2


def test_the_context_is_that_of_the_tensors_device(stand_in):
    own = kernel.find(torch.device("cpu"))
    second = own._replace(context=kernel.find(torch.device("cuda", 1)).context)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "find", lambda device: second)
        walk().compile()(OBSERVATIONS)
    assert stand_in.launched["device"] == 1


@pytest.mark.parametrize("thread", [31, 37])
def test_a_thread_writes_only_its_own_lane_so_a_warps_accesses_are_contiguous(
    thread, stand_in, monkeypatch
):
    chosen, launch, seen = walk().compile(), kernel.Variant._launch, set()
    results(chosen)

    def watched(self, job, arrays):
        before = {name: arrays[name].clone() for name in kernel._ARRAYS}
        launch(self, job, arrays)
        for name, old in before.items():
            _, tiles, offsets = (arrays[name] != old).nonzero().T
            # A number has 8 bytes or 4.
            owners = [32 * tiles + offsets // size % 32 for size in (8, 4)]
            assert ((owners[0] == thread) | (owners[1] == thread)).all()
            seen.update([name] * len(tiles))

    monkeypatch.setattr(kernel.Variant, "_launch", watched)
    stand_in.variable("only").value = thread
    results(chosen)
    assert seen >= {"carried", "emitted", "terms", "sums"}


def test_all_memory_is_made_on_the_tensors_device(stand_in):
    chosen, expected = walk().compile(), results(walk())
    with torch.device("meta"):
        found = results(chosen)
    torch.testing.assert_close(found, expected)


def test_every_type_passes_in_and_out(stand_in):
    flags = torch.tensor([True, False, True])

    def step(carry, inputs):
        on, count, level = carry
        on = (on ^ inputs[0]) & flags
        carry = on, count + on.sum(1, dtype=torch.int32), level + inputs[1]
        return carry, {"on": on, "count": carry[1], "level": carry[2], "key": inputs[2] + 1}

    start = (torch.zeros(1, 3, dtype=torch.bool), torch.zeros(1, dtype=torch.int32), torch.ones(1))
    inputs = [randn(34, 5, 3) > 0, randn(5, 34).float().T, torch.full((1, 5), 2**40)]
    found, on = fused_scan(step, start, inputs), (inputs[0].cumsum(1) % 2 == 1) & flags
    counts, levels = on.sum(2).cumsum(1).int(), 1 + inputs[1].cumsum(1)
    expected = {"on": on, "count": counts, "level": levels, "key": inputs[2].expand(34, 5) + 1}
    torch.testing.assert_close(found, expected)
    assert all(x.is_contiguous() for x in found.values())


def test_an_index_out_of_range_raises_torchs_error(stand_in):
    table = randn(4)
    moments = [0.5], [1.0], [1.0], [1.0]
    model = custom(lambda x, step: x + table[step.index], lambda x, step: x, *moments)
    with pytest.raises(IndexError):
        mbf.EKF(model).compile()(randn(2, 6, 1))
    assert stand_in.launches


def test_only_nvidias_gpus_have_kernels(monkeypatch):
    device = torch.device("cuda", 0)
    assert kernels.has_target(device)
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert not kernels.has_target(device)


def test_a_kernel_is_built_once_and_then_found_on_disk(stand_in, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    for _ in range(2):
        monkeypatch.setattr(kernel, "_loaded", {})
        walk().compile()(OBSERVATIONS)
    assert (len(stand_in.compiler.texts), len(list(tmp_path.glob("*.cuda")))) == (1, 1)


def without_nvrtc(stand_in, patch):
    patch.setattr(nvrtc, "find", FIND_NVRTC)
    patch.setattr(torch.version, "cuda", "99.0")


def miscompiling(old, new):
    def spoil(stand_in, patch):
        build, stand_in.compiler.version = stand_in.compiler.build, new
        patch.setattr(
            stand_in.compiler, "build", lambda text, to: build(text.replace(old, new), to)
        )

    return spoil


def refusing(stand_in, patch):
    stand_in.variable("refusal").value = 701


FIND_NVRTC = nvrtc.find.__wrapped__
FAULTS = {
    "runs in torch, because NVRTC 99 was not found": without_nvrtc,
    "driver could not be loaded": lambda _, patch: patch.setattr(driver, "LIBRARY", "./absent.so"),
    "cuLaunchKernel failed with CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES": refusing,
    "runs in torch, because its kernel does not agree": miscompiling("sin(", "tanh("),
    "gradients in torch, because its kernel does not agree": miscompiling("+= ENTRY", "-= ENTRY"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_it_falls_back_with_a_warning(message, stand_in, monkeypatch):
    FAULTS[message](stand_in, monkeypatch)
    with pytest.warns(mbf.FilterWarning, match=message):
        found = results(walk().compile())
    torch.testing.assert_close(found, results(walk()))
    assert stand_in.library.contexts_pushed() == 0
