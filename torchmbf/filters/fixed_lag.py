"""Fixed-lag smoothing, as a filter."""

from typing import Any, NamedTuple, Self

from torch import Tensor

from torchmbf.execution.batches import select_runs
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs, require_count
from torchmbf.execution.keys import Keys
from torchmbf.execution.results import Result
from torchmbf.filters.base import Filter
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.noise_source import ALL_DRAWS
from torchmbf.smoothers import passes, sequences
from torchmbf.smoothers.base import Record, Request


class Past(NamedTuple):
    """One step: its record, its backward keys `[B]`, and the runs `[B]` that did not restart."""

    record: Record
    keys: Tensor
    linked: Tensor


class Window(NamedTuple):
    """The filter's prediction, what its smoother carries, and `lag` steps, newest first."""

    predicted: Any
    own: Any
    past: tuple[Past, ...]


class FixedLag(Filter):
    """Estimates each state from the readings up to `lag` steps after it.

    For a sequence, `mean[:, k]` is state `k` given the readings to `k + lag`, or to the run's end.
    A live call cannot wait, so at step `k` it gives state `k − lag`, or until then the first state.
    The likelihood, innovations, predictions and forecasts are always the filter's own.

    Args:
        filter: Any filter. Each step costs `lag` backward steps of its smoother.
        lag: A number of steps.
    """

    needs_gaussian_noise = False
    takes_draws = ALL_DRAWS

    def __init__(self, filter: Filter, lag: int) -> None:
        if not isinstance(filter, Filter) or isinstance(filter, FixedLag):
            raise TypeError(
                "FixedLag takes a filter without a lag, as in FixedLag(EKF(model), 5); got "
                f"{type(filter).__name__}"
            )
        super().__init__(filter.model, outliers=filter.outliers)
        self.filter, self.lag = filter, require_count("lag", lag, least=0)
        self.is_random, self.packs_readings = filter.is_random, filter.packs_readings
        self.takes_diagonal_prior = filter.takes_diagonal_prior
        self.has_comparable_likelihood = filter.has_comparable_likelihood
        self.structure = filter.structure

    def start(self, prior: Gaussian, draws: Draws) -> Window:
        return Window(
            *self.filter.make_smoother().start(self.filter.start(prior, draws), prior), ()
        )

    def recurse(self, predicted: Window, context: Context) -> tuple[Window, Report]:
        smoother, keys, dtype = (
            self.filter.make_smoother(),
            ~context.draws.keys,
            context.draws.dtype,
        )
        filtering = context._replace(keep=passes.without_particles(context.keep))
        following, own, report, record = smoother.forward(*predicted[:2], filtering)
        now = Past(record, keys, report.get("restarts", keys * 0) == 0)
        # Until the window has filled, the first step stands in for those before it.
        past = predicted.past or (now,) * self.lag

        request, later = Request(context.keep, None, Draws(keys, dtype)), record
        smoothed = smoother.last(record, request)
        for age, step in enumerate(past, 1):
            record = step.record | {name: later[name] for name in smoother.backdated}
            request, later = request._replace(draws=Draws(step.keys, dtype)), step.record
            earlier = passes.step_back(smoother, smoothed, record, step.linked, request)
            exists = (context.transition.step.index >= age).expand(len(keys))
            smoothed = select_runs(exists, earlier, smoothed)
        report = sequences.merged(report, smoother.describe(smoothed, record, request))
        return Window(following, own, (now, *past)[: self.lag]), report

    def _scan(
        self, inputs: Inputs, keys: Keys, keep: tuple[str, ...], truncate: int | None
    ) -> Report:
        return sequences.fixed_lag(self.filter, self.lag, inputs, keys, keep, truncate)

    # All else is the filter's.

    def smooth(self, observations: Tensor, **options: Any) -> Result:
        """The filter's own `smooth`, which has no limit on the lag."""
        return self.filter.smooth(observations, **options)

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        self.filter.compile(**options)
        return super().compile(**options)

    def state_moments(self, predicted: Window, context: Context) -> Gaussian:
        return self.filter.state_moments(predicted.predicted, context)

    def measurement_moments(self, predicted: Window, context: Context) -> Gaussian:
        return self.filter.measurement_moments(predicted.predicted, context)

    def learn(self, *names: str) -> Self:
        self.filter.learn(*names)
        return self

    def learned(self) -> dict[str, Tensor]:
        return self.filter.learned()

    @property
    def num_points(self) -> int:
        return self.filter.num_points

    @property
    def keeps_cov(self) -> bool:
        return self.filter.keeps_cov

    @property
    def _rounding_gain(self) -> float:
        return self.filter._rounding_gain  # noqa: SLF001

    def _probe(self, inputs: Inputs | None) -> None:
        if hasattr(self, "filter"):  # The base class probes before there is one.
            self.filter._probe(inputs)  # noqa: SLF001
            if self.structure != self.filter.structure:
                self.structure = self.filter.structure
