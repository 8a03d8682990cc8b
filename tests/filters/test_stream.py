"""`Filter.stream` gives what the whole-sequence call gives, in torch and fused."""

import copy
import logging
import pickle
import threading

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, doubles, no_warning, randn, seeded
from tests.support.filters import ALL, build, each, some
from tests.support.models import as_model, custom, random_system
from torchmbf.kernels import BoundStep

STEPS = 8
TIMES = np.array([2.0, 2.3, 3.4, 3.5, 3.75, 4.0, 4.25, 4.5])
Y, CONTROLS = randn(2, STEPS, 2).numpy(), randn(2, STEPS, 1, seed=1).numpy()
COVARIATES = 1 + randn(2, STEPS, 2, 1, seed=2).square().numpy()
Y[:, 3], Y[0, 5, 0], Y[0, 6, 1] = np.nan, np.nan, 30.0


class Swing(mbf.Model):
    """An angle and its rate, which read every part of a step."""

    def __init__(self):
        given = map(doubles, ([3.0, 0.5], [0.3, 0.3], [0.1, 0.1], [0.5, 2.0]))
        super().__init__(*given, linear=[1], state_angles=[0], dt=0.25)
        self.register_constant("pull", doubles(1.0), "free")

    def transition(self, x, step):
        angle, rate = x.split(1, -1)
        push = step.control - self.pull * angle.sin() + 0.1 * step.index
        return torch.cat([angle + rate * step.dt, rate + push * step.dt], -1)

    def observe(self, x, step):
        return torch.cat([x[..., :1].sin(), x[..., 1:] + 0.1 * step.time], -1)

    def observation_noise_scale(self, step):
        return step.covariates[..., 0]


