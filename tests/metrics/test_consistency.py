import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchmbf as mbf
from torchmbf import metrics


def nees_of(error, cov, dtype=torch.float64):
    error, cov = torch.as_tensor(error).to(dtype), torch.as_tensor(cov).to(dtype)
    eye, zero = torch.eye(len(error)), torch.zeros(1, 1)
    result = mbf.Result(
        mean=torch.zeros_like(error)[None, None],
        cov=cov[None, None],
        failed=torch.tensor([False]),
        log_likelihood=zero[0],
        step_log_likelihood=zero,
    )
    value, dof = metrics.nees(mbf.Model(eye[0], eye, eye, eye), result, error[None, None])
    return float(value), int(dof)


@pytest.mark.parametrize("size", [3, 20])
def test_nees_uses_the_marginal_of_the_known_entries_in_any_units(size):
    random = np.random.default_rng(size)
    root, error = random.normal(size=(size, 2 * size)), random.normal(size=size)
    cov = root @ root.T
    expected = error[1:] @ np.linalg.solve(cov[1:, 1:], error[1:])
    error[0], units = math.nan, np.logspace(-6, 6, size)
    value, dof = nees_of(error * units, cov * np.outer(units, units))
    assert (value, dof) == (pytest.approx(expected), size - 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [3, 20])
def test_a_singular_covariance_counts_its_rank_or_is_infinitely_wrong(size, dtype):
    random = np.random.default_rng(1)
    root = random.normal(size=(size, 2))
    root[:2] = [[1.0, 0.2], [-0.3, 1.0]]
    error = root @ [1.0, -2.0]
    assert nees_of(error, root @ root.T, dtype) == (pytest.approx(5, rel=1e-3), 2)
    error[-1] += 1
    assert nees_of(error, root @ root.T, dtype)[0] == math.inf
    assert nees_of(error, np.zeros((size, size)), dtype)[0] == math.inf


@pytest.fixture(scope="module")
def kalman():
    model = mbf.models.LinearGaussian(observation_matrix=[[1.0, 0.0], [1.0, 1.0]])
    data = model.simulate(2000, 12, generator=torch.Generator().manual_seed(0))
    data.observations[::3, 4:8, 0] = math.nan
    lengths = torch.tensor([12, 9]).repeat(1000)
    return (
        model,
        data,
        lengths,
        mbf.EKF(model)(data.observations, lengths=lengths, keep=["cov", "nis"]),
    )


def test_an_exact_filter_is_found_honest(kalman):
    model, data, lengths, result = kalman
    nees = metrics.nees(model, result, data.states, lengths=lengths)
    nis = metrics.nis(result, data.observations, lengths=lengths)
    assert nees.dof.sum() == 2 * lengths.sum()
    assert nis.dof.sum() == 2 * lengths.sum() - 667 * 4
    for statistic in (nees, nis):
        low, high = metrics.chi_squared_band(statistic.dof.sum(0), 0.999)
        curve = statistic.mean(per_step=True)
        assert ((low < curve) & (curve < high)).all()
    for level in (0.5, 0.95):
        share = metrics.coverage(model, result, data.states, lengths=lengths, level=level)
        assert share == pytest.approx(level, abs=0.01)


def test_an_overconfident_filter_is_found_out(kalman):
    model, data, lengths, result = kalman
    arguments = (model, replace(result, cov=result.cov / 4), data.states)
    assert metrics.nees(*arguments, lengths=lengths).mean() == pytest.approx(4, rel=0.03)
    expected = 2 * stats.norm.cdf(1.96 / 2) - 1
    assert metrics.coverage(*arguments, lengths=lengths) == pytest.approx(expected, abs=0.01)


def test_a_failed_run_counts_nowhere(kalman):
    model, data, _, result = kalman
    first = torch.arange(2000) == 0
    broken = replace(
        result,
        failed=first,
        cov=result.cov.masked_fill(first[:, None, None, None], math.nan),
        nis=result.nis.masked_fill(first[:, None], math.nan),
    )
    for statistic in (
        metrics.nees(model, broken, data.states),
        metrics.nis(broken, data.observations),
    ):
        assert statistic.value.isfinite().all()
        assert statistic.dof[0].sum() == 0


def test_what_was_not_kept_is_named(kalman):
    model, data, _, result = kalman
    with pytest.raises(ValueError, match='"cov" in keep'):
        metrics.nees(model, replace(result, cov=None), data.states)
    with pytest.raises(ValueError, match='"nis" in keep'):
        metrics.nis(replace(result, nis=None), data.observations)


def test_the_band_equals_the_printed_table():
    low, high = metrics.chi_squared_band(10)
    assert (10 * float(low), 10 * float(high)) == pytest.approx((3.247, 20.483), abs=1e-3)


def test_the_binomial_interval_leaves_its_share_in_each_tail():
    low, high = metrics.binomial_interval(37, 200, 0.9)
    assert stats.binom.sf(36, 200, low) == pytest.approx(0.05)
    assert stats.binom.cdf(37, 200, high) == pytest.approx(0.05)
    assert metrics.binomial_interval(0, 20) == pytest.approx((0, 1 - 0.025 ** (1 / 20)))
    assert metrics.binomial_interval(20, 20) == pytest.approx((0.025 ** (1 / 20), 1))
    with pytest.raises(ValueError, match="level"):
        metrics.binomial_interval(1, 2, 95)
