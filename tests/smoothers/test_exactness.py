"""Gaussian smoothers against the joint posterior in many digits, at any rank and conditioning."""

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support import hard_systems, precise
from tests.support.checks import assert_equal, assert_mean, doubles, no_warning, randn, seeded
from tests.support.filters import some
from tests.support.own_filters import InHalves, InOneStep

FILTERS = {
    "EKF": mbf.EKF,
    "iterated EKF": lambda model: mbf.EKF(model, 2),
    "UKF": mbf.UKF,
    "AdaptiveDBF": lambda model: mbf.AdaptiveDBF(model, 8),
    "AdaptiveMBF": lambda model: mbf.AdaptiveMBF(model, 8),
    "in halves": InHalves,
    "in one step": InOneStep,
}
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])

pytestmark = [
    pytest.mark.in_torch,  # These tests choose their engines by themselves.
    pytest.mark.filterwarnings("ignore:.*float32.*:torchmbf.FilterWarning"),
]


@pytest.fixture(autouse=True)
def fused_only_if_asked(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")


def fading_system(kind, size, dtype, steps=30):
    """A system some of whose variances fall through the rounding of `dtype`, and its readings."""
    eye = torch.eye(size, dtype=torch.float64)
    if kind == "arma":
        moves = eye[0, 0].expand(size - 1).diag(1) + 0.5 * eye[0].diag()
        parts = (moves, 0.25 ** torch.arange(size)[:, None], eye[:1], torch.zeros(1, 1))
    else:
        axes = torch.linalg.qr(randn(size, size)).Q
        moves = axes * torch.linspace(0.95, 0.15, size) @ axes.T
        parts = (moves, 0 * eye[:, :1], randn(1, size, seed=1), doubles([[0.0625]]))
    roots = precise.Roots(*[m.to(dtype).double() for m in (randn(size, seed=2), eye, *parts)])
    model = hard_systems.as_model(roots, torch.float64)
    return roots, model.simulate(1, steps, generator=seeded()).observations[0].to(dtype)


def error(kind, chosen, y, exact):
    out = chosen.smooth(y[None], generator=seeded())
    return hard_systems.error(kind, (out.mean[0], out.cov[0], out.log_likelihood[0]), exact)


@DTYPES
@pytest.mark.parametrize("kind", hard_systems.KINDS)
@pytest.mark.parametrize("size", some([1, 3, 12, 13, 60], [1, 12, 60]))
def test_smoothers_are_exact_at_any_size_and_rank(size, kind, dtype):
    roots, y = hard_systems.draw(kind, size, dtype)
    if size > 20:  # The exact answer is slow for many readings.
        roots, y = roots._replace(H=roots.H[:4], noise=roots.noise[:4]), y[:, :4]
    exact, eps = precise.moments(roots, y).smoothed, torch.finfo(dtype).eps
    # A vague prior leaves a square-root form half the digits, and a covariance form none.
    limit = 100 * eps**0.45 if kind == "vague" else 1000 * eps
    for name, make in FILTERS.items():
        if (name, kind) != ("in one step", "vague"):
            assert error(kind, make(hard_systems.as_model(roots, dtype)), y, exact) < limit, name


@DTYPES
@pytest.mark.parametrize("kind", ["no process noise", "arma"])
@pytest.mark.parametrize("size", some([2, 4, 14], [2, 14]))
def test_rounding_does_not_grow_backward_when_variances_vanish(size, kind, dtype):
    roots, y = fading_system(kind, size, dtype)
    exact, limit = precise.moments(roots, y).smoothed, 1000 * torch.finfo(dtype).eps
    for name, make in FILTERS.items():
        assert error(kind, make(hard_systems.as_model(roots, dtype)), y, exact) < limit, name


def assert_right_derivatives(make, kind, roots, y, limit, same_ranks=False):
    direction = hard_systems.direction(kind, roots)
    if same_ranks:
        direction = precise.Roots(*[a * b for a, b in zip(direction, roots, strict=True)])
    exact = precise.derivatives(roots, direction, y).smoothed
    model = hard_systems.Moving(roots, direction, y.dtype)
    out = make(model).smooth(y[None], generator=seeded())
    for found, right in ((out.mean[0], exact.mean), (out.cov[0], exact.cov)):
        weights = randn(*right.shape)
        (slope,) = torch.autograd.grad((found * weights).sum(), model.t, retain_graph=True)
        assert abs(slope - (right * weights).sum()) <= limit * right.norm()


@DTYPES
@pytest.mark.parametrize("kind", ["low rank", "no process noise", "known entries", "arma", "units"])
@pytest.mark.parametrize("size", some([4, 13], [13]))
def test_derivatives_are_right_even_where_they_raise_a_rank(size, kind, dtype):
    roots, y = hard_systems.draw(kind, size, dtype)
    for make in (mbf.EKF, InHalves, InOneStep):
        assert_right_derivatives(make, kind, roots, y, 10 * torch.finfo(dtype).eps ** 0.5)


def test_a_known_entry_stays_exactly_known_under_gradients():
    roots, y = hard_systems.draw("known entries", 4, torch.float64)
    model = hard_systems.Moving(roots, hard_systems.direction("known entries", roots), y.dtype)
    with no_warning():
        assert (mbf.EKF(model).smooth(y[None]).cov[0, :, ::3] == 0).all()


@pytest.mark.parametrize("kind", ["no process noise", "arma"])
def test_an_imm_keeps_some_digits_when_variances_vanish(kind):
    roots, y = fading_system(kind, 4, torch.float64)
    imm = mbf.IMM.from_noise_levels(hard_systems.as_model(roots, y.dtype), (1.0, 1.0))
    assert error(kind, imm, y, precise.moments(roots, y).smoothed) < 1e-3


@pytest.mark.parametrize("kind", ["no process noise", "arma"])
def test_derivatives_are_right_when_variances_vanish(kind):
    roots, y = fading_system(kind, 4, torch.float64)
    assert_right_derivatives(mbf.EKF, kind, roots, y, 1e-7)
    assert_right_derivatives(InOneStep, kind, roots, y, 1e-7)
    if kind != "arma":  # Its own gradient needs some measurement noise.
        assert_right_derivatives(FILTERS["AdaptiveDBF"], kind, roots, y, 1e-7, same_ranks=True)
    assert_right_derivatives(mbf.UKF, kind, roots, y, 1e-7, same_ranks=True)


@pytest.mark.parametrize("dtype", some([torch.float32, torch.float64], [torch.float64]), ids=str)
@pytest.mark.parametrize("kind", some(["no process noise", "arma"], ["arma"]))
@pytest.mark.parametrize("name", some(["EKF", "UKF", "in halves"], ["UKF", "in halves"]))
def test_a_kernel_is_exact_too(name, kind, dtype):
    roots, y = fading_system(kind, 3, dtype)
    chosen = FILTERS[name](hard_systems.as_model(roots, dtype)).compile()
    with no_warning():
        found = error(kind, chosen, y, precise.moments(roots, y).smoothed)
    assert found < 1000 * torch.finfo(dtype).eps


@pytest.mark.exhaustive
def test_a_kernel_has_the_right_derivatives():
    kind = "no process noise"
    roots, y = fading_system(kind, 3, torch.float64, steps=10)
    with no_warning():
        assert_right_derivatives(lambda model: mbf.EKF(model).compile(), kind, roots, y, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::torchmbf.FilterWarning")
def test_derivatives_stay_right_where_the_check_against_torch_may_refuse_a_kernel():
    """Once a variance falls through the rounding, the engines may round a record differently."""
    roots, y = fading_system("arma", 3, torch.float64)
    assert_right_derivatives(lambda model: mbf.EKF(model).compile(), "arma", roots, y, 1e-7)


@pytest.mark.parametrize("name", ["EKF", "UKF", "AdaptiveDBF"])
def test_paths_obey_a_model_without_process_noise(name):
    roots, y = fading_system("no process noise", 3, torch.float64)
    chosen = FILTERS[name](hard_systems.as_model(roots, torch.float64))
    paths = chosen.smooth(y[None], generator=seeded(), num_paths=2000).particles[0]
    assert_equal(paths[1:], paths[:-1] @ roots.F.T, 1e-12)
    exact = precise.moments(roots, y).smoothed
    offsets = paths[0] - exact.mean[0]
    assert_mean(offsets, 0.0)
    assert_mean(offsets[:, :, None] * offsets[:, None], exact.cov[0])


def test_an_arma_model_read_without_noise_is_smoothed_as_by_statsmodels():
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    y = randn(80).numpy().copy()
    y[[5, 30, 31]] = np.nan
    peer = sarimax.SARIMAX(y, order=(2, 0, 3), tolerance=0).smooth([0.6, -0.2, 0.4, 0.3, 0.1, 1.5])
    system = peer.filter_results
    drive = system.selection[..., 0]
    process = drive @ system.state_cov[..., 0] @ drive.T
    matrices = (system.transition[..., 0], system.design[..., 0], process, np.zeros((1, 1)))
    prior = (system.initial_state, system.initial_state_cov)
    model = mbf.models.LinearGaussian(*[torch.tensor(np.array(m)) for m in (*matrices, *prior)])
    out = mbf.EKF(model).smooth(y[None, :, None])
    assert_equal(out.mean[0], peer.smoothed_state.T.copy())
    assert_equal(out.cov[0], peer.smoothed_state_cov.transpose(2, 0, 1).copy())