@pytest.fixture
def in_torch(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")


@pytest.fixture
def bound_steps(monkeypatch):
    """Counts the steps that take the short way."""
    calls, call = [], BoundStep.take
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    monkeypatch.setattr(BoundStep, "take", lambda *given: calls.append(1) or call(*given))
    return calls


def feed(stream, k, runs=0):
    given = {"control": CONTROLS[runs, k], "covariates": COVARIATES[runs, k]}
    stream.update(Y[runs, k], time=TIMES[k], **given)


def sequence(chosen, runs, steps=STEPS):
    given = {"controls": CONTROLS[runs, :steps], "covariates": COVARIATES[runs, :steps]}
    return chosen(Y[runs, :steps], times=TIMES[:steps], generator=seeded(), **given)


def assert_follows_the_sequence(chosen, batch_size=None, tolerance=1e-9):
    runs = slice(None) if batch_size else 0
    whole = sequence(chosen, slice(batch_size or 1))
    stream = chosen.stream(time=TIMES[0], batch_size=batch_size, generator=seeded())
    for k in range(STEPS):
        feed(stream, k, runs)
        assert stream.time == TIMES[k]
        # An update that looks ahead assumes the last interval, which holds from step 4 on.
        if chosen._has_halves or k >= 4:
            assert_equal(stream.mean, whole.mean[runs, k], tolerance)
            assert_equal(stream.cov, whole.cov[runs, k], tolerance)
            terms = whole.step_log_likelihood[runs, k]
            assert_equal(stream.estimate.log_likelihood, terms, tolerance)
    assert stream.mean.dtype == whole.mean.dtype


@each(ALL)
def test_every_filter_follows_the_sequence(name, in_torch):
    assert_follows_the_sequence(build(name, Swing(), outliers=mbf.Huber()), 2)


@pytest.mark.parametrize("name", some(ALL, set(ALL) - {"BootstrapPF"}))
def test_every_filter_is_fused_unasked(name, bound_steps):
    assert_follows_the_sequence(build(name, Swing(), 9), tolerance=1e-7)
    assert len(bound_steps) >= 4


@pytest.mark.exhaustive
@pytest.mark.parametrize("rule", [mbf.Gate(), mbf.StudentT()])
def test_a_batch_in_float32_with_an_outlier_rule(rule, bound_steps):
    assert_follows_the_sequence(mbf.EKF(Swing().float(), outliers=rule), 2, 1e-4)
    assert len(bound_steps) >= 8


@pytest.mark.parametrize("name", ["EKF", "BootstrapPF", "AdaptiveDBF"])
def test_a_prediction_is_a_step_with_nothing_measured(name, in_torch):
    chosen, y = build(name, as_model(random_system(2, 2))), Y[:1, :5].copy()
    y[:, [0, 2, 3]] = np.nan
    whole, stream = chosen(y, generator=seeded()), chosen.stream(generator=seeded())
    assert_equal(stream.mean, chosen.model.initial_mean)
    assert_equal(stream.cov, chosen.model.initial_cov)
    for k in range(1, 5):
        stream.predict()
        stream.mean.zero_()
        if k in (1, 4):
            stream.update(y[0, k])
        assert stream.time == k
        assert_equal(stream.mean, whole.mean[0, k])
        assert_equal(stream.cov, whole.cov[0, k])


@each(ALL)
def test_two_sensors_at_one_time_are_one_joint_update(name, in_torch):
    chosen = build(name, Swing())
    joint, apart = (chosen.stream(time=TIMES[0], generator=seeded()) for _ in range(2))
    for k in range(2):
        feed(joint, k)
        for entry in np.eye(2, dtype=bool):
            y, extra = np.where(entry, Y[0, k], np.nan), COVARIATES[0, k].copy()
            extra[~entry] = np.nan
            apart.update(y, time=TIMES[k], control=CONTROLS[0, k], covariates=extra)
        assert torch.equal(apart.mean, joint.mean)
        assert torch.equal(apart.cov, joint.cov)


@each(ALL)
def test_one_sensor_twice_at_one_time_adds_no_process_noise(name, in_torch):
    model = custom(lambda x, _: 2 * x, lambda x, _: x, [0, 0], [1, 1], [9, 9], [1, 1], linear=[1])
    stream = build(name, model, 4000).stream(generator=seeded())
    for y in ([1.0, 0.5], [2.0, 1.0]):
        stream.update(y)
    assert stream.time == 0
    if name in ("DBF", "SDBF", "MBFA"):  # They count a measurement more than once.
        assert (stream.cov.diagonal() < 0.5).all()
        return
    # A prior of 0 and two readings, all of variance 1. The standard errors are a fifth of these.
    tolerance = {"EKF": 1e-9, "UKF": 1e-9, "EnKF": 0.35}.get(name, 0.1)
    assert_equal(stream.mean, [1.0, 0.5], tolerance)
    assert_equal(stream.cov.diagonal(), [1 / 3, 1 / 3], tolerance)


@pytest.mark.parametrize("name", ["EKF", "BootstrapPF", "DBF"])
def test_late_readings_give_exactly_what_they_would_have_in_order(name, in_torch):
    chosen = build(name, Swing(), outliers=mbf.Gate())
    prompt, late = (chosen.stream(time=2.0, history=1.5, generator=seeded()) for _ in range(2))
    for k in range(STEPS):
        feed(prompt, k)
    for k in [0, 2, 1, 5, 4, 3, 7, 6]:
        feed(late, k)
    assert late.time == TIMES[-1]
    assert torch.equal(late.mean, prompt.mean)
    assert torch.equal(late.cov, prompt.cov)


def test_a_late_reading_splits_a_prediction_or_joins_an_update(in_torch):
    ekf, extra = mbf.EKF(Swing()), {"covariates": np.ones((2, 1))}
    prompt, late = (ekf.stream(history=0.75) for _ in range(2))
    for stream in (prompt, late):
        stream.update([0.1, 0.2], **extra)
        stream.predict(0.25, 1.0)
        stream.update([0.3, np.nan], **extra)
    prompt.update([np.nan, 0.4], **extra)
    prompt.predict(0.25, 2.0)
    prompt.update([0.5, 0.6], **extra)
    prompt.predict(0.5)
    late.predict(0.75, 2.0)
    late.update([0.5, 0.6], time=0.5, **extra)
    late.update([np.nan, 0.4], time=0.25, **extra)
    assert late.time == prompt.time == 1
    assert torch.equal(late.mean, prompt.mean)
    with pytest.raises(ValueError, match=r"0.7501 before the stream's 1, but its history is 0.75"):
        late.update([0.5, 0.6], time=0.2499, **extra)
    with pytest.raises(ValueError, match="the stream began at 0"):
        ekf.stream(history=9).update([0.5, 0.6], time=-1, **extra)


def test_what_a_stream_holds_does_not_grow(in_torch):
    stream = mbf.BootstrapPF(as_model(random_system(2, 2)), 8).stream(history=3)
    sizes = []
    for k in range(30):
        stream.update(Y[1, 0], time=k)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[-1] < 1.02 * sizes[10]


def test_intervals_add_up_to_a_unix_time(bound_steps):
    stream = mbf.EKF(as_model(random_system(2, 2))).stream(time=1.7e9)
    for _ in range(500):
        stream.predict(0.002)
    stream.update(Y[1, 0], time=1.7e9 + 1)
    y = np.full((1, 501, 2), np.nan)
    y[0, -1] = Y[1, 0]
    assert_equal(stream.cov, mbf.EKF(as_model(random_system(2, 2)))(y).cov[0, -1])
    with pytest.warns(mbf.FilterWarning, match="times are given in float32"):
        stream.update(Y[1, 0], time=np.float32(1.8e9))


def test_any_kind_of_array_will_do(bound_steps):
    system, y = random_system(2, 2), np.array([[1, 0], [0, 2], [3, 1]] * 4)
    prior = {"initial_mean": system.mean.tolist(), "initial_cov": system.cov.numpy()}
    stream = mbf.EKF(as_model(system._replace(mean=-system.mean, cov=2 * system.cov))).stream(
        **prior
    )
    kinds = [
        np.asarray,
        np.ndarray.tolist,
        tuple,
        torch.tensor,
        lambda row: doubles(row).requires_grad_(),
        lambda row: torch.tensor(row, dtype=torch.bfloat16),
        lambda row: row.astype(">f4"),
        lambda row: row.repeat(2).astype(float)[::2],
        lambda row: np.ma.array(row, mask=[True, False]),
        lambda row: [np.ma.masked, row[1]],
    ]
    for row, kind in zip(y, [np.asarray] * 2 + kinds, strict=True):
        stream.update(kind(row))
        mean = stream.mean
        stream.predict([1, np.float32(1), torch.tensor(1.0), np.array(1.0)][row[0]])
    y = doubles(y)
    y[-2:, 0] = torch.nan
    assert_equal(mean, exact.filtered(system, y[None]).mean[0, -1])
    assert len(bound_steps) >= 16


BAD = [
    ("update", ([1.0],), {}, r"observation must have shape \[measurements=2\]"),
    ("update", ([[1.0, 2.0]],), {}, r"observation must have shape \[measurements=2\]"),
    ("update", ([1.0, None],), {}, "a missing measurement is written as NaN"),
    ("update", ([1j, 2.0],), {}, "must be real"),
    ("update", ([1.0, np.inf],), {"time": 9.0}, r"observation\[1\] is infinite"),
    ("update", ([1.0, 1e300],), {"time": 9.0}, "breaks down at time 9, on this measurement"),
    ("update", ([1.0, 2.0],), {"time": np.nan}, "time must be finite"),
    ("update", ([1.0, 2.0],), {"time": 3.0}, "its history is 0"),
    ("update", ([1.0, 2.0],), {"time": 9.0, "control": np.nan}, "control.* is not finite"),
    ("update", ([1.0, 2.0],), {"time": 9.0, "covariates": [[1], [np.nan]]}, "covariates.* finite"),
    ("update", ([1.0, 2.0],), {"time": 9.0, "covariates": None}, "if it needs covariates"),
    ("predict", (-0.1,), {}, "dt must be finite and not negative"),
    ("predict", ([0.1, 0.2],), {}, "dt must be one number"),
    ("predict", (np.timedelta64(1, "s"),), {}, "dt must be one number"),
    ("predict", (0.1, [np.nan]), {}, r"control\[0\] is not finite"),
    ("predict", (0.1, [1.0, 2.0]), {}, r"control must have shape \[inputs=1\]"),
    ("predict", (1e10, [1e308]), {}, "breaks down at time .*, on the move"),
]


@pytest.mark.parametrize("engine", ["in_torch", "bound_steps"])
def test_bad_input_raises_and_leaves_the_stream_as_it_was(engine, request):
    request.getfixturevalue(engine)
    chosen = mbf.BootstrapPF(Swing(), 9)
    stream = chosen.stream(time=TIMES[0], generator=seeded())
    for k in range(STEPS - 2):
        feed(stream, k)
    mean = stream.mean
    for method, arguments, options, message in BAD:
        extra = {"covariates": COVARIATES[0, 0]} if method == "update" else {}
        with pytest.raises((TypeError, ValueError), match=message):
            getattr(stream, method)(*arguments, **extra | options)
        assert stream.time == TIMES[STEPS - 3]
        assert torch.equal(stream.mean, mean)
    for k in (STEPS - 2, STEPS - 1):
        feed(stream, k)
    assert_equal(stream.mean, sequence(chosen, slice(1)).mean[0, -1], 1e-7)


def test_an_outlier_rule_does_not_hide_an_infinite_reading(bound_steps):
    stream = mbf.EKF(mbf.models.LinearGaussian([[1.0]], [[1.0]]), outliers=mbf.Gate()).stream()
    for k in range(5):
        stream.update(0.5, time=k)
    with pytest.raises(ValueError, match="is infinite"):
        stream.update(np.inf, time=5)
    assert bound_steps


def test_the_model_is_frozen_and_left_alone(bound_steps):
    model = Swing().learn("pull", "process_cov")
    model.unused = 2 * model.pull
    ekf = mbf.EKF(model)
    expected, stream = sequence(ekf, slice(1)).mean[0, -1], ekf.stream(time=TIMES[0])
    for k in range(STEPS):
        for parameter in model.parameters():
            parameter.data.add_(0.1)
        model.dt, ekf.iterations = 9.0, 3
        feed(stream, k)
    assert_equal(stream.mean, expected)
    assert not stream.mean.requires_grad
    assert model.pull.requires_grad
    model.lock = threading.Lock()
    with pytest.raises(TypeError, match="a stream works on a copy of the filter and its model"):
        ekf.stream()


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_goes_its_own_way(duplicate, bound_steps):
    chosen = mbf.BootstrapPF(Swing(), 9)
    stream = chosen.stream(time=TIMES[0], history=1, generator=seeded())
    for k in (0, 1, 2, 3, 5):
        feed(stream, k)
    for each_stream in (duplicate(stream), stream):
        for k in (4, 6, 7):
            feed(each_stream, k)
        assert_equal(each_stream.mean, sequence(chosen, slice(1)).mean[0, -1], 1e-7)


def test_what_cannot_be_fused_runs_in_torch_and_says_why(caplog):
    def transition(x, step):
        return x * (0.5 if step.time.item() < 2.5 else 0.9)

    ekf = mbf.EKF(custom(transition, lambda x, _: x, [0, 0], [1, 1], [1, 1], [1, 1]))
    with caplog.at_level(logging.WARNING, "torchmbf"), no_warning(), torch.inference_mode():
        stream = ekf.stream()
        for k in range(6):
            stream.update(Y[1, k], time=k)
    assert "EKF runs in torch, because" in caplog.text
    assert "test_stream.py" in caplog.text
    assert_equal(stream.mean, ekf(Y[1:, :6]).mean[0, -1])


def test_what_is_kept(in_torch):
    enkf = mbf.EnKF(mbf.models.Lorenz96(8), 4)
    stream = enkf.stream(keep=["particles"])
    stream.update(np.zeros(8))
    assert stream.estimate.particles.shape == (4, 8)
    with pytest.raises(ValueError, match="does not keep cov"):
        _ = enkf.stream().cov


def test_a_stream_warns_as_a_sequence_does(in_torch):
    def decay(x, step):
        return mbf.models.integrate(lambda x, step: -x, x, step)

    stream = mbf.EKF(custom(decay, lambda x, _: x, [1.0], [1.0], [1.0], [1.0])).stream()
    with no_warning():
        stream.predict(0.1)
        stream.predict(0.2)
    with pytest.warns(mbf.FilterWarning, match="over an interval of 20"):
        stream.predict(20)
    with pytest.warns(mbf.FilterWarning, match="float32 holds measurement entry"):
        mbf.EKF(mbf.models.LinearGaussian([[1.0]], [[1.0]])).stream().update(5.4e8)
