"""Devices other than the CPU. The `meta` device, which holds no values, stands in for a GPU."""

import copy

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmbf as mbf
from tests.support.checks import assert_equal, seeded
from tests.support.filters import ALL, ANY_LIKELIHOOD, PARTICLE, SMOOTHERS, build, each, some
from tests.support.models import (
    BUILT_IN,
    RECEIVERS,
    Coupled,
    as_model,
    custom,
    measurements,
    random_system,
)
from torchmbf.models import devices

KEEP = ["cov", "nodes", "particles", "nis"]
RESAMPLERS = [
    {"scheme": "stratified"},
    {"scheme": "multinomial"},
    {"scheme": "residual"},
    {"gradient": "soft"},
    {"gradient": "transport", "iterations": 1},
]
MODELS = BUILT_IN | {
    "derived Jacobians and angles": lambda: Coupled(state_angles=[2], observation_angles=[0]),
    "height map": lambda: mbf.models.TerrainNavigation(torch.eye(3), (0, 100, 0, 100)),
    "student": lambda: mbf.models.RssTracking(RECEIVERS, degrees_of_freedom=4),
}
FILTERS_FOR = {"volatility": ANY_LIKELIHOOD, "student": ["RBPF"], "height map": ["DBF"]}
PAIRS = [(name, model) for model in MODELS for name in FILTERS_FOR.get(model, ALL)]
# Two filters take every model, and every filter takes the two that differ most.
SLOW_PAIRS = [
    (name, model)
    for name, model in PAIRS
    if name not in ("EKF", "RBPF")
    and model not in ("sensor_network", "derived Jacobians and angles")
]


class StaysOnDevice(TorchDispatchMode):
    """Refuses an operation that takes or gives a CPU tensor, or reads a value."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert operation is not torch.ops.aten._local_scalar_dense.default, "a value is read"
        self.check(operation, (args, kwargs))
        return self.check(operation, operation(*args, **(kwargs or {})))

    def check(self, operation, values):
        tensors = [value for value in tree_leaves(values) if torch.is_tensor(value)]
        assert all(tensor.is_meta for tensor in tensors), f"{operation} meets a CPU tensor"
        return values


class NoHostData(TorchFunctionMode):
    """Refuses to make a tensor from a Python list, which on a GPU is a copy from the host."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.tensor, torch.Tensor.new_tensor):
            assert not isinstance(args[-1], list | tuple), "data come from the host"
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            parts = args[1] if isinstance(args[1], tuple) else [args[1]]
            assert not any(isinstance(part, list | tuple) for part in parts), "indexed by a list"
        return function(*args, **(kwargs or {}))


def step_on_meta(stream, steps=1):
    stream.to("meta")
    y = torch.empty(2, stream.model.observation_size, device="meta")
    state = stream.init(2)
    with StaysOnDevice(), NoHostData():
        for _ in range(steps):
            state, estimate = stream.step(state, y, keep=KEEP)
    assert estimate.mean.shape == (2, stream.model.state_size)


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x @ torch.eye(2),
        lambda x: x * torch.tensor(2.0),
        lambda x: x[[1, 0]],
        lambda x: x[0].item(),
    ],
    ids=["product", "scalar", "index list", "item"],
)
def test_the_stand_in_notices_the_host(slip):
    x = torch.empty(2, device="meta")
    with pytest.raises((AssertionError, RuntimeError)), StaysOnDevice(), NoHostData():
        slip(x)


@pytest.mark.parametrize("pair", some(PAIRS, SLOW_PAIRS), ids="-".join)
def test_a_step_stays_on_the_device(pair):
    name, model = pair
    step_on_meta(build(name, MODELS[model](), 6))


def in_two_blocks():
    moments = [0.0, 0.0], [1.0, 1.0], [1.0, 1.0], [1.0, 1.0]
    return custom(lambda x, step: x, lambda x, step: x, *moments, blocks=[[0], [1]])


@each(["BootstrapPF", "MPF"])
@pytest.mark.parametrize("options", RESAMPLERS, ids=str)
def test_every_resampler_stays_on_the_device(name, options):
    model = in_two_blocks().learn("observation_cov")
    threshold = 0.5 if name == "BootstrapPF" else None
    step_on_meta(build(name, model, 6, resampler=mbf.Resampler(threshold=threshold, **options)))


@each(["EKF", "DBF"])
def test_large_matrices_and_later_steps_stay_on_the_device(name):
    step_on_meta(build(name, as_model(random_system(26, 13)), 6), steps=2)


def test_further_iterations_stay_on_the_device():
    step_on_meta(mbf.DBF(Coupled(), 6, iterations=2))


