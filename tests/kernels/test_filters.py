"""Every filter gives the same fused as in torch, with the same draws."""

import dataclasses
import pickle

import pytest
import torch
from torch.distributions import StudentT

import torchmbf as mbf
from tests.support import filters
from tests.support.checks import randn, seeded
from tests.support.fused import gradients
from tests.support.models import RECEIVERS, as_model, random_system
from torchmbf import kernels

pytestmark = [
    pytest.mark.filterwarnings("error:.*in torch"),
    pytest.mark.usefixtures("quick_builds"),
]
KEEP = ("cov", "nodes", "particles", "nis")


class Cart(mbf.Model):
    """A heading and a speed, with controls, uneven times, derived Jacobians and a write to `x`."""

    def __init__(self, **options):
        eye = torch.eye(2, dtype=torch.float64)
        super().__init__(
            [3.0, 1.0],
            eye * torch.tensor([4.0, 0.1]),
            0.05 * eye,
            0.2 * eye,
            state_angles=[0],
            observation_angles=[0],
            **{"linear": [1], "blocks": [[0], [1]]} | options,
        )
        self.gain = torch.nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def transition(self, x, step):
        x[..., :1] += step.dt * (step.control + 0.3 * x[..., 1:])
        return torch.cat([x[..., :1], self.gain * x[..., 1:] + 0.1 * step.time.sin()], -1)

    def observe(self, x, step):
        return torch.cat([x[..., :1], x[..., 1:] + self.gain * x[..., :1].cos()], -1)


def messy_call(model, runs, steps=7):
    inputs = {
        "times": randn(runs, steps).abs().cumsum(1),
        "controls": randn(runs, steps, 1, seed=1),
    }
    observations = model.simulate(runs, generator=seeded(), **inputs).observations
    observations[randn(*observations.shape, seed=2) > 0.8] = torch.nan
    lengths = steps - torch.arange(runs) % steps
    return {"observations": observations.requires_grad_(), "lengths": lengths, **inputs}


def tensors(result, prefix=""):
    found = {}
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if isinstance(value, torch.Tensor):
            found[prefix + field.name] = value
        elif dataclasses.is_dataclass(value):
            found |= tensors(value, field.name)
    for name, node in getattr(result, "nodes", {}).items():
        found |= tensors(node, name)
    return found


def assert_fused_equals_torch(make, calls, method="__call__", tolerance=1e-7):
    pair = make().compile(), make()
    for call in calls:
        results = []
        for chosen in pair:
            with kernels.planning(allowed=False):
                report = tensors(getattr(chosen, method)(generator=seeded(3), **call))
            learned = [x for x in (*chosen.parameters(), call["observations"]) if x.requires_grad]
            sound = {name: values[~report["failed"]] for name, values in report.items()}
            results.append((report, learned and gradients(sound, learned)))
        torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize(
    "name",
    filters.some(filters.ALL, ["RBPF", "GuidedPF", "SDBF", "MPF", "MBFA", "AdaptiveMBF", "IMM"]),
)
def test_values_and_gradients_on_messy_runs(name):
    model = Cart().learn("process_cov", "initial_cov")
    calls = [messy_call(model, runs) | {"keep": KEEP} for runs in (1, 35)]
    calls.append(calls[1] | {"truncate": 3})
    assert_fused_equals_torch(
        lambda: filters.build(name, model, 5 if name == "EnKF" else 26), calls
    )


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "stratified", "threshold": 0.6},
        {"scheme": "multinomial", "gradient": "soft"},
        {"scheme": "residual", "gradient": "none"},
        {"gradient": "transport", "iterations": 3},
    ],
    ids=str,
)
def test_each_way_of_resampling(options):
    model, resampler = Cart(), mbf.Resampler(**options)
    calls = [messy_call(model, 3)]
    assert_fused_equals_torch(lambda: mbf.BootstrapPF(model, 21, resampler=resampler), calls)


def test_the_smoother():
    model = Cart()
    assert_fused_equals_torch(lambda: mbf.UKF(model), [messy_call(model, 9)], "smooth")


