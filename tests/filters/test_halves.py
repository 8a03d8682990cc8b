"""`update` and `predict` are the two halves of a step, and replay it only if it looks ahead."""

import pickle

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal, no_warning, randn, seeded
from tests.support.filters import ALL, build, each, some
from tests.support.models import custom
from torchmbf.kernels import BoundStep

STEPS = 7
TIMES = [0.0, 0.3, 1.4, 1.5, 1.75, 2.5, 2.75, 3.0]
Y, CONTROLS = randn(2, STEPS + 1, 2), randn(2, STEPS + 1, 1, seed=1)
Y[0, 2, 0], Y[1, 3, 1] = torch.nan, 9.0


def cart(extra=lambda step: 0):
    def transition(x, step):
        place, speed = x.split(1, -1)
        push = 0 if step.control is None else step.control
        return torch.cat([place + speed * step.dt, speed + (push - place.sin()) * step.dt], -1)

    def observe(x, step):
        return x + extra(step)

    return custom(transition, observe, [1, 0], [0.3, 0.3], [0.1, 0.1], [0.5, 1], linear=[1])


def assert_carries_the_belief(chosen, convert=lambda x: x, store=False):
    """The last step is told its move, so that its estimate shows the belief under any filter."""
    generator = seeded()
    state = chosen.init(2, generator=generator)
    for k in range(STEPS):
        state, _ = chosen.update(state, convert(Y[:, k]), generator=generator)
        state = pickle.loads(pickle.dumps(state)) if store and k == 4 else state.detach()
        dt = np.float64(TIMES[k + 1] - TIMES[k])
        state = chosen.predict(state, dt=dt, control=convert(CONTROLS[:, k]))
    given = {"dt": 0.25, "control": CONTROLS[:, -1], "generator": generator}
    estimate = chosen.step(state, Y[:, -1], **given)[1]
    chosen._engine.forced = False
    whole = chosen(Y, times=TIMES, controls=CONTROLS, generator=seeded())
    assert_equal(estimate.mean, whole.mean[:, -1], 1e-8)
    assert_equal(estimate.cov, whole.cov[:, -1], 1e-8)


@each(ALL)
def test_the_belief_is_that_of_the_sequence(name, monkeypatch):
    chosen, calls = build(name, cart(), 9, outliers=mbf.StudentT()), []
    update_by = type(chosen)._update_by
    monkeypatch.setattr(type(chosen), "_update_by", lambda *x: calls.append(1) or update_by(*x))
    assert_carries_the_belief(chosen)
    if not chosen._engine.live._forms:  # A kernel calls no Python.
        replays = 0 if chosen._has_halves else STEPS
        assert len(calls) == 2 * (STEPS + 1) + replays


@pytest.mark.parametrize(
    "extra",
    [
        lambda step: step.dt,
        lambda step: 0 if step.control is None else step.control,
        lambda step: step[2],
        lambda step: step._replace(index=None).dt,
    ],
)
def test_a_measurement_that_reads_the_move_is_replayed(extra):
    ekf = mbf.EKF(cart(extra))
    assert_carries_the_belief(ekf)
    stream = ekf.stream(batch_size=2)
    for k in range(3):
        stream.update(Y[:, k])
        stream.predict(TIMES[k + 1] - TIMES[k], CONTROLS[:, k])
    y = torch.cat([Y[:, :3], Y[:, :1] * torch.nan], 1)
    assert_equal(stream.mean, ekf(y, times=TIMES[:4], controls=CONTROLS[:, :4]).mean[:, -1])


class Peeking(mbf.EKF):
    def measure(self, predicted, context):
        ahead = context.transition.mean(predicted.mean)
        return super().measure(predicted._replace(mean=(predicted.mean + ahead) / 2), context)


class Remembering(mbf.EKF):
    def advance(self, filtered, context):
        spread = context.measurement.noise(filtered.mean).sum(-1)
        mean = filtered.mean + 0.1 * context.observation.value * spread
        return super().advance(filtered._replace(mean=mean), context)


@pytest.mark.parametrize("kind", [Peeking, Remembering])
@pytest.mark.parametrize("rule", [mbf.Gate(), mbf.Huber()])
def test_a_half_may_use_all_of_its_context(kind, rule):
    assert_carries_the_belief(kind(cart(), outliers=rule))


@pytest.mark.parametrize("name", some(["EKF", "GuidedPF", "DBF"], ["GuidedPF", "DBF"]))
@torch.no_grad()
def test_numpy_takes_the_short_way_through_a_compiled_filter(name, monkeypatch):
    calls, take = [], BoundStep.take
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    monkeypatch.setattr(BoundStep, "take", lambda *given: calls.append(1) or take(*given))
    with no_warning():
        assert_carries_the_belief(build(name, cart(), 9).compile(), torch.Tensor.numpy, store=True)
    assert len(calls) >= 3


@torch.no_grad()
def test_step_takes_any_kind_of_array_the_short_way(monkeypatch):
    calls, take = [], BoundStep.take
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    monkeypatch.setattr(BoundStep, "take", lambda *given: calls.append(1) or take(*given))
    ekf, y = mbf.EKF(cart()).compile(), np.array([[1, 2], [0, 3]])
    kinds = [np.asarray] * 3 + [np.ndarray.tolist, np.float32, np.asfortranarray, torch.tensor]
    state = ekf.init(2)
    for kind in kinds:
        state, estimate = ekf.step(state, kind(y), dt=np.float32(1), control=kind(y[:, :1]))
    assert len(calls) == 4
    every = np.repeat(y[:, None], len(kinds), 1)
    assert_equal(estimate.mean, mbf.EKF(cart())(every, controls=every[..., :1]).mean[:, -1])
    for ekf.model.dt in (1.0, 1.0, 0.5):
        before, state = state.time.item(), ekf.step(state, y, control=y[:, :1])[0]
        assert state.time.item() == before + ekf.model.dt
    with pytest.raises(ValueError, match=r"control\[1, 0\] is not finite"):
        ekf.step(state, y, control=[[1.0], [np.nan]])
    with pytest.raises(ValueError, match="observation must have shape"):
        ekf.step(state, y.ravel(), control=y[:, :1])


@pytest.mark.exhaustive
def test_gradients_pass_through_fused_halves(monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    model = cart().learn("process_cov", "initial_mean")
    ekf, total = mbf.EKF(model).compile(), 0
    state, learned = ekf.init(2), [p for p in model.parameters() if p.requires_grad]
    with no_warning():
        for k in range(5):
            state, estimate = ekf.update(state, Y[:, k])
            state, total = ekf.predict(state), total + estimate.log_likelihood.sum()
        found = torch.autograd.grad(total, learned)
    expected = torch.autograd.grad(mbf.EKF(model)(Y[:, :5]).log_likelihood.sum(), learned)
    torch.testing.assert_close(found, expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("extra", [lambda step: 0, lambda step: step.dt])
def test_the_halves_pass_through_torch_compile(extra):
    ekf = mbf.EKF(cart(extra)).compile(backend="eager")
    state = ekf.init(2)
    for k in range(3):
        state = ekf.predict(ekf.update(state, Y[:, k])[0], dt=TIMES[k + 1] - TIMES[k])
    estimate = mbf.EKF(ekf.model).step(state, Y[:, 3], dt=TIMES[3] - TIMES[2])[1]
    assert_equal(estimate.mean, mbf.EKF(ekf.model)(Y[:, :4], times=TIMES[:4]).mean[:, -1])
