"""A fused call does what the filter and its model would now do in torch, by whatever route."""

import dataclasses
import enum
import gc
import sys
import types
import weakref
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Laplace
from torch.func import functional_call

import torchmbf as mbf
from tests.support.checks import randn, seeded
from tests.support.filters import ALL, build, some
from tests.support.fused import never
from tests.support.models import Coupled
from torchmbf import kernels
from torchmbf.kernels import capture, lease
from torchmbf.kernels.recording import steps

pytestmark = [
    pytest.mark.filterwarnings("error:.*in torch"),
    pytest.mark.usefixtures("quick_builds"),
]
GAIN = 0.5
Y = randn(2, 4, 1)


class Walk(mbf.Model):
    def __init__(self, move=lambda model, x: 0.5 * x):
        super().__init__([0.0], [[1.0]], [[0.1]], [[0.5]])
        self.move, self.weight = move, nn.Parameter(torch.tensor(0.9))
        self.double()

    def transition(self, x, step):
        return self.move(self, x)

    def observe(self, x, step):
        return x


def likelihood(chosen):
    return chosen(Y, generator=seeded()).log_likelihood


def in_torch(chosen, call=likelihood):
    """The same call on the very same objects, without a kernel."""
    with pytest.MonkeyPatch.context() as patch, kernels.planning(allowed=False):
        patch.setattr(chosen._engine, "forced", False)
        return call(chosen)


def assert_follows(chosen, change, call=likelihood):
    """The third call has a shortcut, which must notice too."""
    before = [call(chosen.compile()) for _ in range(3)][-1]
    change()
    for _ in range(2):
        torch.testing.assert_close(found := call(chosen), in_torch(chosen, call))
    assert not torch.allclose(found, before)


def streamed(chosen, change=lambda: None, steps=9):
    state, means = chosen.init(1), []
    for index in range(steps):
        if index == 5:
            change()
        state, estimate = chosen.step(state, Y[:1, index % 4].clone())
        means.append(estimate.mean)
    return torch.cat(means)


class Helper:
    def __init__(self):
        self.gain = GAIN


@dataclasses.dataclass
class Settings:
    gain: float = dataclasses.field(default_factory=lambda: GAIN)


class Road(enum.Enum):
    WET = 1

    @property
    def grip(self):
        return GAIN


def imported(model, x):
    from tests.kernels.settings_of_a_user import gain

    return gain * x


ROUTES = {
    "a helper's constructor": lambda model, x: Helper().gain * x,
    "a default factory": lambda model, x: Settings().gain * x,
    "a property of an enum": lambda model, x: Road.WET.grip * x,
    "an import": imported,
    "a tensor from a list": lambda model, x: x.new_tensor([GAIN]) * x,
    "a tensor from NumPy": lambda model, x: torch.from_numpy(np.array([GAIN])) * x,
    "a tensor of old": lambda model, x: torch.DoubleTensor([GAIN]) * x,
    "a write to x": lambda model, x: x.mul_(GAIN),
}


@pytest.fixture
def change_gain(monkeypatch):
    module = types.ModuleType("tests.kernels.settings_of_a_user")
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def change(value=0.25):
        monkeypatch.setitem(globals(), "GAIN", value)
        module.gain = value

    change(GAIN)
    return change


@pytest.mark.parametrize("route", some(ROUTES, list(ROUTES)[1:5]))
@torch.no_grad()
def test_a_number_is_followed_by_any_route(route, change_gain):
    assert_follows(mbf.EKF(Walk(ROUTES[route])), change_gain)


@pytest.mark.parametrize("route", some(list(ROUTES)[:3], list(ROUTES)[1:]))
@torch.no_grad()
def test_a_stream_follows_it_at_once(route, change_gain):
    chosen = mbf.EKF(Walk(ROUTES[route])).compile()
    found = streamed(chosen, change_gain)
    change_gain(0.5)
    torch.testing.assert_close(found, in_torch(chosen, lambda f: streamed(f, change_gain)))


@pytest.mark.exhaustive
@torch.no_grad()
def test_a_stream_follows_a_file_when_its_lease_ends_and_after_init(tmp_path, monkeypatch):
    (path := tmp_path / "gain").write_text("0.5")
    chosen = mbf.EKF(Walk(lambda model, x: float(path.read_text()) * x)).compile()
    unchanged = streamed(chosen)
    torch.testing.assert_close(streamed(chosen, lambda: path.write_text("0.25")), unchanged)
    torch.testing.assert_close(streamed(chosen), in_torch(chosen, streamed))
    monkeypatch.setattr(lease, "STEPS", 5)
    late = streamed(chosen, lambda: path.write_text("0.5"), 60)
    torch.testing.assert_close(late[-1], in_torch(chosen, lambda f: streamed(f, steps=60))[-1])


