"""`form="covariance"`: exact where it has the digits, and loud where it has not."""

import pytest
import torch

import torchmbf as mbf
from tests.support import exported, hard_systems, precise
from tests.support.checks import assert_equal, assert_same_result, no_warning, randn
from tests.support.filters import KALMAN, build, each, some
from tests.support.models import Coupled, measurements

SOUND = [kind for kind in hard_systems.KINDS if kind != "vague"]


def both_forms(name, model, **options):
    return [build(name, model, form=form, **options) for form in ("covariance", "square_root")]


def with_gaps(model, steps=5):
    readings = measurements(model, steps=steps).detach()
    readings[0, 1], readings[1, 2, 0] = torch.nan, torch.nan
    return readings


@each(KALMAN)
@pytest.mark.parametrize("size", some([1, 2, 5, 13, 21], [2, 21]))
def test_filtering_and_smoothing_equal_the_joint_gaussian(name, size):
    for kind in SOUND:
        roots, readings = hard_systems.draw(kind, size, torch.float64)
        exact = precise.moments(roots, readings)
        chosen = build(name, hard_systems.as_model(roots, torch.float64), form="covariance")
        for out, expected in zip(
            (chosen(readings[None]), chosen.smooth(readings[None])), exact, strict=True
        ):
            found = out.mean[0], out.cov[0], out.log_likelihood
            assert hard_systems.error(kind, found, expected) < 1e-10, kind


@pytest.mark.parametrize("size", [3, 13])
def test_gradients_equal_those_of_the_joint_gaussian(size):
    for kind in SOUND:
        roots, readings = hard_systems.draw(kind, size, torch.float64)
        direction = hard_systems.direction(kind, roots)
        model = hard_systems.Moving(roots, direction, torch.float64)
        total = build("EKF", model, form="covariance")(readings[None]).log_likelihood
        exact = precise.derivatives(roots, direction, readings).filtered.log_likelihood
        assert_equal(torch.autograd.grad(total, model.t)[0], exact)


@pytest.mark.parametrize(
    ("name", "options"),
    [("EKF", {"iterations": 3}), ("EKF", {"outliers": mbf.Huber(0.5)}), ("UKF", {})],
)
def test_the_forms_agree_on_a_nonlinear_model(name, options):
    model = Coupled().learn("initial_cov", "process_cov", "observation_cov")
    readings, keep = with_gaps(model), ["cov", "nis", "predicted"]
    filters = both_forms(name, model, **options)
    found, expected = (chosen(readings, keep=keep) for chosen in filters)
    assert_same_result(found, expected)
    assert_equal(found.predicted_cov, expected.predicted_cov)
    assert_equal(found.nis.nan_to_num(), expected.nis.nan_to_num())
    slopes = (
        torch.autograd.grad(out.cov.sum(), [p for p in model.parameters() if p.requires_grad])
        for out in (found, expected)
    )
    for pair in zip(*slopes, strict=True):
        assert_equal(*pair)
    assert_equal(*[chosen.forecast(readings, 2).cov for chosen in filters])


@each(KALMAN)
def test_a_stream_equals_a_sequence(name):
    chosen = build(name, Coupled(), form="covariance")
    readings, state = with_gaps(chosen.model), chosen.init(2)
    for reading in readings.unbind(1):
        state, estimate = chosen.step(state, reading)
    assert_equal(estimate.cov, chosen(readings).cov[:, -1])


@pytest.mark.parametrize("kind", ["arma", "no process noise"])
def test_a_covariance_that_is_rightly_singular_is_not_marked(kind):
    model = hard_systems.as_model(hard_systems.draw(kind, 6, torch.float64)[0], torch.float64)
    with no_warning():
        assert_same_result(*[f(measurements(model, steps=60)) for f in both_forms("EKF", model)])


