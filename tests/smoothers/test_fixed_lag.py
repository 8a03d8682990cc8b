"""`FixedLag` against smoothing each longer and longer part of a run."""

import pickle

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_mean, assert_same_result, no_warning, seeded
from tests.support.filters import build, some
from tests.support.models import Coupled, as_model, measurements, random_system
from torchmbf.smoothers import sequences

SYSTEM = random_system()
Y = measurements(as_model(SYSTEM), runs=2, steps=6)
Y[0, 1, 0] = Y[1, 2] = torch.nan


@pytest.fixture(autouse=True)
def fused_only_if_asked(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")


@pytest.mark.parametrize("lag", [0, 1, 3, 5, 9])
@pytest.mark.parametrize("numbers", [2**24, 1], ids=["at once", "step by step"])
def test_each_state_is_exact_given_the_readings_within_the_lag(lag, numbers, monkeypatch):
    monkeypatch.setattr(sequences, "_WINDOW_NUMBERS", numbers)
    ekf = mbf.EKF(as_model(SYSTEM))
    out = mbf.FixedLag(ekf, lag)(Y, lengths=[6, 4])
    for run, length in enumerate([6, 4]):
        for k in range(6):
            right = exact.smoothed(SYSTEM, Y[run, None, : min(k + lag + 1, length)])
            assert_equal(out.mean[run, k], right.mean[0, min(k, length - 1)])
            assert_equal(out.cov[run, k], right.cov[0, min(k, length - 1)])
    assert_equal(out.step_log_likelihood, ekf(Y, lengths=[6, 4]).step_log_likelihood)


def test_backward_simulation_within_the_lag_tends_to_the_exact_answer():
    out = mbf.FixedLag(mbf.BootstrapPF(as_model(SYSTEM), 200), 1)(
        Y[:1, :3].expand(30, -1, -1), generator=seeded()
    )
    assert_mean(out.mean[:, 0], exact.smoothed(SYSTEM, Y[:1, :2]).mean[0, 0])


@pytest.mark.parametrize("name", ["EKF", "UKF", "RBPF", "DBF", "AdaptiveDBF", "IMM", "EnKF"])
def test_live_calls_give_the_state_of_lag_steps_ago(name):
    lagged = mbf.FixedLag(build(name, Coupled(), 8, outliers=mbf.Gate(3.0, patience=2)), 2)
    y = measurements(Coupled(), steps=5).detach()
    stepping, halving = seeded(), seeded()
    whole = lagged(y, generator=seeded())
    state, other = (lagged.init(2, generator=generator) for generator in (stepping, halving))
    for k in range(5):
        state, estimate = lagged.step(state, y[:, k], generator=stepping)
        other, updated = lagged.update(other, y[:, k], generator=halving)
        other = lagged.predict(other)
        right = whole if k >= 2 else lagged(y[:, : k + 1], generator=seeded())
        for found in (estimate, updated):
            assert_equal(found.mean, right.mean[:, max(k - 2, 0)])
            assert_equal(found.cov, right.cov[:, max(k - 2, 0)])
            assert_equal(found.log_likelihood, whole.step_log_likelihood[:, k])


def test_gradients_are_right_with_lengths_and_missing_readings():
    def results(y):
        out = mbf.FixedLag(mbf.EKF(Coupled()), 2)(y.masked_fill(missing, torch.nan), lengths=[4, 3])
        return out.mean, out.cov, out.log_likelihood

    y = measurements(Coupled()).detach().requires_grad_()
    missing = torch.arange(y.numel()).view(y.shape) % 5 == 2
    assert torch.autograd.gradcheck(results, y, fast_mode=True)


def test_all_else_is_the_filters():
    ekf = mbf.EKF(as_model(SYSTEM))
    lagged = pickle.loads(pickle.dumps(mbf.FixedLag(ekf, 2)))
    assert_same_result(lagged.smooth(Y), ekf.smooth(Y))
    assert_equal(lagged.forecast(Y, 2).observation_cov, ekf.forecast(Y, 2).observation_cov)
    keep = ["predicted", "nis"]
    assert_equal(lagged(Y, keep=keep).predicted_mean, ekf(Y, keep=keep).predicted_mean)
    imm = mbf.FixedLag(mbf.IMM.from_noise_levels(ekf.model), 1).learn("switching")
    assert list(imm.learned()) == ["switching"]


@pytest.mark.parametrize("live", some([False, True], [True]))
def test_it_runs_fused(live):
    plain, fused = (mbf.FixedLag(mbf.EKF(as_model(SYSTEM)), 2) for _ in range(2))
    with no_warning():
        state = fused.compile().init(2)
        for k in range(6 * live):
            state, estimate = fused.step(state, Y[:, k])
        assert_equal(estimate.mean if live else fused(Y).mean[:, 3], plain(Y).mean[:, 3])


def test_a_stream_gives_the_state_of_lag_steps_ago():
    lagged = mbf.FixedLag(mbf.EKF(as_model(SYSTEM)), 2)
    stream = lagged.stream()
    for k in range(6):
        if k:
            stream.predict()
        stream.update(Y[0, k])
    assert_equal(stream.mean, lagged(Y).mean[0, 3])


def test_bad_arguments_are_refused():
    ekf = mbf.EKF(as_model(SYSTEM))
    with pytest.raises(ValueError, match="lag"):
        mbf.FixedLag(ekf, -1)
    for wrong in (ekf.model, mbf.FixedLag(ekf, 1)):
        with pytest.raises(TypeError, match=r"FixedLag\(EKF\(model\), 5\)"):
            mbf.FixedLag(wrong, 1)
