"""Models as users write them: slips are refused or warned of, and odd but sound ones run."""

import math
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support.checks import (
    assert_equal,
    assert_finite_gradients,
    assert_same_result,
    assert_sound,
    doubles,
    no_warning,
    randn,
    seeded,
)
from tests.support.filters import (
    ADAPTIVE,
    ALL,
    ANY_LIKELIHOOD,
    DUAL,
    SMOOTHERS,
    WITH_JACOBIANS,
    build,
    each,
    run,
    smooth,
)
from tests.support.models import custom

Y = randn(2, 3, 1)


def drift(x, step):
    return torch.cat([x[..., :1] + x[..., 1:], 0.9 * x[..., 1:]], -1)


def first(x, step):
    return x[..., :1]


def model_with(transition=drift, observe=first, **methods):
    return custom(
        transition, observe, [0.3, 0.1], [1.0, 1.0], [0.1, 0.1], [0.5], methods, linear=[1]
    )


def writing_model(copy):
    """It writes into `x` and `step` unless `copy` makes copies of them."""

    def transition(x, step):
        x, control = copy(x), copy(step.control)
        control *= 2
        x[..., 0] += x[..., 1]
        return x + control

    def observe(x, step):
        z = copy(x)[..., :1]
        z += 3
        return z

    def process_noise(self, x, step):
        x, dt = copy(x), copy(step.dt)
        x *= 2
        dt *= 2
        return self.process_cov * dt[..., None]

    return model_with(transition, observe, process_noise=process_noise)


@each(ALL)
def test_a_model_may_write_into_its_arguments(name):
    controls = randn(2, 3, 1)
    for call in (run, smooth) if name in SMOOTHERS else (run,):
        out = call(name, writing_model(lambda x: x), Y, controls=controls)
        assert_same_result(out, call(name, writing_model(torch.clone), Y, controls=controls), 0)
    assert torch.equal(controls, randn(2, 3, 1))


