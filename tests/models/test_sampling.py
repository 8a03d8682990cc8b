"""Drawing from a likelihood leaves the global generator to other threads."""

import pytest
import torch
from torch import distributions as laws

from torchmbf.models.sampling import sample_seeded

X = torch.tensor([0.3, 0.5, 0.2])
ONE = (laws.Bernoulli, laws.Categorical, laws.Chi2, laws.Dirichlet, laws.Exponential)
TWO = (laws.Beta, laws.Cauchy, laws.Gamma, laws.Gumbel, laws.Laplace, laws.LogNormal, laws.Normal)
LAWS = [
    *(kind(X) for kind in (*ONE, laws.Geometric, laws.HalfNormal, laws.Poisson, laws.StudentT)),
    *(kind(X, X) for kind in (*TWO, laws.NegativeBinomial, laws.VonMises, laws.Weibull)),
    laws.Binomial(20, X),
    laws.Multinomial(20, X),
    laws.MultivariateNormal(X, X.diag()),
    laws.MixtureSameFamily(laws.Categorical(X), laws.Normal(X, X)),
    laws.Uniform(0, X),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_it_is_the_draw_of_that_seed_and_the_global_generator_is_untouched(law):
    torch.manual_seed(5)
    expected, before = law.sample(), torch.get_rng_state()
    assert torch.equal(sample_seeded(law, X.device, 5), expected)
    assert torch.equal(torch.get_rng_state(), before)