@pytest.mark.exhaustive
@torch.no_grad()
def test_a_distribution_is_followed(change_gain):
    class Broad(Laplace):
        def __init__(self, loc):
            super().__init__(loc, GAIN)

    class Heavy(Walk):
        def likelihood(self, x, step):
            return Broad(x)

    assert_follows(mbf.BootstrapPF(Heavy(), 8), change_gain)


@torch.no_grad()
def test_a_global_hook_is_followed():
    model, hooks = Walk(nn.Identity()), []
    model.layer = model.move
    del model.move
    model.move = lambda model, x: 0.5 * model.layer(x)

    def halve(module, given, result):
        return result / 2 if module is model.layer else None

    try:
        add = nn.modules.module.register_module_forward_hook
        assert_follows(mbf.EKF(model), lambda: hooks.append(add(halve)))
    finally:
        hooks[0].remove()


@pytest.mark.exhaustive
@torch.no_grad()
def test_code_that_bypasses_python_is_recorded_at_every_call():
    def script(gain):
        return torch.jit.CompilationUnit(f"def move(x):\n    return x * {gain}\n").move

    model = Walk(lambda model, x: model.script(x))
    model.script = script(0.5)
    assert_follows(mbf.UKF(model), lambda: setattr(model, "script", script(0.25)))


@torch.no_grad()
def test_the_end_of_a_linspace_is_no_constant():
    model = Walk(lambda model, x: x * torch.linspace(0.0, model.weight, 3, dtype=x.dtype)[1])
    chosen = mbf.EKF(model.freeze())
    assert_follows(chosen, lambda: model.weight.mul_(0.5))


@pytest.mark.exhaustive
@torch.no_grad()
def test_an_operation_with_an_empty_tensor_is_no_constant():
    def move(model, x):
        nothing = x.new_zeros(1, 0)
        bias = torch.addmm(model.weight.view(1, 1), nothing, nothing.T)
        return bias * x.index_add(-1, torch.zeros(0, dtype=torch.int64), x[..., :0])

    model = Walk(move)
    assert_follows(mbf.UKF(model), lambda: model.weight.mul_(0.5))


SETTINGS = {
    "num_particles": lambda f: setattr(f, "num_particles", 9),
    "resampler": lambda f: setattr(f, "resampler", mbf.Resampler(threshold=0.1)),
    "outliers": lambda f: setattr(f, "outliers", mbf.Huber(0.1)),
    "model": lambda f: setattr(f, "model", Walk(lambda model, x: 0.25 * x)),
}


@pytest.mark.parametrize("name", some(SETTINGS, ["num_particles", "model", "outliers"]))
@torch.no_grad()
def test_an_attribute_of_a_filter_is_followed(name):
    chosen = mbf.BootstrapPF(Walk(), 8)
    assert_follows(chosen, lambda: SETTINGS[name](chosen))


@torch.no_grad()
def test_a_patch_to_the_library_is_followed(monkeypatch):
    chosen = mbf.EKF(mbf.models.LinearGaussian([[0.5]], [[1.0]]).double())
    kind, observe = type(chosen.model), type(chosen.model).observe

    def patch():
        monkeypatch.setattr(kind, "observe", lambda *given: observe(*given) + 1)

    assert_follows(chosen, patch)


@torch.no_grad()
def test_a_filter_of_ones_own_is_followed_and_can_be_collected(change_gain):
    class Shrinking(mbf.EKF):
        @property
        def num_points(self):
            return 1

        def advance(self, filtered, context):
            return super().advance(filtered._replace(mean=Helper().gain * filtered.mean), context)

    chosen = Shrinking(Walk())
    assert_follows(chosen, change_gain)
    alive = weakref.ref(chosen)
    del chosen
    gc.collect()
    assert alive() is None


