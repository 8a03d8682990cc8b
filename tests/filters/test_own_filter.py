"""The manual's filters, which use the public interface alone, get all that a built-in one does."""

import re
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_same_result, no_warning, seeded
from tests.support.filters import prepare, run
from tests.support.models import Coupled, as_model, measurements, random_system

PAGE = (Path(__file__).parents[2] / "docs" / "own-filter.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def manual():
    names = {}
    exec(EXAMPLES[0] + EXAMPLES[2], names)
    return names


def with_gaps(model, runs=3, steps=6):
    y = measurements(model, runs, steps)
    y[0, 2], y[1, 3, 0] = torch.nan, torch.nan
    return y


def test_without_fading_it_is_the_kalman_filter(manual):
    system = random_system()
    y = with_gaps(as_model(system))
    out = prepare(manual["FadingEKF"](as_model(system), 1.0))(y)
    assert_same_result(out, exact.filtered(system, y))


def test_fading_inflates_the_covariance_before_each_move(manual):
    system = random_system()
    y = torch.full((1, 2, 2), torch.nan, dtype=torch.float64)
    out = prepare(manual["FadingEKF"](as_model(system), 1.5))(y)
    assert_equal(out.cov[0, 1], 1.5**2 * system.F @ system.cov @ system.F.T + system.Q)


def test_without_roughening_it_is_the_bootstrap_filter(manual):
    model = Coupled()
    y, chosen = with_gaps(model), prepare(manual["RoughenedPF"](model, 0.0))
    out, known = chosen(y, generator=seeded()), run("BootstrapPF", model, y, particles=500)
    assert_equal(out.mean[:, 0], known.mean[:, 0])
    # From then on the draws differ.
    assert ((out.mean - known.mean).abs() < known.cov.diagonal(dim1=-2, dim2=-1).sqrt()).all()


@pytest.mark.parametrize("name", ["FadingEKF", "RoughenedPF"])
def test_streaming_equals_the_whole_sequence(manual, name):
    chosen = prepare(manual[name](Coupled()))
    y, source = with_gaps(chosen.model), seeded()
    state = chosen.init(len(y), generator=source)
    for observation in y.unbind(1):
        state, estimate = chosen.step(state, observation, generator=source)
    assert_equal(estimate.mean, chosen(y, generator=seeded()).mean[:, -1])


def test_gradients_equal_differences_with_unequal_lengths(manual):
    chosen = prepare(manual["FadingEKF"](Coupled()))
    y, gain = with_gaps(chosen.model), chosen.model.gain

    def total(shift):
        gain.data.fill_(0.7 + shift)
        return chosen(y, lengths=[6, 4, 2]).log_likelihood.sum()

    (gradient,) = torch.autograd.grad(total(0.0), gain)
    assert_equal(gradient, (total(1e-6) - total(-1e-6)) / 2e-6, 1e-6)


def test_only_what_keep_names_is_kept(manual):
    chosen = prepare(manual["FadingEKF"](Coupled()))
    out = chosen(measurements(chosen.model), keep=["nis"])
    assert out.cov is None
    assert out.nis.shape == (2, 4)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda belief, report: belief, "the next prediction and a dict"),
        (lambda belief, report: (belief, {"mean": report["mean"]}), "must report 'log_likelihood'"),
        (lambda belief, report: (belief, report | {"mean": belief.mean}), r"shape \[2, 4\]"),
        (lambda belief, report: (belief, report | {"failed": belief.mean}), "is derived"),
        (lambda belief, report: (belief, report | {"gain": torch.ones(3)}), "for the 2 runs"),
        (lambda belief, report: (belief, report | {"ess": 1.0}), "must report tensors"),
    ],
)
def test_wrong_results_are_refused_by_name(manual, spoil, cause):
    class Spoilt(manual["FadingEKF"]):
        def recurse(self, predicted, context):
            return spoil(*super().recurse(predicted, context))

    with pytest.raises((TypeError, ValueError), match=f"Spoilt.recurse .*{cause}"):
        prepare(Spoilt(Coupled()))(measurements(Coupled()))


def test_a_missing_method_is_named():
    with pytest.raises(NotImplementedError, match="Filter must define start"):
        mbf.Filter(Coupled())(measurements(Coupled()))


@pytest.mark.parametrize("method", ["measure", "advance"])
def test_a_missing_half_is_named(manual, method):
    half = type("Half", (manual["FadingEKF"],), {method: getattr(mbf.Filter, method)})
    with pytest.raises(NotImplementedError, match=f"Half must define {method}"):
        half(Coupled())(measurements(Coupled()))


def test_an_advance_that_returns_results_too_is_named(manual):
    class Chatty(manual["FadingEKF"]):
        def advance(self, filtered, context):
            return super().advance(filtered, context), {}

    with pytest.raises(TypeError, match=r"Chatty\.advance must return only the prediction"):
        Chatty(Coupled())(measurements(Coupled()))


@pytest.mark.parametrize("fused", [False, True])
def test_results_of_its_own_come_back_from_sequences_and_steps(manual, fused):
    class Counting(manual["FadingEKF"]):
        def measure(self, predicted, context):
            filtered, report = super().measure(predicted, context)
            return filtered, report | {"rising": (report["correction"] > 0).sum(-1)}

    chosen, y = Counting(Coupled().freeze()), with_gaps(Coupled())
    with no_warning():
        out = (chosen.compile() if fused else chosen)(y, keep=["predicted"])
    assert_equal(out.extras["correction"], out.mean - out.predicted_mean)
    assert torch.equal(out.extras["rising"], (out.extras["correction"] > 0).sum(-1))
    state = chosen.init(len(y))
    for k in range(y.shape[1]):
        state, estimate = chosen.step(state, y[:, k], keep=["predicted"])
        assert_equal(estimate.extras["correction"], out.extras["correction"][:, k])
        assert estimate.extras["rising"].dtype == torch.int64


def test_a_belief_of_its_own_is_forecast_through_its_moments():
    class Wrapped(mbf.Filter):
        def start(self, prior, draws):
            return (prior,)

        def measure(self, predicted, context):
            return ekf.measure(predicted[0], context)

        def advance(self, filtered, context):
            return (ekf.advance(filtered, context),)

    ekf, y = mbf.EKF(Coupled()), measurements(Coupled())
    with pytest.raises(TypeError, match="define state_moments"):
        Wrapped(ekf.model).forecast(y, 2)
    Wrapped.state_moments = lambda self, predicted, context: predicted[0]
    assert_equal(
        Wrapped(ekf.model).forecast(y, 2).observation_cov, ekf.forecast(y, 2).observation_cov
    )


def test_an_imm_takes_each_half_of_a_mode_once(manual):
    calls = []

    class Counted(manual["FadingEKF"]):
        def measure(self, predicted, context):
            calls.append("measure")
            return super().measure(predicted, context)

        def advance(self, filtered, context):
            calls.append("advance")
            return super().advance(filtered, context)

    mbf.IMM([Counted(Coupled())], [[1.0]])(measurements(Coupled())[:, :1])
    assert calls[-2:] == ["measure", "advance"]
    assert calls.count("measure") == calls.count("advance")
