"""Drawing scenes from the model that a tracker assumes."""

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.messages.draws import Draws, draw_keys
from torchmbf.messages.gaussian import Gaussian, sample
from torchmbf.models.function import NoisyFunction
from torchmbf.tracking import objects
from torchmbf.tracking.objects import as_runs, as_slots
from torchmbf.tracking.records import Scene
from torchmbf.tracking.recursion import Recursion

_ITERATIONS = 32


@torch.no_grad()
def simulate(tracker: Recursion, runs: int, steps: int, generator: torch.Generator | None) -> Scene:
    """Scenes with their truth, in which each object has a column of its own."""
    model, region = tracker.model, tracker.region
    low, high = region.T

    def draws(count: int) -> Draws:
        return Draws(draw_keys((count,), region.device, generator), region.dtype)

    def uniform(*shape: int) -> Tensor:
        return draws(1).uniform(torch.Size(shape).numel()).view(shape)

    def poisson(rates: Tensor) -> Tensor:
        source = region.device if generator is None else generator.device
        return torch.poisson(rates.to(source), generator).to(region.device).long()

    def through(function: NoisyFunction, points: Tensor) -> Tensor:
        noisy = sample(
            Gaussian(function.mean(points), function.noise(points)), 1, draws(len(points))
        )
        return function.space.wrap(noisy)

    rates = tracker.birth_rate.expand(runs, steps).clone()
    rates[:, 0] += tracker.initial_count
    ends = poisson(rates).cumsum(1)
    columns = torch.arange(max(int(ends.max()), 1), device=region.device).repeat(runs, 1)
    birth = torch.searchsorted(ends, columns, right=True)
    like, dt = torch.zeros_like(birth, dtype=region.dtype), region.new_full((1, 1, 1), model.dt)

    def context_at(index: int) -> objects.Context:
        step = (birth.new_full((1,), index), index * dt, dt, None)
        return objects.context_of(tracker.filter, like, step, None)

    places = as_runs(low + uniform(*like.shape, len(low)) * (high - low))
    start, found = objects.locate(model, places, _ITERATIONS, context_at(0))
    if not found.all():
        raise ValueError(
            "no state gives some measurements of the region, so no object can start there"
        )
    first = states = sample(Gaussian(start.mean, la.cholesky(start.cov)), 1, draws(len(places)))
    alive, truth, scans, owners = torch.zeros_like(birth, dtype=torch.bool), [], [], []
    false_counts = poisson(tracker.clutter_rate.expand(runs, steps))
    ranks = torch.arange(int(false_counts.max()), device=region.device)
    for index in range(steps):
        context = context_at(index)
        states = torch.where(as_runs(alive)[..., None], states, first)
        exact = as_slots(context.measurement.mean(states), like)
        alive = alive & (uniform(*like.shape) < tracker.survival_probability) | (birth == index)
        alive &= (tracker._margins(exact, low, high) >= 0).all(-1)
        truth.append(torch.where(alive[..., None], as_slots(states, like), torch.nan))
        clutter = low + uniform(runs, len(ranks), len(low)) * (high - low)
        values = torch.cat([as_slots(through(context.measurement, states), like), clutter], 1)
        detected = alive & (uniform(*like.shape) < tracker.detection_probability)
        real = torch.cat([detected, ranks < false_counts[:, index, None]], 1)
        real &= (tracker._margins(values, low, high) >= 0).all(-1)
        order = (uniform(*real.shape) + ~real).argsort(1)
        values = torch.where(real[..., None], values, torch.nan)
        scans.append(values.take_along_dim(order[..., None], 1))
        owners.append(torch.where(real.gather(1, order) & (order < like.shape[1]), order, -1))
        states = through(context.transition, states)
    detections = torch.stack(scans, 1)
    most = int((~detections[..., 0].isnan()).sum(-1).max())
    detections, identities = (x[:, :, :most].clone() for x in (detections, torch.stack(owners, 1)))
    return Scene(detections, truth=torch.stack(truth, 1), identities=identities)