class Damped(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x

    @staticmethod
    def backward(context, gradient):
        return Helper().gain * gradient


def slope(chosen):
    return torch.autograd.grad(likelihood(chosen).sum(), chosen.model.weight)[0]


@pytest.mark.filterwarnings("ignore:.*finite differences")
@pytest.mark.parametrize(
    ("name", "call"),
    [pytest.param("UKF", slope, marks=pytest.mark.exhaustive), ("EKF", torch.no_grad(likelihood))],
)
def test_the_backward_of_a_function_is_followed(name, call, change_gain, monkeypatch):
    chosen = getattr(mbf, name)(Walk(lambda model, x: Damped.apply(model.weight * x)))
    assert_follows(chosen, change_gain, call)
    monkeypatch.setattr(steps, "record", never)
    call(chosen)


def test_tensors_are_inputs_by_position(monkeypatch):
    chosen = mbf.EKF(Walk(lambda model, x: model.weight * x)).compile()

    def slope_at(value, again=False):
        def call(chosen):
            leaf = torch.tensor(value, dtype=torch.float64, requires_grad=True)
            result = functional_call(chosen, {"model.weight": 2 * leaf}, Y).log_likelihood.sum()
            return torch.autograd.grad(result, leaf, create_graph=again)

        return call

    for _ in range(2):
        slope_at(0.1)(chosen)
    monkeypatch.setattr(steps, "record", never)
    with monkeypatch.context() as patch:
        patch.setattr(capture, "repeats", never)
        for call in map(slope_at, (0.2, 0.3)):
            torch.testing.assert_close(call(chosen), in_torch(chosen, call))
    with pytest.warns(mbf.FilterWarning, match="differentiated again"):
        found = slope_at(0.4, True)(chosen)
    torch.testing.assert_close(found, in_torch(chosen, slope_at(0.4)))


@torch.no_grad()
def test_tensors_that_come_apart_are_two_inputs():
    model = Walk(lambda model, x: model.weight * x)
    model.scale_covariance("process_cov", "first", first=0.5)
    model.scale_covariance("observation_cov", "second", second=0.5)
    model.second = model.first
    untie = lambda: setattr(model, "second", nn.Parameter(model.first * 3, False))  # noqa: E731
    assert_follows(mbf.EKF(model), untie)


def test_gradients_in_torch_take_the_values_of_the_call_and_write_to_nothing():
    model = Walk(lambda model, x: model.weight * model.table * x)
    model.table = torch.full((1,), 0.5, dtype=torch.float64)
    chosen = mbf.EKF(model).compile()
    expected, total = in_torch(chosen, slope), likelihood(chosen).sum()
    model.table.mul_(3)
    model.weight.data.mul_(3)
    version = model.table._version
    with pytest.warns(mbf.FilterWarning, match="differentiated again"):
        (found,) = torch.autograd.grad(total, model.weight, create_graph=True)
    torch.testing.assert_close(found, expected)
    assert (model.table.item(), model.table._version) == (1.5, version)


def test_gradients_in_torch_refuse_a_step_that_has_changed(change_gain):
    chosen = mbf.EKF(Walk(lambda model, x: GAIN * model.weight * x)).compile()
    expected, total = in_torch(chosen, slope), likelihood(chosen).sum()
    change_gain()
    with pytest.raises(RuntimeError, match="has changed since the call"):
        torch.autograd.grad(total, chosen.model.weight, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(total, chosen.model.weight)[0], expected)


@pytest.mark.parametrize("calls", [1, 4])
@torch.no_grad()
def test_the_structure_is_found_again_whatever_has_changed(calls, tmp_path):
    class Bending(Walk):
        def transition(self, x, step):
            return x + float(path.read_text()) * x.square()

    (path := tmp_path / "bend").write_text("0")
    model = Bending()
    model.linear, model.nonlinear = (0,), ()
    chosen = mbf.AdaptiveDBF(model, 4)
    for _ in range(calls):
        likelihood(chosen)
    path.write_text("1")
    with pytest.raises(ValueError, match="is not true"):
        likelihood(chosen)


class Wide(Walk):
    def __init__(self):
        mbf.Model.__init__(self, [0.0], [[1.0]], [[0.1]], torch.eye(13))
        self.move, self.weight = ROUTES["a helper's constructor"], nn.Parameter(torch.tensor(0.9))
        self.double()

    def observe(self, x, step):
        return (self.weight * x).sin().tile(13)


MODELS = {name: partial(build, name, Coupled()) for name in ALL} | {
    "many rows": lambda: mbf.EKF(Wide())
}


@pytest.mark.parametrize("name", some(MODELS, set(MODELS) - {"many rows", "EKF"}))
def test_our_own_filters_are_recorded_once_and_then_need_no_whole_listing(name, monkeypatch):
    """A fast path in torch that reads values, or hides from a listing, would lose that."""
    chosen = MODELS[name]()
    chosen.model.learn("process_cov")
    fuser, found = chosen.compile()._engine._fuser, []

    def unbuilt(captured, reached, target):
        found.append(captured)
        return captured.refusal or kernels.NotFusableError("this test builds nothing")

    monkeypatch.setattr(fuser, "_kernels", unbuilt)
    with pytest.warns(mbf.FilterWarning, match="builds nothing"):
        chosen(y := randn(2, 2, chosen.model.observation_size))
    monkeypatch.setattr(steps, "record", never)
    chosen(y)
    monkeypatch.setattr(capture, "repeats", never)
    chosen(y)
    assert found[-1].refusal is None


@torch.no_grad()
def test_a_special_method_that_is_replaced_is_followed():
    class Move:
        __call__ = lambda self, x, step: 0.5 * x  # noqa: E731

    (model := Walk()).transition = Move()
    assert_follows(mbf.EKF(model), lambda: setattr(Move, "__call__", lambda _, x, step: 0.25 * x))
