"""The posterior of a model's parameters, by Markov chain Monte Carlo on a filter's likelihood."""

import copy
import importlib
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchmbf import kernels
from torchmbf.data.batch import Batch, fields_of, to_device
from torchmbf.execution.failures import warn
from torchmbf.execution.inputs import require_count
from torchmbf.execution.settings import own_settings
from torchmbf.filters.base import Filter
from torchmbf.inference import samplers
from torchmbf.inference.chains import ChainLikelihoods
from torchmbf.inference.exactness import why_approximate
from torchmbf.inference.priors import Priors
from torchmbf.messages.draws import check_generator, draw_keys

# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) recommend.
_MOST_R_HAT, _LEAST_ESS = 1.01, 100
# How far from the centre the chains look for a start, in turn.
_REACHES = (1, 1, 0.5, 0.5, 0.1, 0.01, *[2, 4, 8] * 10)


@dataclass(frozen=True)
class Posterior:
    """Samples of a model's parameters, as float64 on the CPU.

    Attributes:
        samples: For each name, `[chains, num_samples, ...]`. A covariance gives its variances.
        r_hat: For each name, the rank-normalised split R-hat of each entry.
        ess: The same for the bulk effective sample size, of all the chains together.
        sampler: `"nuts"`, or `"pmmh"` for particle marginal Metropolis-Hastings.
        acceptance: The share of the steps after warm-up in which a chain moved.
        divergences: The number of those in which a trajectory of NUTS diverged.
        approximation: Why the filter's likelihood is only approximate, or `None` if it is not.
        interrupted: Whether Ctrl-C cut the samples short.
        fused: Whether the chains ran as native code.
    """

    samples: dict[str, Tensor]
    r_hat: dict[str, Tensor]
    ess: dict[str, Tensor]
    sampler: str
    acceptance: float
    divergences: int
    approximation: str | None
    interrupted: bool
    fused: bool

    def summary(self) -> dict[str, dict[str, float]]:
        """For each entry, such as `rate` or `offset[2]`: moments, quantiles and diagnostics."""
        rows = {}
        for name, samples in self.samples.items():
            for index in np.ndindex(samples.shape[2:]):
                x = samples.flatten(0, 1)[:, *index].numpy()
                row = {"mean": x.mean(), "std": x.std()}
                row |= {f"q{percent:02}": np.percentile(x, percent) for percent in (5, 50, 95)}
                row |= {"r_hat": self.r_hat[name][index], "ess": self.ess[name][index]}
                label = f"{name}{list(index)}" if index else name
                rows[label] = {key: float(value) for key, value in row.items()}
        return rows

    def to_arviz(self) -> Any:
        """The samples as ArviZ's `InferenceData`, for its plots."""
        return _extra("arviz").from_dict({name: x.numpy() for name, x in self.samples.items()})


