"""Each kind of draw has its law."""

import pytest
import torch
from scipy import stats

from tests.support.checks import assert_equal, assert_mean, doubles
from torchmbf.messages import variates
from torchmbf.messages.draws import Draws
from torchmbf.models import Noise

# Both sides of the mean of 12, at which the method changes, and of a probability of 1/2.
BINOMIALS = [(1, 0.3), (5, 0.99), (23, 0.5), (24, 0.5), (40, 0.69), (119, 0.1), (121, 0.1)]
BINOMIALS += [(763, 0.003), (10**6, 0.2)]
RATES = [1e-3, 1.0, 11.99, 12.0, 50.0, 1e5]


def noise(points=10_000, dtype=torch.float64, runs=2):
    return Noise(torch.zeros(runs, points, 1, dtype=dtype), Draws(torch.arange(runs) << 40, dtype))


class Quantiles:
    """Draws that stand at given values of their distribution functions."""

    def __init__(self, levels):
        self.levels = doubles(levels).view(1, -1, 1)

    def uniform(self, count, size):
        return self.levels

    def normal(self, count, size):
        return torch.special.ndtri(self.levels)


@pytest.mark.parametrize(
    "law",
    [stats.binom(*x) for x in BINOMIALS if x[1] <= 0.5] + [stats.poisson(x) for x in RATES],
    ids=lambda law: str(law.args),
)
def test_the_distribution_function_of_a_count_is_right_to_five_in_a_million(law):
    counts = torch.linspace(*law.ppf([1e-5, 1 - 1e-5]), 200).round().unique().double()
    for side in (-1, 1):
        levels = doubles(law.cdf(counts)) + side * 5e-6
        inside = (levels > 0) & (levels < 1)
        values = [torch.full((1, int(inside.sum()), 1), x, dtype=torch.float64) for x in law.args]
        draw = variates.binomial if len(values) == 2 else variates.poisson
        found = draw(*values, Quantiles(levels[inside])).flatten()
        assert torch.equal(found > counts[inside], torch.full_like(found, side) > 0)


@pytest.mark.parametrize("shape", [1e-9, 1.0, 50.0])
def test_so_is_that_of_the_gamma_number_from_which_the_others_are_made(shape):
    levels = torch.linspace(1e-6, 1 - 1e-6, 999, dtype=torch.float64)
    found = variates.gamma(doubles(shape), torch.special.ndtri(levels), [doubles(0.0)])
    assert_equal(stats.gamma(shape + variates.GAMMA_BOOST).cdf(found), levels, 5e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_pass_a_kolmogorov_smirnov_test_and_are_uncorrelated(dtype):
    source = noise(dtype=dtype)
    cases = [(source.normal(), stats.norm()), (source.uniform(2)[..., 1], stats.uniform())]
    cases += [(source.binomial(*x), stats.binom(*x)) for x in BINOMIALS]
    cases += [(source.poisson(x), stats.poisson(x)) for x in RATES]
    cases += [(source.gamma(x), stats.gamma(x)) for x in (0.2, 1.0, 7.5, 1e3)]
    levels = []
    for values, law in cases:
        assert values.dtype == dtype
        values = values.flatten().double().numpy()
        below = law.cdf(values - 1) if hasattr(law.dist, "pmf") else law.cdf(values)
        spread = stats.uniform.rvs(size=len(values), random_state=len(levels))
        levels.append(below + spread * (law.cdf(values) - below))
        assert stats.kstest(levels[-1], "uniform").pvalue > 1e-4 / len(cases), law.args
    correlations = torch.stack(list(map(doubles, levels))).corrcoef().tril(-1)
    assert correlations.abs().max() < 5 / len(levels[0]) ** 0.5


def test_the_ends_of_the_ranges_are_exact_and_beyond_them_is_nan():
    source, nan = noise(50), torch.nan
    cases = [
        (source.binomial(doubles([0, 7, 7, 6.6]), doubles([0.5, 0, 1, 1])), [0, 0, 7, 7]),
        (source.binomial(doubles([-1, 3, 3, nan]), doubles([0.5, -0.1, 1.1, 0.5])), [nan] * 4),
        (source.poisson(doubles([0, -1, nan, torch.inf])), [0, nan, nan, nan]),
        (source.gamma(doubles([0, -1, nan])), [0, nan, nan]),
    ]
    for found, expected in cases:
        torch.testing.assert_close(found, doubles(expected).expand_as(found), equal_nan=True)


def test_the_largest_uniform_number_gives_no_wild_count_in_float32():
    class Largest(Draws):
        def uniform(self, count, size):
            return torch.full((1, count, size), 1 - 2.0**-24)

    rates = torch.logspace(-6, 1, 500).view(1, -1, 1)
    found = variates.poisson(rates, Largest(torch.zeros(1, dtype=torch.int64), torch.float32))
    assert (found <= doubles(stats.poisson(rates).isf(1e-12)) + 3).all()


def test_a_draw_has_the_shape_of_its_parameters():
    source = noise(3)
    for given, shape in [((), (1,)), ((4,), (4,)), ((2, 1, 1), (1,)), ((2, 3), ())]:
        assert source.poisson(torch.ones(given)).shape == (2, 3, *shape)
    assert source.gamma(torch.ones(2, 3, 4, 5)).shape == (2, 3, 4, 5)
    with pytest.raises(ValueError, match=r"noise.binomial got \[7, 7\] and \[\]"):
        source.binomial(torch.ones(7, 7), 0.5)


@pytest.mark.parametrize("shape", [0.3, 4.0])
def test_the_gamma_draw_has_a_pathwise_gradient(shape):
    shapes = torch.full((1, 20_000, 1), shape, dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(noise(20_000, runs=1).gamma(shapes).log().sum(), shapes)
    assert_mean(slopes.flatten(), torch.special.polygamma(1, doubles(shape)))
