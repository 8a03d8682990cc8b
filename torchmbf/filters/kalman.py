"""The extended and the unscented Kalman filter."""

import math
from typing import Any

from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.execution.reports import describe
from torchmbf.filters.rts import GaussianSmoother
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Evidence, Gaussian, Prediction, condition
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.unscented import angular_spread, unscented
from torchmbf.models.function import NoisyFunction
from torchmbf.models.model import Model
from torchmbf.models.step import as_step
from torchmbf.models.structure import Structure
from torchmbf.models.transition import Transition


class _KalmanFilter(GaussianSmoother):
    """A filter whose belief is one Gaussian. Subclasses say how it passes through a function."""

    is_random = False
    packs_readings = True

    def start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        return prior

    def measure(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Report]:
        filtered, evidence = self._update(predicted, context)
        report = describe(filtered, context.keep) | {"log_likelihood": evidence.log_density[:, 0]}
        if "nis" in context.keep:
            report["nis"] = evidence.distance[:, 0]
        if "link" in context.keep:
            report["link/root"] = filtered.compact().root[:, 0]
        return filtered, report

    def advance(self, filtered: Gaussian, context: Context) -> Gaussian:
        return self._predict(context.transition, filtered).compact()

    def measurement_moments(self, predicted: Gaussian, context: Context) -> Gaussian:
        return self._predict(context.measurement, predicted).marginal()

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        expected = self._predict(context.measurement, predicted)
        return condition(predicted, expected, context.observation)

    def _predict(self, function: NoisyFunction, belief: Gaussian) -> Prediction:
        raise NotImplementedError

    def _join(self, link: Report, moment: tuple[Any, ...]) -> Prediction:
        transition = Transition(self.model, as_step(*moment), Structure())
        return self._predict(transition, Gaussian(link["mean"], link["root"]))


class EKF(_KalmanFilter):
    """The extended Kalman filter. On a linear model it is the Kalman filter.

    Args:
        model: The state-space model.
        iterations: With more than one, the measurement is linearised again at each new estimate.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    def __init__(
        self, model: Model, iterations: int = 1, *, outliers: OutlierRule | None = None
    ) -> None:
        super().__init__(model, outliers=outliers)
        self.iterations = require_count("iterations", iterations)

    @property
    def jacobian_entries(self) -> Entries:
        return tuple(range(self.model.state_size))

    def _predict(self, function: NoisyFunction, belief: Gaussian) -> Prediction:
        return function.linearize(belief.mean).predict(belief.root)

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        filtered, evidence = super()._update(predicted, context)
        for _ in range(self.iterations - 1):
            affine = context.measurement.linearize(filtered.mean)
            value = affine.value + la.matvec(affine.jacobian, predicted.mean - filtered.mean)
            expected = affine._replace(value=value).predict(predicted.root)
            filtered, evidence = condition(predicted, expected, context.observation)
        return filtered, evidence


class UKF(_KalmanFilter):
    """The unscented Kalman filter, which needs no Jacobians.

    Args:
        model: The state-space model.
        alpha: With `kappa`, sets the sigma points' distance: `alpha·√(D + kappa)` standard
            deviations.
        beta: The extra weight of the centre point in the covariance; at least `alpha²`.
        kappa: See `alpha`.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
    """

    def __init__(
        self,
        model: Model,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        outliers: OutlierRule | None = None,
    ) -> None:
        super().__init__(model, outliers=outliers)
        if not alpha > 0 or not model.state_size + kappa > 0:
            raise ValueError(f"alpha and D + kappa must be positive; got {alpha=} and {kappa=}")
        if not beta >= alpha**2:
            raise ValueError(
                f"beta must be at least alpha², or covariances may go indefinite: {beta=}"
            )
        self.alpha, self.beta, self.kappa = alpha, beta, kappa

    @property
    def num_points(self) -> int:
        return 2 * self.model.state_size + 1

    @property
    def _rounding_gain(self) -> float:
        return max(1.0, self._reach**-2)

    @property
    def _reach(self) -> float:
        return self.alpha * math.sqrt(self.model.state_size + self.kappa)

    def _predict(self, function: NoisyFunction, belief: Gaussian) -> Prediction:
        def at(points: Tensor) -> Tensor:
            return function.mean(la.arrange(points[:, 0]))[:, None]

        transition, excess = (
            at if isinstance(function, Transition) else None,
            self.beta - self.alpha**2,
        )
        spread = angular_spread(belief, self.model.state_angles, transition)
        passed = unscented(at, belief, function.angles, self._reach, excess, spread)
        return passed._replace(noise=la.block([[passed.noise, function.noise(belief.mean)]]))

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        filtered, evidence = super()._update(predicted, context)
        return filtered.compact(), evidence
