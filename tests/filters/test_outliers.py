"""Gates, Huber's weights and Student's, in every filter."""

import math

import pytest
import torch
from scipy import stats

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, doubles, no_warning, randn, seeded
from tests.support.filters import ALL, KALMAN, build, each
from tests.support.models import as_model, custom, measurements, random_system

SYSTEM = random_system(2, 3)
WEIGHTS = {
    mbf.Gate(3.0): lambda z: (z <= 3).double(),
    mbf.Huber(1.345): lambda z: (1.345 / z).clamp(max=1),
    mbf.StudentT(4.0): lambda z: 5 / (4 + z**2),
}
each_rule = pytest.mark.parametrize("rule", WEIGHTS, ids=lambda rule: type(rule).__name__)


def spoiled():
    y = measurements(as_model(SYSTEM))
    y[0, 1, 2], y[1, 2, 0], y[1, 2, 1] = 40, -25, torch.nan
    return y


def level(outputs=1, prior=1.0, process=0.0):
    def observe(x, step):
        return x.expand(*x.shape[:-1], outputs)

    return custom(lambda x, step: x, observe, [0], [prior], [process], [1] * outputs)


@each(KALMAN)
@each_rule
def test_it_is_the_exact_smoother_with_each_readings_noise_divided_by_its_weight(name, rule):
    y = spoiled()
    out = build(name, as_model(SYSTEM), outliers=rule).smooth(y, keep=["cov", "innovation"])
    distance = out.innovation.abs() / out.innovation_cov.diagonal(dim1=2, dim2=3).sqrt()
    weights = WEIGHTS[rule](distance).masked_fill(y.isnan(), torch.nan)
    torch.testing.assert_close(out.observation_weights, weights, equal_nan=True)
    assert weights[0, 1, 2] < 0.1
    for run in range(2):
        used = weights[run] > 0
        scale = weights[run].masked_fill(~used, 1).rsqrt()
        system = SYSTEM._replace(R=SYSTEM.R * scale[:, :, None] * scale[:, None])
        right = exact.smoothed(system, y[run].masked_fill(~used, torch.nan)[None])
        assert_equal(out.mean[run], right.mean[0])
        assert_equal(out.cov[run], right.cov[0])


@each(ALL)
def test_a_gated_reading_is_a_missing_one(name):
    model, y = as_model(SYSTEM, linear=[0]), spoiled()[:, :3]
    out = build(name, model, outliers=mbf.Gate(8))(y, generator=seeded())
    assert (out.observation_weights == 0).nonzero().tolist() == [[0, 1, 2], [1, 2, 0]]
    plain = build(name, model)(y.masked_fill(y.abs() > 20, torch.nan), generator=seeded())
    assert_equal(out.mean, plain.mean)


@each(ALL[2:])
def test_particle_filters_take_a_weight_as_more_noise(name):
    y = spoiled()[:1, 1:2]
    model = as_model(SYSTEM, linear=[0])
    out = build(name, model, outliers=mbf.StudentT())(y, generator=seeded())
    scale = out.observation_weights[0, 0].rsqrt()
    assert scale[2] > 5
    noisier = as_model(SYSTEM._replace(R=SYSTEM.R * scale * scale[:, None]), linear=[0])
    assert_equal(out.mean, build(name, noisier)(y, generator=seeded()).mean)


@each_rule
def test_the_likelihood_of_correlated_readings_integrates_to_one(rule):
    count = 300
    angles = (torch.arange(count, dtype=torch.float64) + 0.5) * math.pi / count - math.pi / 2
    y, widths = 4 * angles.tan(), 4 * math.pi / count / angles.cos() ** 2
    pairs = torch.cartesian_prod(y, y)[:, None]
    density = mbf.EKF(level(2), outliers=rule)(pairs, keep=()).log_likelihood.exp()
    assert abs(density @ torch.outer(widths, widths).flatten() - 1) < 1e-3


def test_the_likelihood_is_students_and_is_gaussian_inside_a_wide_gate():
    out = mbf.EKF(level(prior=3), outliers=mbf.StudentT(2.5))(doubles([[[7]]]))
    assert_equal(out.log_likelihood, stats.t.logpdf(7, 2.5, scale=2))
    y = spoiled()
    out = mbf.EKF(as_model(SYSTEM), outliers=mbf.Gate(1e3))(y)
    assert_equal(out.log_likelihood, exact.smoothed(SYSTEM, y).log_likelihood)


@each_rule
def test_rejecting_everything_does_not_win(rule):
    y = randn(1000, 1, 3)

    def score(std):
        # Readings and a model that are both scaled differ only by the Jacobian.
        out = mbf.EKF(level(3, prior=0), outliers=rule)(y / std)
        return out.log_likelihood.mean() - 3 * math.log(std)

    scores = [score(std) for std in (1e-9, 1e-3, 0.3, 1, 3)]
    assert scores[0] < scores[1] < scores[2] < scores[3] > scores[4]


@each_rule
def test_gradients_match_finite_differences(rule):
    ekf, y = mbf.EKF(as_model(SYSTEM), outliers=rule), spoiled()[:, 1:3]

    def run(root):
        out = ekf(y, initial_cov=root @ root.mT)
        return out.mean, out.log_likelihood

    assert torch.autograd.gradcheck(run, randn(2, 2, 2).requires_grad_(), fast_mode=True)


