"""The extended and the unscented Kalman filter."""

import math

from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.execution.reports import describe, describe_evidence
from torchmbf.filters.base import Filter
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Evidence, Gaussian, Prediction, condition
from torchmbf.messages.outliers import OutlierRule
from torchmbf.models.function import NoisyFunction
from torchmbf.models.model import Model
from torchmbf.models.propagation import by_sigma_points, linearized, linearized_at
from torchmbf.smoothers.base import Smoother
from torchmbf.smoothers.kalman import KalmanSmoother
from torchmbf.smoothers.moments import MomentSmoother


class _KalmanFilter(Filter):
    """A filter whose belief is one Gaussian. Subclasses say how it passes through a function."""

    is_random = False
    packs_readings = True

    def start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        return prior

    def measure(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Report]:
        filtered, evidence = self._update(predicted, context)
        return filtered, describe(filtered, context.keep) | describe_evidence(
            evidence, context.keep
        )

    def advance(self, filtered: Gaussian, context: Context) -> Gaussian:
        return self._compact(self._predict(context.transition, filtered))

    def measurement_moments(self, predicted: Gaussian, context: Context) -> Gaussian:
        return self._predict(context.measurement, predicted).marginal()

    def make_smoother(self) -> Smoother:
        if self._steps_like(_KalmanFilter):
            return KalmanSmoother(self, self._expect, self._predict)
        return MomentSmoother(self, self._predict)

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        return condition(predicted, self._expect(predicted, context), context.observation)

    def _expect(self, predicted: Gaussian, context: Context) -> Prediction:
        """The measurement, as the update takes it to depend on the state."""
        return self._predict(context.measurement, predicted)

    def _predict(self, function: NoisyFunction, belief: Gaussian) -> Prediction:
        raise NotImplementedError

    def _compact(self, move: Prediction) -> Gaussian:
        return move.compact()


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
        return linearized(function, belief)

    def _compact(self, move: Prediction) -> Gaussian:
        return move.compress()

    def _expect(self, predicted: Gaussian, context: Context) -> Prediction:
        expected = super()._expect(predicted, context)
        for _ in range(self.iterations - 1):
            point = condition(predicted, expected, context.observation)[0].mean
            expected = linearized_at(point, context.measurement, predicted)
        return expected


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
        return by_sigma_points(function, belief, self._reach, self.beta - self.alpha**2)

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        filtered, evidence = super()._update(predicted, context)
        return filtered.compact(), evidence
