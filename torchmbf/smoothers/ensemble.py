"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016), with or without localisation."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context, with_fresh_draws
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe, describe_paths
from torchmbf.messages import ensemble
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.values.locations import Locations, nearby_readings
from torchmbf.smoothers.base import Forward, Record, Request, Smoother


class EnsembleSmoother(Smoother):
    """Corrects each member by the regression of the members on their own forecasts.

    The regression is solved among the members, so no matrix over the state's entries is formed.
    A smoothed belief is an ensemble, and for any paths their weights on its root's columns.

    Args:
        algorithm: A filter whose first draws of a step rotate its members, as `EnKF`'s do.
        radius: Each entry is regressed only on those near it, by a taper of this half-width.
    """

    iterates = False

    def __init__(self, algorithm: Algorithm, radius: float | None) -> None:
        super().__init__(algorithm)
        self.neighbours: Any = None
        if radius:
            places, like = algorithm.model.entry_locations, la.widened(algorithm.model.initial_mean)
            self.neighbours = _neighbours(places, radius, like.device, like.dtype)

    def forward(self, predicted: Gaussian, own: Any, context: Context) -> Forward:
        eye = la.identity(predicted.root.shape[-1], predicted.mean)
        rotation = ensemble.rotate(eye, with_fresh_draws(context).draws)
        forecast, report = self.recurse(predicted, context, "particles")
        # These members are not yet inflated, so the regression undoes the inflation.
        mean, root = ensemble.from_members(report["particles"], self.space)
        record = {"mean": mean, "root": root, "next": forecast.mean}
        return Forward(forecast, (), report, record | {"next_root": forecast.root @ rotation.mT})

    def last(self, record: Record, request: Request) -> tuple[Gaussian, Any]:
        count, root = request.num_paths, record["root"]
        paths = request.draws.normal(count, root.shape[-1]) if count else ()
        return Gaussian(record["mean"], root), paths

    def earlier(self, later: Any, record: Record, request: Request) -> tuple[Gaussian, Any]:
        (mean, root), paths = later
        forecast, rank = record["next_root"], root.shape[-1]
        offset = self.space.minus(mean, record["next"])[..., None]
        variance = forecast.square().sum(-1, keepdim=True)
        scales = variance.masked_fill(variance == 0, torch.inf).rsqrt()
        rows = la.widened(torch.cat([forecast, root - forecast, offset], -1) * scales)
        own = la.widened(record["root"]).mT
        if self.neighbours:
            nearby, taper = self.neighbours
            rows, own = rows[:, 0][:, nearby] * taper[..., None].sqrt(), own.permute(0, 3, 2, 1)
        ridge = torch.finfo(rows.dtype).eps ** 0.25 * la.identity(rank, rows)
        lower, gain, _ = la.eliminate([rows[..., :rank].mT, ridge], rows[..., rank:].mT)
        change = la.matmul(la.solve(lower, own).mT, gain.mT)
        change = change.flatten(1, 2)[:, None].to(root.dtype)
        return Gaussian(record["mean"] + change[..., -1], record["root"] + change[..., :-1]), paths

    def describe(self, smoothed: Any, record: Record, request: Request) -> Report:
        (mean, root), paths = smoothed
        report = describe(Gaussian(self.space.wrap(mean), root), request.keep)
        report["std"] = torch.linalg.vector_norm(root[:, 0], dim=-1)
        if request.num_paths:
            report |= describe_paths(la.affine(root, paths, mean), self.space)
        elif "particles" in request.keep:
            report |= describe_paths(ensemble.to_members(Gaussian(mean, root)), self.space)
        return report


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _neighbours(
    places: Locations, radius: float, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The state entries near each one and their tapers, `[D, K]`. A filter has no need of them."""
    nearby, taper = nearby_readings(replace(places, readings=places.states), radius)
    return nearby.to(device), taper.to(dtype).to(device)