def test_a_gate_opens_to_a_filter_that_has_drifted():
    y, model = torch.full((1, 14, 1), 50.0), level(process=1.0)
    out = mbf.EKF(model, outliers=mbf.Gate(patience=4))(y)
    assert out.observation_weights.flatten().tolist() == [0] * 4 + [1] * 10
    assert abs(out.mean[0, -1] - 50) < 0.1
    assert not mbf.EKF(model, outliers=mbf.Gate(patience=math.inf))(y).mean.any()


@pytest.mark.parametrize("jump", [8, 100, 1e5])
@each_rule
def test_every_rule_follows_a_lasting_jump(rule, jump):
    y = randn(4, 200, 1)
    y[:, 50:] += jump
    out = mbf.EKF(level(process=0.01), outliers=rule)(y)
    assert ((out.mean[:, -1] - jump).abs() < 4 * out.cov[:, -1, 0].sqrt()).all()


@pytest.mark.parametrize("kind", [mbf.Huber, mbf.StudentT])
def test_a_continuous_rule_gives_way_after_its_patience_and_not_to_a_covered_sensor(kind):
    y, model = torch.full((1, 6, 1), 500.0), level(process=0.01)
    weights = mbf.EKF(model, outliers=kind(patience=4))(y).observation_weights.flatten()
    assert (weights[:4] < 0.01).all()
    assert_equal(weights[4:], [1, 1])
    assert (mbf.EKF(model, outliers=kind(patience=math.inf))(y).observation_weights < 0.01).all()
    broken = doubles([0, 0, 500]).expand(1, 30, 3)
    out = mbf.EKF(level(3, process=0.01), outliers=kind(patience=2))(broken)
    assert (out.observation_weights[..., 2] < 0.01).all()


@pytest.mark.parametrize("kind", [mbf.Huber, mbf.StudentT])
def test_giving_way_is_continuous_and_differentiable(kind):
    ekf = mbf.EKF(level(2, process=0.01), outliers=kind(patience=2))

    def last(readings):
        return ekf(readings[:, None].expand(-1, 5, -1)).mean[:, -1, 0]

    def largest_change(count):
        shifts = torch.linspace(2, 12, count, dtype=torch.float64)
        return last(torch.stack([shifts, 0.7 * shifts], -1)).diff().abs().max()

    assert largest_change(4001) < 0.3 * largest_change(1001)
    assert torch.autograd.gradcheck(last, doubles([[7.5, 5.9], [9, 6.5]]).requires_grad_())


@each(["EKF", "UKF", "BootstrapPF", "RBPF", "SDBF"])
def test_a_gate_opens_only_to_a_reading_that_the_others_do_not_cover_and_closes_again(name):
    def observe(x, step):
        return torch.cat([x[..., :1].expand(*x.shape[:-1], 4), x[..., 1:]], -1)

    given = ([0, 0], [0.01, 0.01], [0.01, 0.01], [1] * 5)
    model = custom(lambda x, step: x, observe, *given, linear=[0])
    y = torch.zeros(1, 7, 5)
    y[0, :, 0], y[0, :, 4] = 9, torch.tensor([6, 6, 6, 6, 6, 0, 9])
    out = build(name, model, 200, outliers=mbf.Gate(patience=2.5))(y, generator=seeded())
    assert not out.observation_weights[0, :, 0].any()
    assert out.observation_weights[0, :, 4].tolist() == [0, 0, 0, 1, 1, 1, 0]


def test_a_gate_opens_to_a_majority():
    y = doubles([0, 9, 9]).expand(1, 3, 3)
    out = mbf.EKF(level(3), outliers=mbf.Gate(patience=2))(y)
    assert out.observation_weights[0, :, 1].tolist() == [0, 0, 1]


@each_rule
def test_a_fill_value_is_left_out_in_float32(rule):
    with no_warning():
        out = mbf.EKF(level(2).float(), outliers=rule)(torch.tensor([[[9.97e36, 0.0]]]))
    assert out.mean.item() == 0
    assert out.log_likelihood.isfinite()


@torch.no_grad()
def test_a_compiled_live_gate_equals_the_sequence():
    y = doubles([[0, 1, 30, 30, 30, 30, torch.nan]])[..., None]
    ekf = mbf.EKF(level(process=1.0), outliers=mbf.Gate(patience=2))
    whole, state = ekf(y), ekf.compile().init(1)
    with no_warning():
        for k in range(7):
            state, estimate = ekf.update(state, y[:, k])
            state = ekf.predict(state)
            assert_equal(estimate.mean, whole.mean[:, k])
            assert_equal(estimate.log_likelihood, whole.step_log_likelihood[:, k])


@torch.no_grad()
def test_a_gate_stays_on_the_device():
    ekf = mbf.EKF(level(2), outliers=mbf.Gate()).to("meta")
    assert ekf(torch.empty(2, 1, 2, device="meta")).observation_weights.is_meta


def test_what_is_no_rule_or_has_no_gaussian_noise_is_refused():
    with pytest.raises(TypeError, match="outliers must be a Gate, Huber or StudentT"):
        mbf.EKF(level(), outliers=3.0)
    with pytest.raises(ValueError, match="has a likelihood of its own"):
        mbf.BootstrapPF(mbf.models.StochasticVolatility(), outliers=mbf.Gate())
    for kind in (mbf.Gate, mbf.Huber, mbf.StudentT):
        with pytest.raises(ValueError, match="must be a positive number; got nan"):
            kind(math.nan)
