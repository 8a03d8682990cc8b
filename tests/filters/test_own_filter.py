"""The manual's filters, which use the public interface alone, get all that a built-in one does."""

import re
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.support import exact
from tests.support.checks import assert_equal, assert_same_result, seeded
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
