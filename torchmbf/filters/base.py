"""The class that every filter derives from."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmbf import _compat
from torchmbf.execution import forecasting, probing, reports, sequences
from torchmbf.execution.compiling import outside_graphs
from torchmbf.execution.context import Context, Rule, make_context, with_fresh_draws
from torchmbf.execution.engine import Engine
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import (
    Inputs,
    check_keep,
    check_sequence,
    require_count,
    require_model,
    require_supported,
)
from torchmbf.execution.keys import Keys
from torchmbf.execution.live import calls
from torchmbf.execution.live.stream import Stream
from torchmbf.execution.results import Estimate, Forecast, Result, State
from torchmbf.execution.screening import check_outliers, screen, ungated
from torchmbf.exporting.call import export
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.particles import Particles, fit_gaussian
from torchmbf.models.checks.laws import require_density, require_draws
from torchmbf.models.checks.linearity import probe
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.step import Step
from torchmbf.models.structure import Structure
from torchmbf.models.values.arguments import warn_of_copies
from torchmbf.smoothers.base import Smoother
from torchmbf.smoothers.iterated import require_iterable
from torchmbf.smoothers.moments import MomentSmoother
from torchmbf.smoothers.sequences import fixed_interval

KEPT = ("cov", "nodes")


class Filter(nn.Module):
    """A recursive Bayesian filter. It holds its model, and no beliefs.

    To write one, subclass it and define `start`, `measure` and `advance`. They must be pure
    functions of tensors, which neither read their values nor change `self`. A belief is any tuple
    of tensors whose first axis is the run.

    Attributes:
        is_random: Whether it draws random numbers. If not, `generator` is left untouched.
        needs_gaussian_noise: Whether to refuse a model with a `likelihood` of its own.
        takes_draws: The methods of `noise` that a model's `sample_transition` may call. With none,
            such a model is refused.
        uses_linear_entries: Whether it relies on the model's `linear`, which is then checked.
        packs_readings: Whether a step may be given only the readings that are present, in slots
            that stand for other entries at each step. A class with a new update says so anew.
        takes_diagonal_prior: Whether `start` takes a prior whose root is only a diagonal
            `[1, 1, D]`, where the model holds no more.
        has_comparable_likelihood: Whether `log_likelihood` counts each measurement once, so that
            models and filters can be compared by it.
        outliers: The outlier rule that it was given, if any.
    """

    is_random = True
    needs_gaussian_noise = True
    takes_draws: tuple[str, ...] = ()
    uses_linear_entries = False
    packs_readings = False
    takes_diagonal_prior = False
    has_comparable_likelihood = True
    outliers: OutlierRule | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        warn_of_copies(cls)
        if {"measure", "recurse"} & vars(cls).keys() and "packs_readings" not in vars(cls):
            cls.packs_readings = False

    def __init__(self, model: Model, *, outliers: OutlierRule | None = None) -> None:
        super().__init__()
        require_model(model)
        if self.needs_gaussian_noise and not model.has_gaussian_noise:
            raise ValueError(
                f"{type(self).__name__} needs additive Gaussian measurement noise, but "
                f"{type(model).__name__} has a likelihood of its own; use AdaptiveDBF or "
                "BootstrapPF"
            )
        if not self.takes_draws:
            require_density(type(self).__name__, model, "use BootstrapPF or EnKF")
        self.model = model
        self.outliers = check_outliers(outliers, model)
        self.structure: Structure | None = None
        self._engine = Engine(type(self).__name__)
        self._probe(None)

    # What an author writes.

    def start(self, prior: Gaussian, draws: Draws) -> Any:
        """The belief about the first state, before its measurement."""
        raise NotImplementedError(f"{type(self).__name__} must define start(prior, draws)")

    def measure(self, predicted: Any, context: Context) -> tuple[Any, Report]:
        """The measurement update. It may not use `context.transition`.

        Returns:
            The filtered belief, and this step's results. These must include `"mean"`, `[B, D]`,
            and `"log_likelihood"`, `[B]`. Names that `Estimate` does not have go to its `extras`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define measure(predicted, context)")

    def advance(self, filtered: Any, context: Context) -> Any:
        """The time update: the prediction of the next state, by `context.transition`."""
        raise NotImplementedError(f"{type(self).__name__} must define advance(filtered, context)")

    def recurse(self, predicted: Any, context: Context) -> tuple[Any, Report]:
        """A whole step: the next prediction, and this step's results.

        Override it in place of `measure` and `advance` if the update looks ahead at the move.
        """
        returned, name = self.measure(predicted, context), type(self).__name__
        filtered, report = reports.require_pair(f"{name}.measure", "the filtered belief", returned)
        return reports.require_belief(f"{name}.advance", self.advance(filtered, context)), report

    def state_moments(self, predicted: Any, context: Context) -> Gaussian:
        """The mean and covariance of a prediction. It is given for `Gaussian` and `Particles`."""
        if isinstance(predicted, Particles):
            return fit_gaussian(predicted, state_space(self.model))
        if not isinstance(predicted, Gaussian):
            raise TypeError(
                f"outliers, predicted moments, innovations and forecasts need a belief that is a "
                f"Gaussian or Particles, but that of {type(self).__name__} is a "
                f"{type(predicted).__name__}; define state_moments(predicted, context)"
            )
        return predicted

    def measurement_moments(self, predicted: Any, context: Context) -> Gaussian:
        """The same of the measurement, with the model's noise in the last columns of the root."""
        if isinstance(predicted, Particles):
            return context.measurement.moments(predicted)
        mean, root = self.state_moments(predicted, context)
        return context.measurement.linearize(mean).predict(root).marginal()

    def make_smoother(self) -> Smoother:
        """How `smooth` and `FixedLag` go backward: by default on the filtered moments."""
        return MomentSmoother(self)

    @property
    def num_points(self) -> int:
        """At about how many points of each run a step evaluates the model."""
        return 1

    @property
    def workspace_size(self) -> int:
        """About how many numbers one run's step holds in matrices that grow with `num_points`."""
        return 0

    @property
    def jacobian_entries(self) -> Entries:
        """The state entries in which a step takes the model's Jacobians, which are then checked."""
        return ()

    @property
    def keeps_cov(self) -> bool:
        """Whether a call that does not say what to `keep` keeps the covariance."""
        return True

    def learn(self, *names: str) -> Self:
        """Make values of the filter itself learnable. For the model's, call its own `learn`."""
        if names:
            raise ValueError(
                f"{type(self).__name__} has no {names[0]!r} to learn; for a model's parameter, "
                "call that model's learn"
            )
        return self

    def learned(self) -> dict[str, Tensor]:
        """The present learnable values, except for those of `self.model`."""
        return {}

    # Whole sequences.

    @outside_graphs
    def forward(
        self,
        observations: Tensor,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        covariates: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_cov: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = KEPT,
        truncate: int | None = None,
    ) -> Result:
        """Filter whole sequences.

        Args:
            observations: `[B, T, P]`. NaN means not measured, entry by entry.
            times: Measurement times, `[T]` or `[B, T]`, in order.
            controls: `[B, T, U]`; `controls[:, k]` drives the move from step `k` to `k + 1`.
            covariates: `[B, T, P, K]`: what comes with each reading, for `step.covariates`. It
                may be NaN where the reading is missing.
            lengths: Each run's number of steps, `[B]`. What lies beyond is ignored.
            initial_mean: A prior mean for each run, `[B, D]`.
            initial_cov: A prior covariance for each run, `[B, D, D]`.
            generator: The source of randomness; by default torch's global one.
            keep: Which of `"cov"`, `"nodes"`, `"particles"`, `"nis"`, `"predicted"` and
                `"innovation"` to compute and keep.
            truncate: Let gradients pass back only within windows of this many steps.
        """
        if truncate is not None and truncate < 1:
            raise ValueError(f"truncate must be at least 1; got {truncate}")
        inputs = check_sequence(
            self.model,
            observations,
            times,
            controls,
            lengths,
            initial_mean,
            initial_cov,
            covariates,
        )
        scan = partial(self._scan, keep=check_keep(self._kept(keep)), truncate=truncate)
        keys = sequences.keys_of(self, inputs, generator)
        return sequences.as_result(*sequences.run(self, scan, inputs, keys))

    @outside_graphs
    def smooth(
        self,
        observations: Tensor,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        covariates: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_cov: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = KEPT,
        num_paths: int | None = None,
        iterations: int = 1,
    ) -> Result:
        """Estimate each state from the whole sequence. It takes what the filter's call takes.

        The results that describe the state are the smoother's. The others, such as the
        likelihood, are those of the filter's forward pass.

        With `num_paths`, so many whole paths are drawn from the posterior, and returned as
        `particles`, `[B, T, num_paths, D]`. Each of the `iterations` after the first is a Kalman
        smoother on the model linearised at the smoothed states: a Gauss-Newton step.
        """
        if (iterations := require_count("iterations", iterations)) > 1:
            require_iterable(self.make_smoother())
        if num_paths is not None:
            num_paths = require_count("num_paths", num_paths)
        inputs = check_sequence(
            self.model,
            observations,
            times,
            controls,
            lengths,
            initial_mean,
            initial_cov,
            covariates,
        )
        keep = check_keep(self._kept(keep))
        passes = partial(
            fixed_interval, self, keep=keep, num_paths=num_paths, iterations=iterations
        )
        keys = sequences.keys_of(self, inputs, generator, twice=True, random=bool(num_paths))
        return sequences.as_result(*sequences.run(self, passes, inputs, keys))

    @outside_graphs
    def forecast(
        self,
        observations: Tensor,
        steps: int,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        covariates: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_cov: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Forecast:
        """Filter, and then predict the states and measurements of the next `steps` steps.

        It takes what the filter's call takes, but `times`, `controls` and `covariates` have
        `T + steps` rows. A reading whose covariates are NaN is forecast as NaN.
        With `lengths`, each run's forecast begins after its own last measurement.
        """
        given = {"times": times, "controls": controls, "covariates": covariates}
        prior = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        return forecasting.forecast(self, observations, steps, lengths, generator, given | prior)

    # One measurement at a time.

    def stream(
        self,
        *,
        time: float = 0.0,
        history: float = 0.0,
        initial_mean: Any = None,
        initial_cov: Any = None,
        batch_size: int | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = KEPT,
    ) -> Stream:
        """A `Stream` for live data, which holds its belief and runs as native code where it can.

        The filter and its model are frozen: the stream copies them now, sees no later change to
        them, and passes no gradients. For those, use `init`, `update` and `predict`.

        Args:
            time: The time that the prior describes.
            history: By how much a reading's time may lie before the stream's.
            initial_mean: The prior's mean, `[D]`; by default the model's.
            initial_cov: Its covariance, `[D, D]`.
            batch_size: The number of runs, which share one clock. With it, each array that goes
                in or comes out has a first axis for them.
            generator: The source of randomness; by default torch's global one.
            keep: What `estimate` holds, as for a whole sequence.
        """
        return Stream(
            self,
            time=time,
            history=history,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            batch_size=batch_size,
            generator=generator,
            keep=self._kept(keep),
        )

    def init(
        self,
        batch_size: int,
        *,
        initial_mean: Tensor | None = None,
        initial_cov: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> State:
        """The state before the first measurement, for streaming with `step`."""
        return calls.init(self, batch_size, initial_mean, initial_cov, generator)

    def step(
        self,
        state: State,
        observation: Tensor,
        *,
        time: float | Tensor | None = None,
        dt: float | Tensor | None = None,
        control: Tensor | None = None,
        covariates: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = KEPT,
    ) -> tuple[State, Estimate]:
        """Take in one measurement and move on to the next step.

        The first step checks the model. After it nothing is read back from a GPU, so a failed run
        is only marked, without a warning.

        Args:
            state: From `init` or the previous `step`.
            observation: `[B, P]`.
            time: This measurement's time, a number or `[B]`; by default the sum of earlier `dt`.
            dt: The time until the next measurement, a number or `[B]`; by default the model's.
            control: `[B, U]`, which drives the move to the next step.
            covariates: `[B, P, K]`: what comes with each reading.
            generator: The source of randomness; by default torch's global one.
            keep: As for a whole sequence.
        """
        given = (observation, time, dt, control, self._kept(keep), covariates)
        return calls.step(self, state, given, generator)

    def predict(
        self,
        state: State,
        *,
        dt: float | Tensor | None = None,
        control: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> State:
        """Move on to the time of the next measurement.

        Without an `update` since the last move, it counts as a step in which nothing was measured.

        Args:
            state: From `init`, `update`, `predict` or `step`.
            dt: The time to move on by, a number or `[B]`; by default the model's.
            control: `[B, U]`, which drives this move; by default the one given to `update`.
            generator: The source of randomness, if there was no `update`.
        """
        return calls.predict(self, state, dt, control, generator)

    def update(
        self,
        state: State,
        observation: Tensor,
        *,
        time: float | Tensor | None = None,
        control: Tensor | None = None,
        covariates: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = KEPT,
    ) -> tuple[State, Estimate]:
        """Take in one measurement, and stay at its time.

        Args:
            state: From `init`, `predict` or `step`.
            observation: `[B, P]`.
            time: This measurement's time, a number or `[B]`; by default the sum of earlier `dt`.
            control: `[B, U]`, the input from now on, if it is known. It matters only to a model
                that reads it in `observe`, and to filters whose estimate looks at the next move.
            covariates: `[B, P, K]`: what comes with each reading.
            generator: The source of randomness; by default torch's global one.
            keep: As for a whole sequence.
        """
        given = (observation, time, None, control, self._kept(keep), covariates)
        return calls.update(self, state, given, generator)

    # Native code.

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Fuse every call into native code, however short, and `step` too.

        What cannot be fused runs in torch, with a warning that says why. On an NVIDIA GPU a
        sequence becomes one CUDA kernel. With `options`, on other GPUs, and for `step` on any GPU,
        the step goes through `torch.compile` instead.
        """
        self._engine.force(options, self.model.initial_mean.device)
        return self

    @property
    def is_compiled(self) -> bool:
        """Whether `compile` has been called."""
        return self._engine.forced

    @property
    def last_engine(self) -> str | None:
        """What took the steps of this thread's last call.

        It is `"fused"`, `"torch"`, `"torch.compile"`, `"mixed"` for several, or `None` before any.
        """
        used = self._engine.used
        return "mixed" if len(used) > 1 else next(iter(used), None)

    def export(
        self,
        folder: str | os.PathLike[str],
        *,
        name: str = "filter",
        controls: int | None = None,
        covariates: int | None = None,
        keep: Iterable[str] = KEPT,
    ) -> list[Path]:
        """Write the filter, with its model's present values and type, as C99.

        Args:
            folder: Where to write. Only an earlier export that nobody has edited is replaced.
            name: That of the header and the source, and the start of every name in them.
            controls: Their number `U`; by default as many as the model cannot do without.
            covariates: The same for the number `K` that come with each reading.
            keep: What the estimate holds, as for a whole sequence; `"nodes"` is left out.

        Returns:
            The paths of the header, the source, and the example program `main.c`.

        Raises:
            ValueError: The step uses an operation that cannot be written as C, which is named.
            FileExistsError: A file of someone else's is in the way.
        """
        return export(self, folder, name, controls, covariates, check_keep(self._kept(keep)))

    # What all those calls are built on.

    def _scan(
        self, inputs: Inputs, keys: Keys, keep: tuple[str, ...], truncate: int | None
    ) -> Report:
        """Every step's results in a checked call."""
        return sequences.scan(self, partial(self._step, keep=keep), inputs, keys, truncate)

    def _step(
        self,
        carried: Any,
        inputs: tuple[Any, ...],
        keep: tuple[str, ...],
        complete: bool = False,
        width: int | None = None,
    ) -> tuple[Any, Report]:
        """One step as a function of tensors alone, which any engine can run."""
        context = make_context(self.model, self.structure, inputs, keep, complete, width)
        return self._update_by(self.recurse, carried, context)

    def _update_by(self, rule: Rule, carried: Any, context: Context) -> tuple[Any, Report]:
        """`measure` or `recurse` behind the outlier rule, with the results that are derived."""
        predicted, keep, space = ungated(carried), context.keep, state_space(self.model)
        if self.outliers is not None or "innovation" in keep:
            expected = self.measurement_moments(predicted, with_fresh_draws(context))
        screened = self.outliers and screen(self.outliers, carried, expected, context)
        returned = rule(predicted, screened.context if screened else context)

        method = f"{type(self).__name__}.{'measure' if self._has_halves else 'recurse'}"
        belief, report = reports.require_pair(method, "the next prediction", returned)
        report = reports.checked_report(method, report, context)
        if screened:
            belief, report = screened.conclude(belief, report)
        report["mean"] = space.wrap(report["mean"])
        if "predicted" in keep:
            moments = self.state_moments(predicted, context)
            report |= reports.describe_moments("predicted", moments, space)
        if "innovation" in keep:
            report |= reports.describe_innovation(expected, context.observation)
        return belief, reports.in_entries(report, context.measurement)

    @property
    def _has_halves(self) -> bool:
        """Whether a step is `measure` and then `advance`, so that they can be taken apart."""
        return type(self).recurse is Filter.recurse

    def _steps_like(self, owner: type["Filter"]) -> bool:
        """Whether its step is still that of this class, which a special smoother relies on."""
        names = ("measure", "advance", "recurse")
        return all(getattr(getattr(self, n), "__func__", None) is getattr(owner, n) for n in names)

    @property
    def _failure(self) -> str | None:
        """What a log-likelihood of −∞ means, if more than an overflow."""
        return None

    @property
    def _rounding_gain(self) -> float:
        """The factor by which a step magnifies the rounding of the state."""
        return 1.0

    def _kept(self, keep: Iterable[str]) -> Iterable[str]:
        return ("nodes",) if keep is KEPT and not self.keeps_cov else keep

    def _probe(self, inputs: Inputs | None) -> None:
        """Check the model's contract on a call, or before any, and find out its structure."""
        if inputs is None:
            require_supported(self.model)
        if self.model.initial_mean.is_meta:
            self.structure = self.structure or Structure()
        elif inputs is None:
            probing.before_any_call(self)
        else:
            probing.on_call(self, inputs)

    def _find_structure(self, steps: list[Step]) -> None:
        require_draws(type(self).__name__, self.model, steps[0], self.takes_draws)
        found = probe(self.model, steps, self.uses_linear_entries)
        if found != self.structure:
            self.structure = found

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _compat.filter_attributes(state)
        super().__setstate__({"_engine": Engine(type(self).__name__)} | state)