@each(SMOOTHERS)
def test_smoothing_stays_on_the_device(name):
    smoother = build(name, mbf.models.LinearGaussian(), 6).to("meta")
    y, lengths = torch.empty(2, 2, 1, device="meta"), torch.empty(2, device="meta")
    with StaysOnDevice(), NoHostData():
        assert smoother.smooth(y, lengths=lengths).mean.shape == (2, 2, 2)


class NoFloat64(TorchDispatchMode):
    """Refuses float64 on the device, as MPS does."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for value in tree_leaves(result):
            wide = torch.is_tensor(value) and value.is_meta and value.dtype == torch.float64
            assert not wide, f"{operation} puts float64 on the device"
        return result


@pytest.fixture
def like_mps(monkeypatch):
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", {"meta"})
    with NoFloat64():
        yield


@each(ALL)
@pytest.mark.usefixtures("like_mps")
def test_a_small_float32_model_needs_no_float64_on_the_device(name):
    chosen = build(name, mbf.models.LinearGaussian(), 4).to("meta")
    y, times = np.zeros((2, 1, 1)), torch.tensor([1.7e9], dtype=torch.float64)
    call = chosen.smooth if name in SMOOTHERS else chosen
    assert call(y, times=times, lengths=[1, 1]).mean.is_meta
    assert chosen.step(chosen.init(2), y[:, 0], time=1.7e9, dt=np.ones(2))[1].mean.is_meta


@each(ALL)
@pytest.mark.usefixtures("like_mps")
def test_a_large_float32_model_needs_no_float64_on_the_device(name):
    chosen = build(name, mbf.models.LinearGaussian(torch.eye(13), torch.eye(13)), 4).to("meta")
    assert chosen(np.zeros((2, 1, 13))).mean.is_meta


@each(ALL)
def test_the_default_device_does_not_reach_a_model_on_the_cpu(name):
    model = Coupled()
    y = measurements(model, steps=2).numpy()

    def results():
        chosen = build(name, model, 6)
        call = chosen.smooth if name in SMOOTHERS else chosen
        whole = call(y, times=[0.0, 0.5], lengths=[2, 1], generator=generator)
        state = chosen.init(2, generator=generator)
        return whole.mean, chosen.step(state, y[:, 0], dt=[1, 2], generator=generator)[1].mean

    generator = seeded()
    expected = results()
    generator = seeded()
    with torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def devices_of(model):
    return {value.device.type for value in model.state_dict().values()}


@pytest.mark.parametrize("make", BUILT_IN.values(), ids=BUILT_IN)
def test_a_model_is_built_on_the_default_device(make):
    with torch.device("meta"):
        assert devices_of(make()) == {"meta"}


def test_lists_and_defaults_join_the_tensors_on_their_device():
    eye = torch.eye(2, device="meta")
    for model in (
        mbf.Model([0.0, 1.0], eye, eye, eye),
        mbf.Model(torch.zeros(2), np.eye(2), eye, [[1.0]]),
        mbf.models.LinearGaussian(process_cov=eye),
        mbf.models.LinearGaussian(eye, initial_mean=[0.0, 1.0], control_matrix=[[1.0], [0.0]]),
    ):
        assert devices_of(model) == {"meta"}


def on_both_devices(module, call="__call__"):
    y = measurements(module.model)
    y[0, 1] = torch.nan
    for device in ("cpu", "cuda"):
        moved = copy.deepcopy(module).double().to(device).requires_grad_()
        out = getattr(moved, call)(y.to(device), lengths=[4, 3], generator=seeded())
        assert out.mean.device.type == device
        slopes = torch.autograd.grad(
            out.log_likelihood.sum(), list(moved.parameters()), materialize_grads=True
        )
        yield [value.cpu() for value in (out.mean, out.cov, out.log_likelihood, *slopes)]


def assert_devices_agree(module, call="__call__"):
    for on_cpu, on_gpu in zip(*on_both_devices(module, call), strict=True):
        assert_equal(on_gpu, on_cpu, 1e-6)


@pytest.mark.cuda
@pytest.mark.parametrize(("name", "model"), PAIRS)
def test_cuda_equals_the_cpu(name, model):
    assert_devices_agree(build(name, MODELS[model](), 60))


@pytest.mark.cuda
@each(PARTICLE)
@pytest.mark.parametrize("options", RESAMPLERS, ids=str)
def test_resampling_on_cuda_equals_the_cpu(name, options):
    assert_devices_agree(build(name, Coupled(), resampler=mbf.Resampler(**options)))


@pytest.mark.cuda
@each(SMOOTHERS)
def test_smoothing_on_cuda_equals_the_cpu(name):
    assert_devices_agree(build(name, Coupled()), "smooth")
