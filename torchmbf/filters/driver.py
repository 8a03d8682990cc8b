"""The calls that all filters share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchmbf import linalg as la
from torchmbf.filters import batches, compiling, failures, threads
from torchmbf.filters.inputs import (
    Inputs,
    check_keep,
    check_moment,
    check_observation,
    check_prior,
    check_sequence,
    require_model,
)
from torchmbf.filters.keys import Keys
from torchmbf.filters.loop import filter_sequences
from torchmbf.filters.results import Estimate, Report, Result, State, fields
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import Draws, check_generator, draw_keys
from torchmbf.messages.gaussian import Gaussian, Observation
from torchmbf.models.factors import Factor, factors
from torchmbf.models.model import Model
from torchmbf.models.step import Step, convert, packed, require_shape
from torchmbf.models.structure import Structure, probe

_KEPT = ("cov", "nodes")


class Context(NamedTuple):
    """What one recursion has to work with, beside the belief."""

    transition: Factor
    measurement: Factor
    observation: Observation
    draws: Draws
    keep: tuple[str, ...]


class _FirstState(State):
    """A state that has not been stepped, whose tensors may not have their lasting shapes yet."""

    __slots__ = ()


class Filter(nn.Module):
    """The calls that all filters share. A filter holds its model, and no beliefs."""

    _random = True
    _needs_structure = False
    _needs_gaussian_noise = True

    def __init__(self, model: Model) -> None:
        super().__init__()
        require_model(model)
        if self._needs_gaussian_noise and not model._gaussian:
            raise ValueError(
                f"{type(self).__name__} needs additive Gaussian measurement noise, but "
                f"{type(model).__name__} has a likelihood of its own; use BootstrapPF, RBPF or MPF"
            )
        self.model = model
        self._structure: Structure | None = None
        self._compiled: Callable[..., tuple[Any, Report]] | None = None
        self._probe_without_inputs()
        la.keep_freed_memory()

    def forward(
        self,
        observations: Tensor,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mean: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = _KEPT,
        truncate: int | None = None,
    ) -> Result:
        """Filter whole sequences.

        Args:
            observations: `[B, T, P]`. NaN means not measured, entry by entry.
            times: Measurement times, `[T]` or `[B, T]`, in order.
            controls: `[B, T, U]`; `controls[:, k]` drives the move from step `k` to `k + 1`.
            lengths: Each run's number of steps, `[B]`. What lies beyond is ignored.
            initial_mean: A prior mean for each run, `[B, D]`.
            generator: The source of randomness; by default torch's global one.
            keep: Which of `"cov"`, `"nodes"`, `"particles"` and `"nis"` to compute and keep.
            truncate: Let gradients pass back only within stretches of this many steps.
        """
        if truncate is not None and truncate < 1:
            raise ValueError(f"truncate must be at least 1; got {truncate}")
        inputs = check_sequence(self.model, observations, times, controls, lengths, initial_mean)
        keep = check_keep(keep)
        # With gradients, a batch in which some run fails is filtered again.
        keys = self._call_keys(inputs, generator, remember=torch.is_grad_enabled())
        return self._solve(inputs, keys, partial(self._loop, keep=keep, truncate=truncate))

    def init(
        self,
        batch_size: int,
        *,
        initial_mean: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> State:
        """The state before the first measurement, for streaming with `step`."""
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1; got {batch_size}")
        self._probe_without_inputs()
        mean = check_prior(self.model, initial_mean, batch_size)
        with _own_settings(self.model):
            belief = self._first_belief(mean, self._keys((batch_size,), generator))
        return _FirstState(
            belief,
            mean.new_zeros((), dtype=torch.int64),
            mean.new_zeros((1, 1, 1), dtype=torch.float64),
            mean.new_zeros(batch_size, dtype=torch.bool),
        )

    def step(
        self,
        state: State,
        observation: Tensor,
        *,
        time: float | Tensor | None = None,
        dt: float | Tensor | None = None,
        control: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = _KEPT,
    ) -> tuple[State, Estimate]:
        """Take in one measurement and move on to the next step.

        Nothing is read back to the host, so a failed run is only marked, without a warning.

        Args:
            state: From `init` or the previous `step`.
            observation: `[B, P]`.
            time: This measurement's time, a number or `[B]`; by default the sum of earlier `dt`.
            dt: The time until the next measurement, a number or `[B]`; by default the model's.
            control: `[B, U]`, which drives the move to the next step.
            generator: The source of randomness; by default torch's global one.
            keep: As for a whole sequence.
        """
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or step; got {type(state).__name__}")
        if isinstance(dt, int | float) and not 0 <= dt < float("inf"):
            raise ValueError(f"dt must be finite and not negative; got {dt}")
        like, runs = self.model.initial_mean, len(state.failed)
        measured = check_observation(self.model, observation, runs)
        now = state.time if time is None else check_moment("time", time, like, runs)
        interval = check_moment("dt", self.model.dt if dt is None else dt, like, runs)
        if control is not None:
            control = convert("control", control, like)
            require_shape("control", control, {"runs": runs, "inputs": None})
            control = packed(control)[:, None]
        step = Step(state.count, now.to(like.dtype), interval.to(like.dtype), control)
        with _own_settings(self.model), self._own_threads(runs):
            if self._structure is None:
                self._probe([step])
            advance = self._stepper(isinstance(state, _FirstState), check_keep(keep))
            keys = self._keys((runs,), generator)
            belief, report = advance(state.belief, measured, step, keys)
        failed = state.failed | failures.broken(report)
        estimate = Estimate(failed=failed, **fields(failures.blank(report, failed)))
        return State(belief, state.count + 1, now + interval, failed), estimate

    def smooth(
        self,
        observations: Tensor,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        lengths: Tensor | None = None,
        initial_mean: Tensor | None = None,
        generator: torch.Generator | None = None,
        keep: Iterable[str] = _KEPT,
    ) -> Result:
        """Estimate each state from the whole sequence. It takes what the filter's call takes.

        EKF and UKF use the Rauch-Tung-Striebel smoother. BootstrapPF uses backward simulation,
        and its kept particles are then whole trajectories.
        """
        if type(self)._smooth is Filter._smooth:
            raise ValueError(f"{type(self).__name__} cannot smooth; use EKF, UKF or BootstrapPF")
        inputs = check_sequence(self.model, observations, times, controls, lengths, initial_mean)
        keep = check_keep(keep)
        keys = self._call_keys(inputs, generator, remember=True)
        return self._solve(inputs, keys, partial(self._smooth, keep=keep))

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compile the step, once for any sequence length. `options` go to `torch.compile`.

        Where there is no C++ compiler it warns, and the filter runs uncompiled.
        """
        if compiling.can_compile(self.model.initial_mean.device, options):
            self._compiled = compiling.compile_step(Filter._advance, options)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_compiled": None}

    # A filter defines these.

    @property
    def _points(self) -> int:
        """At about how many points of each run a step evaluates the model."""
        return 1

    def _start(self, prior: Gaussian, draws: Draws) -> Any:
        """The belief about the first state: a tuple of tensors whose first axis is the run."""
        raise NotImplementedError

    def _recurse(self, predicted: Any, context: Context) -> tuple[Any, Report]:
        """One measurement update and one time update: the next prediction, and the results."""
        raise NotImplementedError

    def _smooth(self, inputs: Inputs, keys: Keys, keep: tuple[str, ...]) -> Report:
        raise NotImplementedError

    # The driver.

    def _solve(self, inputs: Inputs, keys: Keys, run: Callable[[Inputs, Keys], Report]) -> Result:
        runs = len(inputs.observations)
        with _own_settings(self.model), self._own_threads(runs):
            self._probe(inputs.sample_steps())
            history = run(inputs, keys)
            lost = failures.find_failures(history)
            failed = (
                inputs.observations.new_zeros(runs, dtype=torch.bool)
                if lost is None
                else lost[:, -1]
            )
            if lost is not None:
                failures.explain(type(self).__name__, history, lost)
                if history["log_likelihood"].requires_grad and not failed.all():
                    history = batches.without_failed_gradients(history, failed, inputs, keys, run)
                history = failures.blank(history, lost)
        terms = history.pop("log_likelihood")
        totals = {"log_likelihood": terms.sum(1), "step_log_likelihood": terms, "failed": failed}
        return Result(**fields(history | totals))

    def _loop(
        self, inputs: Inputs, keys: Keys, keep: tuple[str, ...], truncate: int | None = None
    ) -> Report:
        return filter_sequences(self, inputs, keys, keep, truncate)

    def _advance(
        self, belief: Any, observation: Observation, step: Step, keys: Tensor, keep: tuple[str, ...]
    ) -> tuple[Any, Report]:
        transition, measurement = factors(self.model, step, self._structure or Structure())
        draws = Draws(keys, observation.value.dtype)
        context = Context(transition, measurement, observation, draws, keep)
        belief, report = self._recurse(belief, context)
        report["mean"] = wrap(report["mean"], self.model.state_angles)
        return belief, {name: la.for_stacking(value) for name, value in report.items()}

    def _stepper(self, first: bool, keep: tuple[str, ...]) -> Callable[..., tuple[Any, Report]]:
        # A first step has other shapes than the rest, and would cost a second compilation.
        advance = Filter._advance if first or self._compiled is None else self._compiled
        return partial(advance, self, keep=keep)

    def _first_belief(self, mean: Tensor, keys: Tensor) -> Any:
        prior = Gaussian(la.arrange(mean[:, None]), self.model._root("initial_cov"))
        return self._start(prior, Draws(keys, mean.dtype))

    def _keys(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        like = self.model.initial_mean
        check_generator(generator)
        if not self._random:
            return like.new_zeros((), dtype=torch.int64).expand(shape)
        return draw_keys(shape, like.device, generator)

    def _call_keys(self, inputs: Inputs, generator: torch.Generator | None, remember: bool) -> Keys:
        runs = len(inputs.observations)
        return Keys(lambda steps: self._keys((steps, runs), generator), remember)

    def _own_threads(self, runs: int) -> AbstractContextManager[None]:
        small = self.model.initial_mean.is_cpu and threads.is_small(self.model, runs, self._points)
        return threads.limited_to(1 if small else torch.get_num_threads())

    def _probe(self, steps: list[Step]) -> None:
        if self.model.initial_mean.is_meta:
            self._structure = self._structure or Structure()
        else:
            self._structure = probe(self.model, steps, self._needs_structure)

    def _probe_without_inputs(self) -> None:
        like, dt = self.model.initial_mean, self.model.dt
        steps = [
            Step(
                like.new_full((), index, dtype=torch.int64),
                like.new_full((1, 1, 1), index * dt),
                like.new_full((1, 1, 1), dt),
                None,
            )
            for index in range(2)
        ]
        try:
            with _own_settings(self.model):
                self._probe(steps)
        except (TypeError, AttributeError, IndexError):
            # The model may need controls. It is probed on its first real step, where a true
            # fault is raised again.
            self._structure = None


@contextmanager
def _own_settings(model: Model) -> Iterator[None]:
    """Switch off autocast, which would ruin covariances, and the validation of distributions.

    Validation reads values back to the host, and would raise for a single NaN particle.
    """
    device = model.initial_mean.device.type
    with ExitStack() as stack:
        if device != "meta" and torch.is_autocast_enabled(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if not model._gaussian:
            stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
            Distribution.set_default_validate_args(False)
        yield
