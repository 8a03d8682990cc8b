"""The Kalman filters at every size, rank and conditioning, against independent exact answers."""

import math

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import torchmbf as mbf
from tests.support import exported, hard_systems, precise
from tests.support.checks import assert_equal, randn
from tests.support.filters import some
from tests.support.hard_systems import KINDS

pytestmark = [
    pytest.mark.in_torch,  # These tests choose their engines by themselves.
    pytest.mark.filterwarnings("ignore:float.. cannot narrow"),
]

TYPES = (torch.float32, torch.float64)
each_size = pytest.mark.parametrize(
    "size", some(range(1, 61), set(range(1, 61)) - {1, 2, 3, 6, 12, 13, 14, 25, 49})
)


def tolerance(name, kind, dtype):
    """Sigma points lie as far out as a vague prior, and carry the rounding of that distance."""
    eps = torch.finfo(dtype).eps
    return 30 * eps**0.45 if (name, kind) == ("UKF", "vague") else 2000 * eps


def kinds_at(size):
    """The oracle's time grows as the cube, so larger sizes take the kinds in turn."""
    kinds = KINDS if size < 15 else [KINDS[size % 7], KINDS[(size + 3) % 7]][: 1 + (size < 40)]
    return [(kind, TYPES[(size + place) % 2]) for place, kind in enumerate(kinds)]


@each_size
def test_filtering_equals_the_joint_gaussian(size):
    for kind, dtype in kinds_at(size):
        roots, readings = hard_systems.draw(kind, size, dtype, seed=1)
        exact = precise.moments(roots, readings).filtered
        for name in ("EKF", "UKF"):
            out = getattr(mbf, name)(hard_systems.as_model(roots, dtype))(readings[None])
            error = hard_systems.error(kind, (out.mean[0], out.cov[0], out.log_likelihood), exact)
            assert error < tolerance(name, kind, dtype), (name, kind, dtype)


@pytest.mark.parametrize("size", some([2, 5, 8, 13, 24], [2, 8, 24]))
def test_gradients_equal_those_of_the_joint_gaussian(size):
    for kind, dtype in kinds_at(size):
        roots, readings = hard_systems.draw(kind, size, dtype, seed=2)
        direction = hard_systems.direction(kind, roots)
        exact = precise.derivatives(roots, direction, readings).filtered
        model = hard_systems.Moving(roots, direction, dtype)
        # The moments of a vague or oddly scaled system cannot simply be added up.
        fields = ["log_likelihood"] + ["mean", "cov"] * (kind not in ("vague", "units"))
        for name in ("EKF", "UKF"):
            out = getattr(mbf, name)(model)(readings[None])
            for field in fields:
                (found,) = torch.autograd.grad(
                    getattr(out, field).sum(), model.t, retain_graph=True
                )
                slopes = getattr(exact, field)
                allowed = tolerance(name, kind, dtype) * (1 + slopes.norm())
                assert (found - slopes.sum()).abs() < allowed, (name, kind, dtype, field)


@pytest.mark.parametrize("offset", [0.0, 1e4])
@pytest.mark.parametrize("form", some(["square_root", "covariance", "fused"], ["fused"]))
def test_the_rounding_of_sigma_points_does_not_spoil_a_gradient(form, offset):
    for kind, seed in (("arma", 4), ("arma", 5), ("low rank", 4)):
        roots, readings = hard_systems.draw(kind, 4, torch.float64, seed=seed)
        roots = roots._replace(mean=roots.mean + offset)
        direction = hard_systems.direction(kind, roots)
        exact = precise.derivatives(roots, direction, readings).filtered.log_likelihood
        model = hard_systems.Moving(roots, direction, torch.float64)
        chosen = mbf.UKF(model).compile() if form == "fused" else mbf.UKF(model, form=form)
        out = chosen(readings[None])
        (found,) = torch.autograd.grad(out.log_likelihood.sum(), model.t)
        assert found.item() == pytest.approx(float(exact), rel=1e-7), kind


@each_size
def test_a_long_run_equals_statsmodels(size):
    roots, first = hard_systems.draw(KINDS[size % 5], size, torch.float64, seed=3)
    model = hard_systems.as_model(roots, torch.float64)
    generator = torch.Generator().manual_seed(size)
    readings = model.simulate(1, 20, generator=generator).observations
    readings[0, 5], readings[0, 9, 0] = torch.nan, torch.nan
    peer = KalmanFilter(first.shape[1], size, tolerance=0)
    peer.bind(np.ascontiguousarray(readings[0].numpy()))
    peer["transition"], peer["design"] = roots.F.numpy(), roots.H.numpy()
    peer["selection"], peer["state_cov"] = np.eye(size), (roots.process @ roots.process.T).numpy()
    peer["obs_cov"] = (roots.noise @ roots.noise.T).numpy()
    peer.initialize_known(roots.mean.numpy(), (roots.prior @ roots.prior.T).numpy())
    expected, out = peer.filter(), mbf.EKF(model)(readings)
    assert_equal(out.mean[0], expected.filtered_state.T)
    assert_equal(out.cov[0], expected.filtered_state_cov.transpose(2, 0, 1))
    assert_equal(out.log_likelihood[0], expected.llf)


def monthly(prior):
    """A trend and a seasonal of twelve months, 13 states in all, and 40 months of readings."""
    moves = torch.ones(12).double().diag(-1)
    moves[:3], moves[2, 2:] = 0, -1
    moves[0, :2] = moves[1, 1] = 1
    views = (torch.eye(1, 13) + torch.eye(13)[2]).double()
    process = torch.tensor([7e-4, 1e-7, 6.4e-5] + [0] * 10).double().sqrt().diag()
    eye, months = torch.eye(13).double(), torch.arange(40).double()[:, None]
    roots = precise.Roots(0 * eye[0], prior**0.5 * eye, moves, process, views, eye[:1, :1] * 0.0114)
    return roots, 4.7 + 0.01 * months + 0.1 * (months * math.tau / 12).sin() + 0.02 * randn(40, 1)


def difference_of_constants(size=13):
    """Ten precise readings of `x₀ − x₁`, under a vague prior."""
    eye = torch.eye(size).double()
    roots = precise.Roots(0 * eye[0], 1e4 * eye, eye, 0 * eye, eye[:1] - eye[1], 1e-3 * eye[:1, :1])
    return roots, 1 + 1e-3 * randn(10, 1)


@pytest.mark.parametrize("prior", [1e6, 1e10, 1e14])
def test_a_seasonal_model_has_its_likelihood_under_any_vague_prior(prior):
    roots, readings = monthly(prior)
    out = mbf.EKF(hard_systems.as_model(roots, torch.float64))(readings[None])
    assert_equal(out.log_likelihood[0], precise.moments(roots, readings).filtered.log_likelihood)


@pytest.mark.parametrize("size", [2, 12, 13, 49])
@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_every_reading_of_a_difference_of_vague_constants_counts(name, size):
    roots, readings = difference_of_constants(size)
    mean = getattr(mbf, name)(hard_systems.as_model(roots, torch.float64))(readings[None]).mean[0]
    assert_equal(mean[:, 0] - mean[:, 1], readings[:, 0].cumsum(0) / torch.arange(1, 11))


@pytest.mark.exhaustive
def test_an_exported_filter_is_exact_too(tmp_path):
    roots, readings = monthly(1e14)
    mbf.EKF(hard_systems.as_model(roots, torch.float64)).export(tmp_path)
    found = exported.printed(exported.build(tmp_path), exported.lines(readings[None]))
    assert_equal(found[13:], precise.moments(roots, readings).filtered.mean[13:])
