"""Facts that hold for any dimensions, type, mask and conditioning."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import exact
from tests.support.checks import (
    assert_covariance,
    assert_equal,
    assert_finite_gradients,
    assert_same_result,
    assert_sound,
    randn,
    seeded,
)
from tests.support.filters import KALMAN, PARTICLE, each, run, smooth
from tests.support.models import as_model, measurements, random_cov, random_system

sizes = st.sampled_from([1, 2, 3, 4, 6, 13])
types = st.sampled_from([torch.float32, torch.float64])


@st.composite
def problems(draw, least_size=1):
    """A linear system with covariances of any rank, and measurements with gaps."""
    size, outputs = max(draw(sizes), least_size), draw(sizes)
    seed = draw(st.integers(0, 10**6))
    cov, process = (random_cov(size, seed + n, draw(st.integers(1, size + 2))) for n in (7, 8))
    system = random_system(size, outputs, seed)
    system = system._replace(cov=cov, Q=process * 10.0 ** draw(st.integers(-4, 1)))
    y = measurements(as_model(system), runs=draw(st.integers(1, 3)), steps=draw(st.integers(1, 3)))
    gaps = torch.rand(y.shape, generator=seeded(seed)) < draw(st.sampled_from([0.0, 0.3, 0.8]))
    return system, y.masked_fill(gaps, torch.nan)


@each(KALMAN)
@given(problems(), types, st.integers(0, 6))
def test_kalman_filters_are_exact_in_any_units(name, problem, dtype, decades):
    system, y = problem
    units = 10 ** (decades * randn(len(system.mean)).tanh())
    square = units * units[:, None]
    model = as_model(
        system._replace(
            mean=system.mean * units,
            cov=system.cov * square,
            F=system.F * units[:, None] / units,
            Q=system.Q * square,
            H=system.H / units,
        )
    ).to(dtype)
    for call, oracle in ((run, exact.filtered), (smooth, exact.smoothed)):
        out = call(name, model, y)
        assert_covariance(out.cov)
        back = exact.Posterior(out.mean / units, out.cov / square, out.log_likelihood)
        assert_same_result(back, oracle(system, y), 1e-6 if dtype == torch.float64 else 5e-3)


@each(PARTICLE)
@settings(max_examples=12)
@given(problems(least_size=2), types, st.randoms(use_true_random=False))
def test_particle_filters_give_valid_beliefs_and_gradients(name, problem, dtype, random):
    system, y = problem
    size = len(system.mean)
    linear = random.sample(range(size), random.randint(1, size - 1))
    model = as_model(system, linear=linear).to(dtype).requires_grad_()
    out = run(name, model, y, keep=["cov", "particles"])
    assert_sound(out)
    assert_covariance(out.cov)
    assert_equal(out.weights.sum(-1), 1.0, 1e-5)
    assert ((out.ess > 0.999) & (out.ess < 24.001)).all()
    assert_finite_gradients(out.log_likelihood.sum() + out.mean.sum(), model)