@each(KALMAN)
@pytest.mark.parametrize("method", ["forward", "smooth"])
@pytest.mark.filterwarnings("ignore:.*cannot narrow")
def test_a_run_that_rounding_spoils_is_marked_and_the_other_form_is_named(name, method):
    model = mbf.models.LinearGaussian(observation_cov=[[1e-2]])
    priors = torch.tensor([1.0, 1e8])[:, None, None] * torch.eye(2)
    call = getattr(build(name, model, form="covariance"), method)
    with pytest.warns(mbf.FilterWarning, match='run 1 at step 0.*form="square_root"'):
        out = call(torch.ones(2, 3, 1), initial_cov=priors)
    assert out.failed.tolist() == [False, True]
    assert out.mean[0].isfinite().all()


@pytest.mark.filterwarnings("ignore::torchmbf.FilterWarning")
def test_no_covariance_that_is_reported_is_indefinite():
    """No one reading is lost in rounding here, but together they leave too little of the prior."""
    views, eye = randn(1, 4).float(), torch.eye(4)
    moves = (eye + 0.03 * randn(4, 4, seed=1)).float()
    model = mbf.models.LinearGaussian(moves, views, 0 * eye, [[1e-5]], None, eye)
    roots = randn(200, 4, 4, seed=2).float() / 2
    out = build("EKF", model, form="covariance")(
        torch.zeros(200, 300, 1), initial_cov=roots @ roots.mT
    )
    assert out.failed.any()
    cov = out.cov[out.cov.isfinite().all((-2, -1))].double()
    std = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    assert torch.linalg.eigvalsh(cov / std[..., None] / std[:, None]).min() > -0.01


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("EKF", 3),
        *[pytest.param(*x, marks=pytest.mark.exhaustive) for x in (("UKF", 3), ("EKF", 14))],
    ],
)
def test_a_kernel_gives_torchs_results_and_gradients(name, size, monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    roots, readings = hard_systems.draw("low rank", size, torch.float64)
    model = hard_systems.as_model(roots, torch.float64).learn("transition_matrix")
    chosen, results = build(name, model, form="covariance"), []
    for _ in range(2):
        out = chosen(readings.expand(2, -1, -1))
        learned = [p for p in model.parameters() if p.requires_grad]
        results.append([out.cov, *torch.autograd.grad(out.log_likelihood.sum(), learned)])
        chosen.compile()
    assert chosen.last_engine == "fused"
    for pair in zip(*results, strict=True):
        assert_equal(*pair)


@pytest.mark.in_torch
def test_the_gradient_of_a_learned_prior_stays_in_the_kernel(monkeypatch):
    monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    model = Coupled().learn("initial_cov")
    chosen, readings = mbf.EKF(model, form="covariance"), with_gaps(model)
    learned = [p for p in model.parameters() if p.requires_grad]
    expected = torch.autograd.grad(chosen(readings).cov.sum(), learned)
    with no_warning():
        found = torch.autograd.grad(chosen.compile()(readings).cov.sum(), learned)
    torch.testing.assert_close(found, expected)


@pytest.mark.exhaustive
def test_it_is_exported_and_goes_through_torch_compile(tmp_path):
    chosen = build("EKF", Coupled(), form="covariance")
    readings = with_gaps(chosen.model)[:1]
    expected = chosen(readings).mean
    chosen.export(tmp_path)
    text = exported.lines(readings, torch.full((1, 5), chosen.model.dt, dtype=torch.float64))
    assert_equal(exported.printed(exported.build(tmp_path), text), expected[0])
    chosen.compile(backend="eager")
    assert_equal(chosen(readings).mean, expected)


def test_an_unknown_form_and_a_mode_in_covariance_form_are_refused():
    with pytest.raises(ValueError, match="'square_root' or 'covariance'; got 'information'"):
        mbf.EKF(Coupled(), form="information")
    with pytest.raises(TypeError, match='form="square_root"'):
        mbf.IMM(both_forms("EKF", Coupled()), [[0.9, 0.1], [0.1, 0.9]])
