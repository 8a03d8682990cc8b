"""Drawing runs from a model."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.messages.draws import Draws, check_generator, draw_keys
from torchmbf.models.calling import call
from torchmbf.models.covariates import add_covariates, convert_covariates
from torchmbf.models.equations import (
    Equations,
    is_sampled,
    observation_space,
    overrides,
    state_space,
)
from torchmbf.models.noise import check_noise, observation_root, prior_root, process_root
from torchmbf.models.noise_source import Noise
from torchmbf.models.sampling import sample_seeded
from torchmbf.models.step import Step, Timeline, as_step, make_timeline, require_output
from torchmbf.models.step_doubling import coarse_integration, longest_step, may_integrate


class Simulation(NamedTuple):
    """Simulated runs.

    Attributes:
        states: The true states, `[B, T, D]`.
        observations: The measurements, `[B, T, P]`.
        initial_mean: Each run's prior mean, `[B, D]`, to pass on to a filter.
    """

    states: Tensor
    observations: Tensor
    initial_mean: Tensor


@torch.no_grad()
def simulate(
    model: Equations,
    runs: int,
    steps: int | None,
    times: Any,
    controls: Any,
    generator: torch.Generator | None,
    covariates: Any = None,
) -> Simulation:
    """See `Model.simulate`."""
    check_generator(generator)
    if overrides(model, "observation_log_prob") and not overrides(model, "likelihood"):
        raise ValueError(
            f"simulate cannot draw measurements from the observation_log_prob of "
            f"{type(model).__name__}; also define likelihood, or use recorded data"
        )
    if steps is None and times is not None:
        steps = np.shape(times)[-1]
    if steps is None and np.ndim(covariates) > 1:
        steps = np.shape(covariates)[1]
    if steps is None:
        steps = model.steps if np.ndim(controls) < 2 else np.shape(controls)[1]
    if runs < 1 or steps < 1:
        raise ValueError(f"batch_size and steps must be at least 1; got {runs} and {steps}")
    like = model.initial_mean
    timeline = make_timeline(like, model.dt, (runs, steps), times, controls)
    if covariates is not None:
        blanks = like.new_zeros(runs, steps, model.observation_size)
        covariates = convert_covariates(covariates, blanks)
        blanks = blanks.masked_fill(covariates.isnan().any(-1), torch.nan)
        timeline = add_covariates(timeline, covariates, blanks)
    initial_mean, draw = model.sample_initial_mean(runs, generator), _Normal(like, runs, generator)
    x = initial_mean[:, None] + la.root_times(root := prior_root(model, compact=True), draw(root))
    check_noise(model, x, next(timeline.steps()))
    if may_integrate(model) and not kernels.is_transformed():
        doubt = coarse_integration(model, longest_step(timeline, runs), initial_mean)
        if doubt:
            warnings.warn(f"{type(model).__name__}: {doubt}.", RuntimeWarning, stacklevel=4)
    # A step of a simulation takes about an eighth of a filter's time in torch.
    large = steps > 1 and kernels.repays(kernels.Size(runs, steps // 8, 1, like.device))
    fused = _fused(model, x, timeline, draw) if large and model.has_gaussian_noise else None
    states, observations = fused or _in_torch(model, x, timeline, draw)

    broken = ~(states.isfinite().all(-1) & observations.isfinite().all(-1))
    if not broken.is_meta and broken.any():
        index, run = broken.T.nonzero()[0].tolist()
        raise ValueError(f"the simulation is not finite at step {index} of run {run}")
    if covariates is not None:
        observations = observations + blanks
    return Simulation(states, observations, initial_mean)


class _Normal:
    """Standard normal vectors `[B, 1, K]`, each for a root of `K` columns; or else keys `[B]`."""

    def __init__(self, like: Tensor, runs: int, generator: torch.Generator | None) -> None:
        self.generator, self._like, self._runs = generator, like, runs

    def __call__(self, root: Tensor | None) -> Tensor:
        if root is None:
            return draw_keys((self._runs,), self._like.device, self.generator)
        like, shape = self._like, (self._runs, 1, root.shape[-1])
        source = like.device if self.generator is None else self.generator.device
        normal = torch.randn(shape, generator=self.generator, dtype=like.dtype, device=source)
        return normal.to(like.device)


def _measure(model: Equations, x: Tensor, step: Step, draw: Callable[[Tensor], Tensor]) -> Tensor:
    y = require_output("observe", call(model.observe, x, step), x, model.observation_size)
    return y + la.root_times(root := observation_root(model, x, step, compact=True), draw(root))


def _move(model: Equations, x: Tensor, step: Step, draw: Callable[[Any], Tensor]) -> Tensor:
    if is_sampled(model):
        moved = call(model.sample_transition, x, step, Noise(x, Draws(draw(None), x.dtype)))
        return require_output("sample_transition", moved, x, model.state_size)
    moved = require_output("transition", call(model.transition, x, step), x, model.state_size)
    return moved + la.root_times(root := process_root(model, x, step, compact=True), draw(root))


def _in_torch(
    model: Equations, x: Tensor, timeline: Timeline, draw: _Normal
) -> tuple[Tensor, Tensor]:
    steps = timeline.index.shape[1]
    states = x.new_empty(len(x), steps, model.state_size)
    observations = x.new_empty(len(x), steps, model.observation_size)
    for index, step in enumerate(timeline.steps()):
        x = state_space(model).wrap(x)
        if model.has_gaussian_noise:
            y = _measure(model, x, step, draw)
        else:
            y = _sample(call(model.likelihood, x, step), x.device, draw.generator)
            y = require_output("likelihood", y.to(x.dtype), x, model.observation_size)
        states[:, index], observations[:, index] = x[:, 0], observation_space(model).wrap(y)[:, 0]
        if index + 1 < steps:
            x = _move(model, x, step, draw)
    return states, observations


def _fused(
    model: Equations, x: Tensor, timeline: Timeline, draw: _Normal
) -> tuple[Tensor, Tensor] | None:
    """The same runs as in torch, since the noise is drawn beforehand in the same order."""
    generator, step = draw.generator or torch.default_generator, next(timeline.steps())
    before, move = generator.get_state(), process_root(model, x, step, compact=True)
    roots = [observation_root(model, x, step, compact=True), None if is_sampled(model) else move]
    drawn = [draw(roots[count % 2]) for count in range(2 * timeline.index.shape[1] - 1)]
    drawn.append(torch.zeros_like(drawn[1]))
    inputs = (torch.stack(drawn[::2], 1), torch.stack(drawn[1::2], 1), *timeline)
    span = kernels.Span(*inputs[0].shape[:2])
    report = kernels.scan_once("simulate", partial(_advance, model), x, inputs, span)
    if report is None:
        generator.set_state(before)
        return None
    return report["states"], report["observations"]


def _advance(
    model: Equations, x: Tensor, inputs: tuple[Any, ...]
) -> tuple[Tensor, dict[str, Tensor]]:
    x, step = state_space(model).wrap(x), as_step(*inputs[2:])
    y = observation_space(model).wrap(_measure(model, x, step, lambda _: inputs[0]))
    return _move(model, x, step, lambda _: inputs[1]), {"states": x[:, 0], "observations": y[:, 0]}


def _sample(
    distribution: Distribution, device: torch.device, generator: torch.Generator | None
) -> Tensor:
    if generator is None:
        return distribution.sample()
    return sample_seeded(distribution, device, int(draw_keys((), generator.device, generator)))
