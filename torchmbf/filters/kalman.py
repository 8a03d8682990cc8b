"""The extended and the unscented Kalman filter."""

import math
from functools import partial
from typing import Any

from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import require_count
from torchmbf.execution.reports import describe, describe_evidence
from torchmbf.filters.base import Filter
from torchmbf.filters.forms import FORMS, SQUARE_ROOT, Form, check_form
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Evidence, Gaussian, Prediction
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.unscented import for_sigma_points
from torchmbf.models.checks.laws import require_moments
from torchmbf.models.function import NoisyFunction
from torchmbf.models.model import Model
from torchmbf.models.propagation import by_sigma_points, expansion_at, linearized
from torchmbf.models.step import Step
from torchmbf.smoothers.base import Smoother
from torchmbf.smoothers.kalman import KalmanSmoother
from torchmbf.smoothers.moments import MomentSmoother


class _KalmanFilter(Filter):
    """A filter whose belief is one Gaussian. Subclasses say how it passes through a function."""

    is_random = False
    needs_gaussian_noise = False
    takes_draws = ("normal",)
    packs_readings = True
    form = "square_root"

    def __init__(self, model: Model, outliers: OutlierRule | None, form: str) -> None:
        super().__init__(model, outliers=outliers)
        self.form = check_form(form)

    def start(self, prior: Gaussian, draws: Draws) -> Any:
        return self._rules.from_root(prior)

    def measure(self, predicted: Any, context: Context) -> tuple[Any, Report]:
        filtered, evidence = self._update(predicted, context)
        return filtered, describe(filtered, context.keep) | describe_evidence(
            evidence, context.keep
        )

    def advance(self, filtered: Any, context: Context) -> Any:
        return self._rules.marginal(self._join(context.transition, filtered), self._compact)

    def state_moments(self, predicted: Any, context: Context) -> Gaussian:
        return super().state_moments(self._rules.to_root(predicted), context)

    def measurement_moments(self, predicted: Any, context: Context) -> Gaussian:
        return self._predict(context.measurement, self._rules.to_root(predicted)).marginal()

    def make_smoother(self) -> Smoother:
        if self._rules is SQUARE_ROOT and self._steps_like(_KalmanFilter):
            return KalmanSmoother(self, self._expect, self._predict)
        return MomentSmoother(self, self._predict)

    @property
    def _rules(self) -> Form:
        return FORMS[self.form]

    @property
    def _failure(self) -> str | None:
        return self._rules.failure

    def _find_structure(self, steps: list[Step]) -> None:
        require_moments(type(self).__name__, self.model, steps, informative=True)
        super()._find_structure(steps)

    def _update(self, predicted: Any, context: Context) -> tuple[Any, Evidence]:
        expected = self._expect(predicted, context)
        return self._rules.condition(predicted, expected, context.observation)

    def _expect(self, predicted: Any, context: Context) -> Any:
        """The measurement, as the update takes it to depend on the state."""
        return self._join(context.measurement, predicted)

    def _join(self, function: NoisyFunction, belief: Any) -> Any:
        """The joint law of a belief and the function's value, in the filter's form."""
        return self._rules.through_root(partial(self._predict, function), belief)

    def _predict(self, function: NoisyFunction, belief: Gaussian) -> Prediction:
        """The same in square-root form."""
        raise NotImplementedError

    def _compact(self, move: Prediction) -> Gaussian:
        return for_sigma_points(move.marginal())


class EKF(_KalmanFilter):
    """The extended Kalman filter. On a linear model it is the Kalman filter.

    Args:
        model: The state-space model.
        iterations: With more than one, the measurement is linearised again at each new estimate.
        outliers: A `Gate`, `Huber` or `StudentT`, to distrust readings far from their prediction.
        form: `"square_root"`, or `"covariance"`, which takes fewer operations but keeps half as
            many digits.
    """

    def __init__(
        self,
        model: Model,
        iterations: int = 1,
        *,
        outliers: OutlierRule | None = None,
        form: str = "square_root",
    ) -> None:
        super().__init__(model, outliers, form)
        self.iterations = require_count("iterations", iterations)

    @property
    def jacobian_entries(self) -> Entries:
        return tuple(range(self.model.state_size))

    def _predict(self, function: NoisyFunction, belief: Gaussian) -> Prediction:
        return linearized(function, belief)

    def _compact(self, move: Prediction) -> Gaussian:
        return move.compress()

    def _join(self, function: NoisyFunction, belief: Any) -> Any:
        return self._rules.through(function.linearize(belief.mean), belief)

    def _expect(self, predicted: Any, context: Context) -> Any:
        expected, rules = super()._expect(predicted, context), self._rules
        for _ in range(self.iterations - 1):
            point = rules.condition(predicted, expected, context.observation)[0].mean
            affine = expansion_at(point, context.measurement, predicted.mean)
            expected = rules.through(affine, predicted)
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
        form: `"square_root"`, or `"covariance"`, which takes fewer operations but keeps half as
            many digits.
    """

    def __init__(
        self,
        model: Model,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        outliers: OutlierRule | None = None,
        form: str = "square_root",
    ) -> None:
        super().__init__(model, outliers, form)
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

    def _update(self, predicted: Any, context: Context) -> tuple[Any, Evidence]:
        filtered, evidence = super()._update(predicted, context)
        return self._rules.compact(filtered, predicted), evidence