def test_it_may_when_it_is_simulated_too():
    found, expected = (
        writing_model(copy).simulate(2, controls=randn(2, 3, 1), generator=seeded())
        for copy in (lambda x: x, torch.clone)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@each(["BootstrapPF", "MPF"])
def test_a_likelihood_may_write_into_its_argument(name):
    def model(copy):
        def likelihood(self, x, step):
            return torch.distributions.Laplace(copy(x)[..., :1].add_(3), 1.0)

        return model_with(likelihood=likelihood)

    assert_same_result(run(name, model(lambda x: x), Y), run(name, model(torch.clone), Y), 0)


HIDDEN = {
    "no_grad": torch.no_grad()(drift),
    "detach": lambda x, step: drift(x.detach(), step),
    "numpy": lambda x, step: drift(torch.from_numpy(np.array(x.numpy())), step),
    "numpy in one term": lambda x, step: x + torch.from_numpy(0.1 * x.detach().numpy()),
}


@each(ALL)
@pytest.mark.parametrize("transition", HIDDEN.values(), ids=HIDDEN)
def test_a_function_without_a_jacobian_is_refused_where_one_is_needed(name, transition):
    if name in WITH_JACOBIANS:
        with pytest.raises(ValueError, match=r"transition .*transition_jacobian, or use UKF"):
            run(name, model_with(transition), Y)
    else:
        with no_warning():
            assert_sound(run(name, model_with(transition), Y))


def test_it_is_refused_when_streaming_and_in_inference_mode():
    stream = build("EKF", model_with(observe=torch.no_grad()(lambda x, step: 2 * x[..., :1])))
    with pytest.raises(ValueError, match="observe has no Jacobian"), torch.inference_mode():
        stream.step(stream.init(2), Y[:, 0])


def test_a_closed_form_stands_in_for_it():
    matrix = doubles([[1.0, 1.0], [0.0, 0.9]])
    model = model_with(HIDDEN["numpy"], transition_jacobian=lambda self, x, step: matrix)
    with no_warning():
        assert_same_result(run("EKF", model, Y), run("EKF", model_with(), Y))


@each(["EKF", "DBF", "MBFA", "AdaptiveDBF"])
def test_a_jacobian_that_disagrees_with_differences_is_warned_of(name):
    wrong = model_with(observation_jacobian=lambda self, x, step: doubles([[-1.0, 0.0]]))
    with pytest.warns(mbf.FilterWarning, match="output 0 by x0 it is -1, where they give 1; corr"):
        run(name, wrong, Y)
    partly = model_with(observe=lambda x, step: x[..., :1] + x[..., :1].detach())
    with pytest.warns(mbf.FilterWarning, match="Jacobian of observe.*detach"):
        run(name, partly, Y)


GAIN = torch.nn.Parameter(doubles(0.7))
SOUND = {
    "kink": lambda x, step: (x[..., :1] - 0.3).abs(),
    "steps": lambda x, step: x[..., :1] + (20 * x[..., :1]).round(),
    "stop-gradient": lambda x, step: GAIN.detach() * x[..., :1],
    "partly undefined": lambda x, step: (x[..., :1] + 3).log(),
    "cancelling": lambda x, step: (x[..., :1] + 1000) - 1000,
}


@each(["EKF", "UKF", "AdaptiveDBF"])
@pytest.mark.parametrize("observe", SOUND.values(), ids=SOUND)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_an_awkward_but_sound_model_passes_in_silence(name, observe, dtype):
    with no_warning():
        assert_sound(run(name, model_with(observe=observe).to(dtype), Y[:, :1]))


def test_a_model_for_one_point_at_a_time_still_runs_under_the_ekf():
    model = model_with(
        lambda x, step: drift(x.squeeze(1), step)[:, None].view(len(x), 1, 2),
        transition_jacobian=lambda self, x, step: doubles([[1.0, 1.0], [0.0, 0.9]]),
    )
    assert_same_result(run("EKF", model, Y), run("EKF", model_with(), Y))


def test_a_model_that_raises_only_where_no_particle_goes_is_not_refused():
    def observe(x, step):
        return torch.linalg.inv(x[..., :1, None] - 0.3)[..., 0]

    def likelihood(self, x, step):
        return torch.distributions.Uniform(x[..., :1] * 0 - 9, x[..., :1] * 0, validate_args=True)

    assert_sound(run("BootstrapPF", model_with(observe=observe), Y))
    assert_sound(run("BootstrapPF", model_with(likelihood=likelihood), -Y.abs()))


def with_layer(layer):
    def observe(x, step):
        return x[..., :1] + layer(x[..., :1].reshape(-1, 1)).view(*x.shape[:-1], 1)

    model = custom(drift, observe, [0.3, 0.1], [1.0, 1.0], [0.1, 0.1], [0.5])
    model.layer = layer
    return model.double()


@each([name for name in ALL if name != "SDBF"])
@pytest.mark.parametrize("kind", ["BatchNorm1d", "Dropout"])
def test_a_layer_in_training_mode_is_named(name, kind):
    torch.manual_seed(0)
    model = with_layer(torch.nn.Dropout() if kind == "Dropout" else torch.nn.BatchNorm1d(1))
    named = f"observe .*layer is a {kind} in training mode"
    refused = kind == "BatchNorm1d" and name in ("EKF", "GuidedPF", "DBF", "MBFA", *ADAPTIVE, "IMM")
    expect = (
        partial(pytest.raises, ValueError) if refused else partial(pytest.warns, mbf.FilterWarning)
    )
    with expect(match=named):
        run(name, model, Y)
    with no_warning():
        run(name, model.eval(), Y)


@each(ALL)
def test_a_reduction_over_all_points_is_warned_of(name):
    model = model_with(observe=lambda x, step: x[..., :1] / x[..., :1].norm())
    with pytest.warns(mbf.FilterWarning, match="observe does not treat each point on its own"):
        run(name, model, Y)


@each(["EKF", "UKF", "BootstrapPF", "MPF"])
def test_indexing_the_runs_as_if_they_were_entries_is_warned_of(name):
    model = model_with(lambda x, step: torch.stack([x[0] + x[1], x[1]]))
    with pytest.warns(mbf.FilterWarning, match="transition does not treat each point on its own"):
        run(name, model, Y)


SLIPS = {
    "torch.where": lambda x, step: x[..., :1] if x[..., 0] > 0 else -x[..., :1],
    "instead of math's": lambda x, step: math.sin(x[..., :1]),
    "parameters or buffers": lambda x, step: x @ torch.ones(2, 1),
}


@each(ALL)
@pytest.mark.parametrize("fix", SLIPS)
def test_torch_s_error_for_a_usual_slip_gains_the_method_and_the_fix(name, fix):
    with pytest.raises((ValueError, RuntimeError), match=f"In .*: .*{fix}"):
        run(name, model_with(observe=SLIPS[fix]), Y)


def with_gain(gain):
    return model_with(observe=lambda x, step: gain * x[..., :1])


@each(ALL)
@pytest.mark.parametrize("runs", [2, 5])
def test_a_parameter_for_each_run_acts_on_its_own_run(name, runs):
    gains, y = torch.arange(1.0, runs + 1).double(), randn(runs, 2, 1)
    chosen = build(name, with_gain(gains.view(-1, 1, 1)))
    with no_warning():
        out = chosen(y, generator=seeded())
    assert_equal(out.mean[-1], run(name, with_gain(gains[-1]), y).mean[-1])
    generator = seeded()
    state = chosen.init(runs, generator=generator)
    assert_equal(chosen.step(state, y[:, 0], generator=generator)[1].mean, out.mean[:, 0])


@each(ALL)
@pytest.mark.parametrize("shape", [(5, 1), (5,)], ids=str)
def test_other_forms_of_it_are_refused_even_where_they_would_broadcast(name, shape):
    """There are as many runs as sigma points or particles."""
    with pytest.raises(ValueError, match=r"observe .*\[B, 1, K\]"):
        run(name, with_gain(torch.ones(shape).double()), randn(5, 2, 1), 5)


@each(ALL)
def test_missing_controls_are_named(name):
    chosen = build(name, model_with(lambda x, step: x + step.control.unbind(-1)[0][..., None]))
    with pytest.raises(ValueError, match="pass controls="):
        chosen(Y)
    with pytest.raises(ValueError, match="control="):
        chosen.step(chosen.init(2), Y[:, 0])
    with pytest.raises(ValueError, match="pass controls="):
        chosen.model.simulate(2, 3)


@each(ALL)
def test_streamed_times_that_contradict_the_intervals_are_warned_of(name):
    def stream(times, intervals):
        chosen = build(name, model_with())
        state = chosen.init(2)
        for time, dt in zip(times, intervals, strict=True):
            state, _ = chosen.step(state, Y[:, 0], time=time, dt=dt)

    with pytest.warns(mbf.FilterWarning, match="time is 0.2, but .* to 1.*dt") as caught:
        stream([0, 0.2, 3, 3.1], [None] * 4)
    assert len(caught) == 1
    with pytest.warns(mbf.FilterWarning, match="time is 4, but"):
        stream(doubles([[0, 0], [1, 4]]), [None] * 2)
    with no_warning():
        stream([5, 5.2, 8, 9.02], [0.2, 2.8, None, None])


@each(ALL)
def test_a_bad_streamed_interval_is_refused_in_any_form(name):
    chosen = build(name, model_with())
    for dt in (torch.tensor(-1.0), torch.tensor([1.0, torch.nan]), np.float32(-1), [1, -1]):
        with pytest.raises(ValueError, match="dt must be finite and not negative"):
            chosen.step(chosen.init(2), Y[:, 0], dt=dt)


SLOTS = {
    "range": lambda offset: offset.square().sum(-1, keepdim=True).sqrt(),
    "bearing": lambda offset: torch.atan2(offset[..., 1:], offset[..., :1]),
    "log range": lambda offset: offset.square().sum(-1, keepdim=True).log(),
}


def with_slot(slot, start, spread):
    """It starts exactly on the place that the second measurement entry refers to."""

    def observe(x, step):
        return torch.cat([x.sum(-1, keepdim=True), slot(x[..., :2] - start)], -1)

    moments = [start, start, 0.0], [spread, spread, 1.0], [0.1] * 3, [0.5, 0.5]
    return custom(lambda x, step: 0.9 * x, observe, *moments, linear=[2])


@each(ALL)
@pytest.mark.parametrize(
    ("slot", "start", "spread"),
    [("range", 0.0, 0.0), ("bearing", 0.0, 1.0), ("log range", 3.0, 1.0)],
)
def test_a_missing_entry_needs_no_finite_jacobian(name, slot, start, spread):
    y = torch.cat([Y, torch.nan * Y], -1)[:, :2]
    model = with_slot(SLOTS[slot], start, spread).learn("initial_mean")
    out = run(name, model, y)
    assert_sound(out)
    assert_finite_gradients(out.log_likelihood.sum(), model)
    assert_same_result(out, run(name, with_slot(lambda x: 0 * x[..., :1], start, spread), y))


@each(ALL)
def test_a_missing_entry_may_be_as_large_as_the_type_holds(name):
    y = torch.cat([Y, torch.nan * Y], -1)
    huge, flat = (with_slot(lambda x, k=k: k * x[..., :1].sin(), 0.0, 1.0) for k in (1e300, 0.0))
    assert_same_result(run(name, huge, y), run(name, flat, y))


@each(ALL)
def test_a_missing_entry_may_divide_by_a_control_that_is_padded_with_zero(name):
    def model(divisor):
        def observe(x, step):
            return torch.cat([x[..., :1], x[..., 1:] / divisor(step.control)], -1)

        def jacobian(self, x, step):
            return torch.cat([step.control**0, 1 / divisor(step.control)], -1).diag_embed()

        moments = [0.3, 0.1], [1.0] * 2, [0.1] * 2, [0.5] * 2
        return custom(drift, observe, *moments, {"observation_jacobian": jacobian}, linear=[1])

    y, controls = torch.cat([Y, Y], -1), torch.ones(2, 3, 1)
    y[0, 1, 1], controls[0, 1] = torch.nan, 0
    padded, plain = (run(name, model(f), y, controls=controls) for f in (abs, torch.ones_like))
    assert_same_result(padded, plain)


@each(["UKF", *ANY_LIKELIHOOD])
def test_a_missing_entry_that_is_not_finite_drops_no_point(name):
    y = torch.cat([Y, torch.nan * Y], -1)
    model = with_slot(lambda x: x[..., :1].log(), 0.0, 1.0).learn("initial_mean")
    expected = run(name, with_slot(lambda x: 0 * x[..., :1], 0.0, 1.0), y)
    assert_same_result(run(name, model, y), expected)
    with torch.no_grad():
        assert_same_result(run(name, model, y), expected)


def constant_turn():
    def transition(x, step):
        position, velocity, rate = x.split([2, 2, 1], -1)
        across = torch.cat([-velocity[..., 1:], velocity[..., :1]], -1)
        return torch.cat(
            [position + velocity, velocity * rate.cos() + across * rate.sin(), rate], -1
        )

    moments = [0.0, 0.0, 1.0, 0.0, 0.0], [0.1] * 5, [0.01] * 5, [0.1] * 2
    names = ["x", "y", "v_x", "v_y", "rate"]
    return custom(
        transition, lambda x, step: x[..., :2], *moments, linear=range(4), state_names=names
    )


@each(ALL)
def test_particles_that_no_measurement_weighs_are_warned_of_when_the_filter_is_built(name):
    if name in DUAL:
        with pytest.warns(mbf.FilterWarning, match="does not depend on rate.*AdaptiveDBF"):
            build(name, constant_turn())
    else:
        with no_warning():
            build(name, constant_turn())


def test_a_block_that_is_measured_only_at_some_steps_is_not_warned_of():
    with no_warning():
        build("DBF", model_with(observe=lambda x, step: x[..., :1] * (step.index == 7)))


@each(["EKF", "UKF"])
def test_the_checks_stand_aside_under_a_function_transform(name):
    chosen, y = build(name, model_with()), Y.clone().requires_grad_()
    (expected,) = torch.autograd.grad(chosen(y).mean.sum(), y)
    assert_equal(torch.func.grad(lambda y: chosen(y).mean.sum())(Y), expected)


def test_the_check_does_not_load_the_compiler():
    code = (
        "import sys, torch, torchmbf as mbf\n"
        "from torchmbf.execution.probing import default_steps, check_contract\n"
        "m = mbf.models.TerrainNavigation()\n"
        "check_contract(m, default_steps(m)[0], m.initial_mean[None], True, (0, 1, 2, 3))\n"
        "sys.exit('torch._dynamo' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