class Learned(Cart):
    def __init__(self):
        super().__init__(linear=[])
        with torch.random.fork_rng():
            torch.manual_seed(0)
            layers = torch.nn.Linear(2, 20), torch.nn.Tanh(), torch.nn.Linear(20, 2)
        self.network = torch.nn.Sequential(*layers).double()

    def likelihood(self, x, step):
        return StudentT(4 + self.gain, self.network(x), self.gain)


def test_a_neural_network_within_a_likelihood():
    model = Learned()
    assert_fused_equals_torch(lambda: mbf.BootstrapPF(model, 21), [messy_call(model, 2)])


@pytest.mark.exhaustive
def test_matrices_too_large_to_unroll():
    model = as_model(random_system(11, 7)).learn("observation_cov")
    calls = [{"observations": randn(runs, 4, 7).requires_grad_()} for runs in (1, 9)]
    assert_fused_equals_torch(lambda: mbf.EKF(model), calls)


def test_a_parameter_for_each_run():
    model = Cart(linear=[])
    model.gain = torch.nn.Parameter(0.8 + 0.1 * randn(5, 1, 1))
    assert_fused_equals_torch(lambda: mbf.EKF(model), [messy_call(model, 5)])


def test_float32_with_the_usual_optimisation(monkeypatch):
    monkeypatch.delenv("TORCHMBF_CFLAGS")
    model = mbf.models.RssTracking(RECEIVERS).learn("exponent")
    calls = [{"observations": model.simulate(n, 9, generator=seeded())[1]} for n in (1, 35)]
    assert_fused_equals_torch(lambda: mbf.EKF(model), calls, tolerance=2e-3)


class Fragile(Cart):
    def transition(self, x, step):
        return super().transition(x, step) + (9 - step.control).log()


@filters.each(["EKF", "BootstrapPF"])
def test_a_failed_run_is_marked_and_spoils_no_other(name):
    model = Fragile()
    call = messy_call(model, 9)
    call["controls"][1, 2] = 10
    with pytest.warns(mbf.FilterWarning, match="1 of 9 runs failed"):
        assert_fused_equals_torch(lambda: filters.build(name, model, 21), [call])


def stream(chosen, call, change=lambda: None):
    source, means = seeded(), []
    state = chosen.init(len(call["lengths"]), generator=source)
    for index, y in enumerate(call["observations"].unbind(1)):
        if index == 6:
            change()
        if index == 8:
            state = pickle.loads(pickle.dumps(state.detach()))
        control, time = call["controls"][:, index].clone(), 0.5 * index if index % 3 else None
        state, estimate = chosen.step(
            state, y.clone(), time=time, dt=0.5, control=control, generator=source
        )
        means.append(tensors(estimate))
    return means, tuple(state)[1:]


@pytest.mark.parametrize(("name", "runs"), [("EKF", 1), ("RBPF", 3)])
@torch.no_grad()
def test_a_stream_follows_a_model_that_changes_on_the_way(name, runs):
    results = []
    for compiled in (True, False):
        chosen = filters.build(name, model := Cart(), 21)
        call = messy_call(model, runs, 11)

        def change(model=model):
            model.gain = torch.nn.Parameter(model.gain / 2)

        results.append(stream(chosen.compile() if compiled else chosen, call, change))
    torch.testing.assert_close(*results)


def test_gradients_pass_along_a_stream():
    model = Cart()
    call, pair = messy_call(model, 2, 5), (mbf.EKF(model).compile(), mbf.EKF(model))
    found, expected = (gradients(stream(chosen, call)[0][-1], model.gain) for chosen in pair)
    torch.testing.assert_close(found, expected)


def test_simulation_and_the_bound(fused_steps):
    model, controls = Cart().freeze(), randn(70, 130, 1)
    results = []
    for allowed in (True, False):
        with kernels.planning(allowed=allowed, repeats=100):
            runs = model.simulate(70, controls=controls, generator=seeded())
            bound = mbf.metrics.cramer_rao_bound(model, runs.states, controls=controls)
        results.append((runs, bound))
    torch.testing.assert_close(*results)
    assert fused_steps.count(130) == 2
