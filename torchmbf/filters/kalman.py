"""The extended and the unscented Kalman filter."""

import math

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.filters.batches import select_runs
from torchmbf.filters.driver import Context, Filter
from torchmbf.filters.inputs import Inputs, require_count
from torchmbf.filters.keys import Keys
from torchmbf.filters.results import Report, describe
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Evidence, Gaussian, Prediction, condition, smooth
from torchmbf.messages.unscented import unscented
from torchmbf.models.factors import Factor, factors
from torchmbf.models.model import Model
from torchmbf.models.structure import Structure


class _KalmanFilter(Filter):
    """A filter whose belief is one Gaussian. Subclasses say how it passes through a function."""

    _random = False

    def _predict(self, factor: Factor, belief: Gaussian) -> Prediction:
        raise NotImplementedError

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        expected = self._predict(context.measurement, predicted)
        return condition(predicted, expected, context.observation)

    def _start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        return prior

    def _recurse(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Report]:
        filtered, evidence = self._update(predicted, context)
        following = self._predict(context.transition, filtered).compact()

        report = describe(filtered, context.keep) | {"log_likelihood": evidence.log_density[:, 0]}
        if "nis" in context.keep:
            report["nis"] = evidence.distance[:, 0]
        if "root" in context.keep:
            report["root"] = filtered.compact().root[:, 0]
        return following, report

    def _smooth(self, inputs: Inputs, keys: Keys, keep: tuple[str, ...]) -> Report:
        history = self._loop(inputs, keys, (*keep, "root"))
        means, roots = history["mean"].split(1, 1), history.pop("root").split(1, 1)
        steps, angles = list(inputs.timeline.steps()), self.model.state_angles
        smoothed = Gaussian(means[-1], roots[-1])
        reports = [describe(smoothed, keep)]
        for index in reversed(range(len(steps) - 1)):
            filtered = Gaussian(la.arrange(means[index]), la.arrange(roots[index]))
            transition, _ = factors(self.model, steps[index], Structure())
            smoothed = smooth(filtered, self._predict(transition, filtered), smoothed, angles)
            if inputs.lengths is not None:
                smoothed = select_runs(index + 1 < inputs.lengths, smoothed, filtered)
            reports.append(describe(smoothed._replace(mean=wrap(smoothed.mean, angles)), keep))
        return history | {
            name: torch.stack([report[name] for report in reversed(reports)], 1)
            for name in reports[0]
        }


class EKF(_KalmanFilter):
    """The extended Kalman filter. On a linear model it is the Kalman filter.

    Args:
        model: The state-space model.
        iterations: With more than one, the measurement is linearised again at each new estimate.
    """

    def __init__(self, model: Model, iterations: int = 1) -> None:
        super().__init__(model)
        self.iterations = require_count("iterations", iterations)

    def _predict(self, factor: Factor, belief: Gaussian) -> Prediction:
        return factor.linearize(belief.mean).predict(belief.root)

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        filtered, evidence = super()._update(predicted, context)
        for _ in range(self.iterations - 1):
            tangent = context.measurement.linearize(filtered.mean)
            value = tangent.value + la.matvec(tangent.jacobian, predicted.mean - filtered.mean)
            expected = tangent._replace(value=value).predict(predicted.root)
            filtered, evidence = condition(predicted, expected, context.observation)
        return filtered, evidence


class UKF(_KalmanFilter):
    """The unscented Kalman filter, which needs no Jacobians.

    Args:
        model: The state-space model.
        alpha: With `kappa`, sets the sigma points' distance: `alpha·√(D + kappa)` deviations.
        beta: The extra weight of the centre point in the covariance; at least `alpha²`.
        kappa: See `alpha`.
    """

    def __init__(
        self, model: Model, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0
    ) -> None:
        super().__init__(model)
        if not alpha > 0 or not model.state_size + kappa > 0:
            raise ValueError(f"alpha and D + kappa must be positive; got {alpha=} and {kappa=}")
        if not beta >= alpha**2:
            raise ValueError(
                f"beta must be at least alpha², or covariances may go indefinite: {beta=}"
            )
        self.alpha, self.beta, self.kappa = alpha, beta, kappa

    def _predict(self, factor: Factor, belief: Gaussian) -> Prediction:
        reach = self.alpha * math.sqrt(self.model.state_size + self.kappa)

        def function(points: Tensor) -> Tensor:
            return factor.mean(la.arrange(points[:, 0]))[:, None]

        passed = unscented(function, belief, factor.angles, reach, self.beta - self.alpha**2)
        return passed._replace(noise=la.block([[passed.noise, factor.noise(belief.mean)]]))

    def _update(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Evidence]:
        filtered, evidence = super()._update(predicted, context)
        return filtered.compact(), evidence
