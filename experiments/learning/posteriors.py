"""Posteriors and likelihoods on three classic series, against known answers.

    python experiments/learning/posteriors.py nile DATA/nile.csv
    python experiments/learning/posteriors.py volatility DATA/pound_dollar.csv [--peer 2000]
    python experiments/learning/posteriors.py influenza DATA/school_flu.csv

The tables need the columns `volume`, `pdx` and `B`. The returns are those of the R package fanplot,
and the boys in bed those of the R package pomp.
"""

import argparse
import time

import numpy as np
import torch
from torch import distributions as laws

import torchmbf as mbf
from torchmbf.data import read_tables
from torchmbf.inference import sample_posterior

# The posterior means of Kim, Shephard and Chib (1998), and the priors that go with them.
PUBLISHED = {"phi": 0.978, "sigma": 0.158, "beta": 0.647}
VOLATILITY_PRIORS = {
    "phi": laws.TransformedDistribution(laws.Beta(20.0, 1.5), laws.AffineTransform(-1, 2)),
    "sigma": laws.TransformedDistribution(
        laws.InverseGamma(2.5, 0.025), laws.PowerTransform(torch.tensor(0.5))
    ),
    "beta": laws.LogNormal(0.0, 10**0.5 / 2),
}
AS_THE_PEER = mbf.Resampler(threshold=0.5)


class Influenza(mbf.Model):
    """Susceptible, infectious and in bed, among 763 boys. A step is a day, in 12 pieces."""

    def __init__(self, infection=3.409, illness=1.981, recovery=0.3325, reported=0.990):
        super().__init__([762.0, 1.0, 0.0], [0.0] * 3, observation_names=["B"], steps=15)
        self.register_constant("infection", infection)
        self.register_constant("illness", illness)
        self.register_constant("recovery", recovery)
        self.register_constant("reported", reported, "probability")

    def sample_transition(self, x, step, noise):
        return self.day(x, noise.binomial)

    def day(self, x, binomial):
        fixed = torch.stack([self.illness, self.recovery]).expand_as(x[..., 1:])
        for _ in range(12):
            rates = torch.cat([self.infection / 763 * x[..., 1:2], fixed], -1)
            leaving = binomial(x, -(-rates / 12).expm1())
            x = x - leaving + torch.nn.functional.pad(leaving[..., :2], (1, 0))
        return x

    def likelihood(self, x, step):
        return laws.Poisson(self.reported * x[..., 2:] + 1e-6)


def peer_chain(returns, particles, steps):
    """PMMH of the `particles` package, on the same model and priors, from the published means."""
    from particles import distributions, mcmc, state_space_models

    class Volatility(state_space_models.StochVol):
        def __init__(self, half, variance, mu):
            super().__init__(mu=mu, rho=2 * half - 1, sigma=variance**0.5)

    class Prior(distributions.StructDist):
        def logpdf(self, theta):  # NumPy no longer takes an array of one number for that number.
            return super().logpdf(theta).item()

    priors = {"half": distributions.Beta(20, 1.5), "variance": distributions.InvGamma(2.5, 0.025)}
    prior = Prior(priors | {"mu": distributions.Normal(0, 10**0.5)})
    start = prior.rvs(1)
    start["half"], start["variance"], start["mu"] = 0.989, 0.158**2, 2 * np.log(0.647)
    # Its default first proposal is far too wide, so it is told the posterior's variances.
    widths = {"half": 0.006, "variance": 0.011, "mu": 0.3}
    cov = np.diag([widths[name] ** 2 for name in start.dtype.names])
    options = {"theta0": start, "Nx": particles, "niter": steps, "rw_cov": cov}
    chain = mcmc.PMMH(ssm_cls=Volatility, prior=prior, data=returns, **options)
    chain.run()
    found = chain.chain.theta
    return {
        "phi": 2 * found["half"] - 1,
        "sigma": found["variance"] ** 0.5,
        "beta": np.exp(found["mu"] / 2),
    }


def column(path, name):
    options = {"observation_size": 1, "measurement_columns": [name]}
    return read_tables(path, **options).observations.double()


