"""The square-root ensemble Kalman filter, with or without localisation."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.execution.reports import describe
from torchmbf.filters.base import Filter
from torchmbf.messages import ensemble
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Evidence, Gaussian
from torchmbf.messages.outliers import OutlierRule
from torchmbf.models.checks.laws import require_moments
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.noise_source import ALL_DRAWS
from torchmbf.models.step import Step
from torchmbf.models.values.locations import nearby_readings
from torchmbf.smoothers.base import Smoother
from torchmbf.smoothers.ensemble import EnsembleSmoother


class EnKF(Filter):
    """The ensemble transform Kalman filter with random rotations; with a `radius`, the LETKF.

    It needs no Jacobians, and forms no matrix over the state's entries. Its results have `std`,
    and by default `cov` only if there are more members than entries.

    Args:
        model: The state-space model. A large one should give its covariances as vectors.
        num_members: The ensemble's size.
        inflation: The factor on the members' deviations from their mean after each update.
        radius: Localise with the Gaspari-Cohn taper of this half-width, in the units of the
            model's `state_locations`. A reading has no effect beyond twice that distance.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    needs_gaussian_noise = False
    takes_draws = ALL_DRAWS
    takes_diagonal_prior = True
    packs_readings = True
    inflation: float
    _radius: float | None
    _nearby: Tensor
    _taper: Tensor

    def __init__(
        self,
        model: Model,
        num_members: int,
        inflation: float = 1.0,
        *,
        radius: float | None = None,
        outliers: OutlierRule | None = None,
    ) -> None:
        super().__init__(model, outliers=outliers)
        self.num_members = require_count("num_members", num_members, 2)
        if not isinstance(inflation, Real) or not 1 <= inflation < math.inf:
            raise ValueError(f"inflation must be a factor of at least 1; got {inflation!r}")
        self.inflation, self._radius = inflation, radius
        if radius is None:
            return
        if not isinstance(radius, Real) or not 0 < radius < math.inf:
            raise ValueError(f"radius must be a positive number; got {radius!r}")
        if model.entry_locations is None:
            raise ValueError(
                f"localisation needs a model with state_locations and observation_locations, which "
                f"{type(model).__name__} does not give; leave out radius, or use filter=enkf"
            )
        self.packs_readings = False
        nearby, taper = nearby_readings(model.entry_locations, radius)
        like = la.widened(model.initial_mean)
        self.register_buffer("_nearby", nearby.to(like.device), persistent=False)
        self.register_buffer("_taper", taper.to(like), persistent=False)

    @property
    def radius(self) -> float | None:
        """The half-width of the localisation, if there is any."""
        return self._radius

    @property
    def num_nearby(self) -> int:
        """The most readings that reach one state entry."""
        return self.model.observation_size if self.radius is None else self._nearby.shape[-1]

    @property
    def num_points(self) -> int:
        return self.num_members

    @property
    def workspace_size(self) -> int:
        members, outputs = self.num_members, self.model.observation_size
        width = self.model.state_size + outputs
        local = 0 if self.radius is None else (40 * members + 6 * self.num_nearby) * width
        screening = 0 if self.outliers is None else 40 * outputs**2
        return members * (12 * width + 24 + 12 * members + local) + screening

    @property
    def keeps_cov(self) -> bool:
        return self.num_members > self.model.state_size

    def start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        members = ensemble.perturb(*prior, self.num_members, draws)
        return ensemble.from_members(members, state_space(self.model))

    def measure(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Report]:
        filtered, fit, updated = self._update(predicted, context)
        report = describe(filtered, context.keep)
        report["std"] = torch.linalg.vector_norm(filtered.root[:, 0], dim=-1)
        if "particles" in context.keep:
            members = ensemble.to_members(filtered)
            report["particles"] = state_space(self.model).wrap(members)
            report["weights"] = torch.full_like(members[..., 0], 1 / self.num_members)
        report |= {"log_likelihood": fit.log_density[:, 0], "nis": fit.distance[:, 0]}
        inflated = filtered.root * (1 + (self.inflation - 1) * updated[..., None])
        return filtered._replace(root=inflated), report

    def advance(self, filtered: Gaussian, context: Context) -> Gaussian:
        root = ensemble.rotate(filtered.root, context.draws)
        members, move = ensemble.to_members(filtered._replace(root=root)), context.transition
        return ensemble.from_members(move.sample_members(members, context.draws), move.space)

    def make_smoother(self) -> Smoother:
        return (
            EnsembleSmoother(self, self.radius)
            if self._steps_like(EnKF)
            else super().make_smoother()
        )

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence, Tensor]:
        """The posterior, the evidence, and 1 for the state entries that a reading has reached."""
        observation, expected = context.observation, self._observed(predicted, context)
        seen = torch.ones_like(expected.mean) if observation.seen is None else observation.seen
        noise = context.measurement.noise_over(predicted, compact=True)
        both = torch.cat([expected.root, observation.innovation(expected.mean)[..., None]], -1)
        if noise.dim() == 3:
            std = noise.abs()
            both = both * (seen / std.masked_fill(std == 0, torch.inf))[..., None]
        elif self.radius is None:
            lower = la.triangularize(observation.mask(noise))
            std, both = la.diagonal(lower), la.solve(lower, both)
        else:
            raise ValueError(
                "localisation needs independent measurement noise: give a diagonal "
                "observation_cov, and vary it with observation_noise_scale"
            )
        whitened = (predicted, both[..., :-1], both[..., -1])
        if self.radius is None:
            (filtered, fit), updated = ensemble.transform(*whitened), seen.amax(-1, keepdim=True)
        else:
            filtered, fit = ensemble.transform_locally(*whitened, self._nearby, self._taper)
            updated = (seen[..., self._nearby] * (self._taper > 0)).amax(-1)
        constant = torch.where(seen != 0, std * math.sqrt(math.tau), 1).log().sum(-1)
        return filtered, fit._replace(log_density=fit.log_density - constant), updated

    def _observed(self, predicted: Gaussian, context: Context) -> Gaussian:
        values = context.measurement.mean(ensemble.to_members(predicted))
        return ensemble.from_members(values, context.measurement.space)

    def measurement_moments(self, predicted: Gaussian, context: Context) -> Gaussian:
        mean, response = self._observed(predicted, context)
        return Gaussian(mean, la.block([[response, context.measurement.noise_over(predicted)]]))

    def _find_structure(self, steps: list[Step]) -> None:
        require_moments(type(self).__name__, self.model, steps, informative=True)
        super()._find_structure(steps)