def sample_posterior(
    filter: Filter,
    observations: Any,
    priors: Mapping[str, Distribution],
    num_samples: int = 1000,
    chains: int = 4,
    *,
    warmup: int | None = None,
    generator: torch.Generator | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the parameters that have priors, and hold the others fixed. The model is not changed.

    A filter that draws no random numbers is sampled by NUTS, and any other by particle marginal
    Metropolis-Hastings. A value at which the model fails has density zero. After the warm-up,
    Ctrl-C returns the samples so far. It needs the extra `posterior`.

    Args:
        filter: Its likelihood is used. The chains start near its model's values.
        observations: `[B, T, P]`, or a `Batch`, `Simulation` or `Recordings`. All the runs share
            the parameters.
        priors: By the names that `learn` takes, in the values' own units. One for a number holds
            for each entry of a tensor, and one for a covariance is that of its variances.
        num_samples: For each chain, after its warm-up.
        chains: Their number.
        warmup: The steps that tune the sampler and are dropped; by default half of `num_samples`,
            but at least 200.
        generator: The source of randomness; by default torch's global one.
        progress: Show a progress bar.
    """
    if not isinstance(filter, Filter):
        raise TypeError(f"filter must be a filter, such as EKF(model); got {type(filter).__name__}")
    num_samples, chains = require_count("num_samples", num_samples), require_count("chains", chains)
    warmup = require_count("warmup", max(num_samples // 2, 200) if warmup is None else warmup, 0)
    check_generator(generator)
    for package in ["arviz"] + ["pyro"] * (not filter.is_random):
        _extra(package)
    seed = int(draw_keys((), torch.device("cpu"), generator))
    own = copy.deepcopy(filter).requires_grad_(False)
    runs = torch.tensor(observations) if isinstance(observations, list) else observations
    batch = Batch(**{k: x.detach() for k, x in fields_of(runs)._asdict().items() if x is not None})

    # Pyro and torch's distributions draw from the global generator.
    with torch.random.fork_rng([]), own_settings(), own_settings(own.model), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        unknowns = Priors(own.model, priors)
        # Off the centre, where a value of zero could hide how the model depends on the state.
        example = unknowns.at(0.01 * _uniform(1, unknowns.dimension))[0][0]
        with kernels.planning(repeats=chains * (warmup + num_samples)):
            batch = to_device(batch, own.model.initial_mean.device)
            likelihoods = ChainLikelihoods(own, unknowns, batch, example, filter.is_compiled)
            with unknowns.holding(example.to(own.model.initial_mean)):
                approximation = why_approximate(own, likelihoods.inputs)
            if approximation:
                warn(f"sample_posterior: the posterior is approximate, because {approximation}.")
            density = partial(_together if own.is_random else _each, unknowns, likelihoods)
            starts = _starts(density, (chains, unknowns.dimension), likelihoods)
            if own.is_random:
                steps = samplers.metropolis(density, starts, warmup)
            else:
                steps = samplers.nuts(partial(_alone, unknowns, likelihoods), starts, warmup)
            sweeps = _collect(steps, warmup, num_samples, progress)
        positions = torch.stack([sweep.positions for sweep in sweeps], 1)
        samples = unknowns.named(unknowns.at(positions.flatten(0, 1))[0].unflatten(0, (chains, -1)))

    posterior = Posterior(
        samples,
        r_hat={name: _diagnosis("rhat", x) for name, x in samples.items()},
        ess={name: _diagnosis("ess", x) for name, x in samples.items()},
        sampler="pmmh" if own.is_random else "nuts",
        acceptance=sum(sweep.accepted for sweep in sweeps) / len(sweeps),
        divergences=sweeps[-1].divergences,
        approximation=approximation,
        interrupted=len(sweeps) < num_samples,
        fused=likelihoods.is_fused,
    )
    for doubt in _doubts(posterior, chains, len(sweeps)):
        warn(f"sample_posterior: {doubt}.")
    return posterior


def _together(priors: Priors, likelihoods: ChainLikelihoods, positions: Tensor) -> Tensor:
    values, log_prior = priors.at(positions)
    return (log_prior + likelihoods(values)).nan_to_num(-math.inf, -math.inf, -math.inf)


def _alone(priors: Priors, likelihoods: ChainLikelihoods, position: Tensor) -> Tensor:
    (values,), (log_prior,) = priors.at(position[None])
    if log_prior.isfinite():
        log_likelihood, slope = likelihoods.with_gradient(values.detach())
        return log_prior + log_likelihood + slope @ (values - values.detach())
    return 0 * position.sum() - math.inf


def _each(priors: Priors, likelihoods: ChainLikelihoods, positions: Tensor) -> Tensor:
    return torch.stack([_alone(priors, likelihoods, position) for position in positions])


def _uniform(*shape: int) -> Tensor:
    return 2 * torch.rand(shape, dtype=torch.float64, device="cpu") - 1


def _starts(
    log_density: Callable[[Tensor], Tensor], shape: tuple[int, int], likelihoods: ChainLikelihoods
) -> Tensor:
    """Scattered positions at which the density is not zero."""
    found: list[Tensor] = []
    for reach in _REACHES:
        positions = reach * _uniform(*shape)
        found += positions[log_density(positions).isfinite()]
        if len(found) >= shape[0]:
            return torch.stack(found[: shape[0]])
    cause = f" ({likelihoods.error})" if likelihoods.error else ""
    raise ValueError(
        f"the filter fails at nearly all values near the model's own{cause}; give the model values "
        "at which it runs"
    ) from likelihoods.error


def _collect(steps: Any, warmup: int, count: int, progress: bool) -> list[samplers.Sweep]:
    sweeps = []
    bar = tqdm(desc="warm-up", total=warmup + count, disable=not progress)
    try:
        # Pyro takes gradients.
        with bar, torch.enable_grad():
            for index, sweep in enumerate(itertools.islice(steps, warmup + count)):
                if index >= warmup:
                    sweeps.append(sweep)
                    bar.set_description("sampling", refresh=False)
                bar.update()
    except KeyboardInterrupt:
        if not sweeps:
            raise
    return sweeps


def _diagnosis(kind: str, samples: Tensor) -> Tensor:
    """ArviZ's `rhat` or `ess` of each entry. It wants two chains, so a single one is halved."""
    if len(samples) == 1:
        samples = samples[0, samples.shape[1] % 2 :].unflatten(0, (2, samples.shape[1] // 2))
    found = samples.new_full(samples.shape[2:], math.nan)
    for index in np.ndindex(found.shape) if samples.shape[1] >= 4 else ():
        with np.errstate(all="ignore"):
            found[index] = float(getattr(_extra("arviz"), kind)(samples[:, :, *index].numpy()))
    return found


def _doubts(posterior: Posterior, chains: int, count: int) -> list[str]:
    doubts = [f"interrupted after {count} samples a chain"] * posterior.interrupted
    poor = [
        f"{name} (R-hat {row['r_hat']:.3f}, effective sample size {row['ess']:.0f})"
        for name, row in posterior.summary().items()
        if not (row["r_hat"] <= _MOST_R_HAT and row["ess"] >= _LEAST_ESS * chains)
    ]
    if poor:
        stuck = posterior.sampler == "pmmh" and posterior.acceptance < 0.1
        more = (
            f", and more particles, as only {posterior.acceptance:.0%} of the steps moved" * stuck
        )
        doubts.append(
            f"the chains have not mixed well enough in {', '.join(poor[:5])}. R-hat should be at "
            f"most {_MOST_R_HAT}, and that size at least {_LEAST_ESS * chains}; "
            f"use more samples{more}"
        )
    if posterior.divergences:
        doubts.append(
            f"{posterior.divergences} trajectories diverged or met a value at which the model "
            "fails, so a part of the posterior may be missed; narrow the priors, or use float64"
        )
    return doubts


def _extra(package: str) -> Any:
    with suppress(ImportError), warnings.catch_warnings(action="ignore", category=FutureWarning):
        return importlib.import_module(package)
    raise ImportError(f"{package} is in torchmbf's extra `posterior`: pip install '.[posterior]'")