def show(chosen, observations, priors, samples, expected):
    start, generator = time.process_time(), torch.Generator().manual_seed(0)
    found = sample_posterior(
        chosen, observations, priors, samples, generator=generator, progress=False
    )
    seconds = time.process_time() - start
    for (name, row), right in zip(found.summary().items(), expected, strict=True):
        print(
            f"{found.sampler} {name}: {row['mean']:.4g} ± {row['std'] / row['ess'] ** 0.5:.2g}, "
            f"median {row['q50']:.4g}, expected {right:.4g}; R-hat {row['r_hat']:.3f}, "
            f"{row['ess']:.0f} effective samples, {row['ess'] / seconds:.3g} a CPU second"
        )


def nile(arguments):
    flow, one = column(arguments.table, "volume"), torch.ones(1, 1, dtype=torch.float64)
    model = mbf.models.LinearGaussian(one, one, 1e3 * one, 1e4 * one, [1e3], 1e5 * one)
    priors = {"observation_cov": laws.LogNormal(9.0, 2.0), "process_cov": laws.LogNormal(7.0, 2.0)}
    axes = (torch.linspace(*ends, 300).double() for ends in ((7, 12), (0, 12)))
    logs = torch.cartesian_prod(*axes)
    (noise, drift), mean, variance = logs.exp().T, 1e3, 1e5
    total = -(logs - torch.tensor([9, 7])).square().sum(1) / 8
    for value in flow.flatten():
        total = total + laws.Normal(mean, (variance + noise).sqrt()).log_prob(value)
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance + drift
    by_quadrature = total.softmax(0) @ logs.exp()
    show(mbf.EKF(model), flow, priors, arguments.samples // 8, by_quadrature)
    show(
        mbf.BootstrapPF(model, arguments.particles), flow, priors, arguments.samples, by_quadrature
    )


def volatility(arguments):
    returns = column(arguments.table, "pdx")
    returns = returns - returns.mean()
    model = mbf.models.StochasticVolatility(0.9, 0.3, 1.0)
    chosen = mbf.BootstrapPF(model, arguments.particles, resampler=AS_THE_PEER)
    if arguments.samples:
        show(chosen, returns, VOLATILITY_PRIORS, arguments.samples, PUBLISHED.values())
    if arguments.peer:
        import arviz

        np.random.seed(0)
        start = time.process_time()
        chain = peer_chain(returns.flatten().numpy(), arguments.particles, arguments.peer)
        seconds = time.process_time() - start
        for name, values in chain.items():
            size = arviz.ess(values[None])
            print(
                f"particles {name}: {values.mean():.4g}; {size:.0f} effective samples, "
                f"{size / seconds:.3g} a CPU second"
            )


def influenza(arguments):
    in_bed = column(arguments.table, "B").float()
    in_bed = torch.cat([torch.full((1, 1, 1), torch.nan), in_bed], 1)  # Day 0 has no count.
    model, runs = Influenza(), in_bed
    chosen = mbf.BootstrapPF(model, 100 * arguments.particles)
    chosen = chosen.compile() if arguments.epochs > 1 else chosen

    @torch.no_grad()
    def report(label):
        generator = torch.Generator().manual_seed(0)
        found = torch.cat([chosen(runs, generator=generator).log_likelihood for _ in range(20)])
        mean = found.logsumexp(0) - np.log(len(found))
        error = (found - mean).exp().std() / len(found) ** 0.5
        values = ", ".join(f"{name} {getattr(model, name).item():.3f}" for name in wrong)
        print(f"{label}: log-likelihood {mean:.2f} ± {error:.2f} at {values}")

    wrong = {"infection": 2.0, "illness": 0.7, "reported": 0.7}
    report("pomp's values, where it has about -73.6")
    for name, value in wrong.items():
        getattr(model, name).fill_(value)
    report("a wrong start")
    model.learn(*wrong)
    mbf.training.fit(chosen, mbf.training.Batch(runs), epochs=arguments.epochs, patience=None)
    report("fitted")


def main():
    studies = {study.__name__: study for study in (nile, volatility, influenza)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("table")
    parser.add_argument("--samples", type=int, default=4000, help="for each of 4 chains")
    parser.add_argument("--particles", type=int, default=200)
    parser.add_argument("--epochs", type=int, default=150)
    parser.add_argument("--peer", type=int, default=0, help="steps of the `particles` package")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
