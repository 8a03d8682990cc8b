"""Drawing runs from a model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmbf import linalg as la
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import check_generator, draw_keys
from torchmbf.models.calling import call
from torchmbf.models.equations import Equations
from torchmbf.models.noise import check_noise, observation_root, prior_root, process_root
from torchmbf.models.step import make_timeline, require_output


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
) -> Simulation:
    """See `Model.simulate`."""
    check_generator(generator)
    if steps is None and times is not None:
        steps = np.shape(times)[-1]
    if steps is None:
        steps = model.steps if np.ndim(controls) < 2 else np.shape(controls)[1]
    if runs < 1 or steps < 1:
        raise ValueError(f"batch_size and steps must be at least 1; got {runs} and {steps}")
    like = model.initial_mean
    timeline = make_timeline(like, model.dt, (runs, steps), times, controls)
    source = like.device if generator is None else generator.device

    def noise(root: Tensor) -> Tensor:
        shape = (runs, 1, root.shape[-1])
        normal = torch.randn(shape, generator=generator, dtype=like.dtype, device=source)
        return la.matvec(root, normal.to(like.device))

    initial_mean = model.sample_initial_mean(runs, generator)
    x = initial_mean[:, None] + noise(prior_root(model))
    states = like.new_empty(runs, steps, model.state_size)
    observations = like.new_empty(runs, steps, model.observation_size)
    for index, step in enumerate(timeline.steps()):
        if index == 0:
            check_noise(model, x, step)
        x = wrap(x, model.state_angles)
        if model.has_gaussian_noise:
            y = require_output("observe", call(model.observe, x, step), x, model.observation_size)
            y = y + noise(observation_root(model, x, step))
        else:
            y = _sample(call(model.likelihood, x, step), like.device, generator)
            y = require_output("likelihood", y.to(x.dtype), x, model.observation_size)
        states[:, index], observations[:, index] = x[:, 0], wrap(y, model.observation_angles)[:, 0]
        if index + 1 < steps:
            moved = require_output(
                "transition", call(model.transition, x, step), x, model.state_size
            )
            x = moved + noise(process_root(model, x, step))

    broken = ~(states.isfinite().all(-1) & observations.isfinite().all(-1))
    if not broken.is_meta and broken.any():
        index, run = broken.T.nonzero()[0].tolist()
        raise ValueError(f"the simulation is not finite at step {index} of run {run}")
    return Simulation(states, observations, initial_mean)


def _sample(
    distribution: Distribution, device: torch.device, generator: torch.Generator | None
) -> Tensor:
    if generator is None:
        return distribution.sample()
    # Distributions take no generator, so the global one is borrowed and then put back.
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng([device] if on_gpu else []):
        source = torch.cuda.default_generators[device.index] if on_gpu else torch.default_generator
        source.manual_seed(int(draw_keys((), generator.device, generator)))
        return distribution.sample()
