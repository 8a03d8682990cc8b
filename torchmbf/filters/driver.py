"""The calls that all filters share."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.execution import batches, failures, precision, probing
from torchmbf.execution.engine import Engine
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import (
    Inputs,
    check_keep,
    check_moment,
    check_observation,
    check_prior,
    check_sequence,
    contradiction,
    is_single,
    require_model,
    require_supported,
)
from torchmbf.execution.key_source import KeySource
from torchmbf.execution.keys import Keys
from torchmbf.execution.settings import is_traced, own_settings
from torchmbf.filters.context import Context, checked_step
from torchmbf.filters.pickles import upgraded
from torchmbf.filters.results import Estimate, Result, State, fields
from torchmbf.filters.streaming import Arguments, QuickState, Stream, is_checked
from torchmbf.kernels import Size
from torchmbf.linalg import Entries
from torchmbf.messages.angles import wrap
from torchmbf.messages.draws import Draws, check_generator, draw_keys
from torchmbf.messages.gaussian import Gaussian, Observation
from torchmbf.models.contract import check_contract
from torchmbf.models.devices import clock_device
from torchmbf.models.factors import factors
from torchmbf.models.model import Model
from torchmbf.models.noise import prior_root
from torchmbf.models.step import Step, Timeline, as_step, convert, require_shape
from torchmbf.models.structure import Structure, probe

_KEPT = ("cov", "nodes")


class _FirstState(State):
    """A state that has not been stepped, whose tensors may not have their lasting shapes yet."""

    __slots__ = ()


class Filter(nn.Module):
    """The calls that all filters share. A filter holds its model, and no beliefs.

    To write one, subclass it and define `start` and `recurse`.

    Attributes:
        is_random: Whether it draws random numbers. If not, `generator` is left untouched.
        needs_gaussian_noise: Whether to refuse a model with a `likelihood` of its own.
        uses_linear_entries: Whether it relies on the model's `linear`, which is then checked.
    """

    is_random = True
    needs_gaussian_noise = True
    uses_linear_entries = False
    _can_smooth = False
    # Groups of entries whose particles only a measurement of those very entries can weigh.
    _weighed_alone: tuple[Entries, ...] = ()

    def __init__(self, model: Model) -> None:
        super().__init__()
        require_model(model)
        if self.needs_gaussian_noise and not model.has_gaussian_noise:
            raise ValueError(
                f"{type(self).__name__} needs additive Gaussian measurement noise, but "
                f"{type(model).__name__} has a likelihood of its own; use BootstrapPF, RBPF or MPF"
            )
        self.model = model
        self.structure: Structure | None = None
        self._engine = Engine(type(self).__name__)
        self._probe_without_inputs()

    def start(self, prior: Gaussian, draws: Draws) -> Any:
        """The belief about the first state: a tuple of tensors whose first axis is the run."""
        raise NotImplementedError(f"{type(self).__name__} must define start(prior, draws)")

    def recurse(self, predicted: Any, context: Context) -> tuple[Any, Report]:
        """One measurement update and one time update.

        It must be a pure function of tensors, which neither reads their values nor changes `self`.

        Returns:
            The next prediction, and this step's results by their names in `Estimate`. These must
            include `"mean"`, `[B, D]`, and `"log_likelihood"`, `[B]`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define recurse(predicted, context)")

    @property
    def num_points(self) -> int:
        """At about how many points of each run a step evaluates the model."""
        return 1

    @property
    def jacobian_entries(self) -> Entries:
        """The state entries in which a step takes the model's Jacobians, which are then checked."""
        return ()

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
            truncate: Let gradients pass back only within windows of this many steps.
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
        with own_settings(self.model):
            belief = self._first_belief(mean, self._keys((batch_size,), generator))
        return _FirstState(
            belief,
            mean.new_zeros((), dtype=torch.int64),
            torch.zeros(1, 1, 1, dtype=torch.float64, device=clock_device(mean)),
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

        The first step checks the model. After it nothing is read back from a GPU, so a failed run
        is only marked, without a warning.

        Args:
            state: From `init` or the previous `step`.
            observation: `[B, P]`.
            time: This measurement's time, a number or `[B]`; by default the sum of earlier `dt`.
            dt: The time until the next measurement, a number or `[B]`; by default the model's.
            control: `[B, U]`, which drives the move to the next step.
            generator: The source of randomness; by default torch's global one.
            keep: As for a whole sequence.
        """
        given, keys = (
            Arguments(observation, time, self.model.dt if dt is None else dt, control, keep),
            None,
        )
        if type(state) is QuickState and state.ticket is not None:
            stream, flat, count, due = state.ticket
            if stream.fits(self, given, count, due):
                if self.is_random or generator is not None:
                    keys = self._keys((len(observation),), generator)
                if taken := stream.step(flat, count, due if time is None else time, given, keys):
                    return taken
        return self._step(state, given, generator, keys)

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
        if not self._can_smooth:
            raise ValueError(f"{type(self).__name__} cannot smooth; use EKF, UKF or BootstrapPF")
        inputs = check_sequence(self.model, observations, times, controls, lengths, initial_mean)
        keep = check_keep(keep)
        keys = self._call_keys(inputs, generator, remember=True)
        return self._solve(inputs, keys, partial(self._smooth, keep=keep))

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Fuse every call into native code, however short, and `step` too.

        What cannot be fused runs in torch, with a warning that says why. With `options`, or on a
        GPU, the step goes through `torch.compile` instead, which takes them.
        """
        self._engine.force(options, self.model.initial_mean.device)
        return self

    @property
    def is_compiled(self) -> bool:
        """Whether `compile` has been called."""
        return self._engine.forced

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(type(self).__name__, state))

    @property
    def _rounding_gain(self) -> float:
        """The factor by which a step magnifies the rounding of the state."""
        return 1.0

    def _smooth(self, inputs: Inputs, keys: Keys, keep: tuple[str, ...]) -> Report:
        raise NotImplementedError

    def _solve(self, inputs: Inputs, keys: Keys, run: Callable[[Inputs, Keys], Report]) -> Result:
        runs = len(inputs.observations)
        with own_settings(self.model):
            self._probe(inputs)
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
            self._check_precision(inputs, history)
        terms = history.pop("log_likelihood")
        totals = {"log_likelihood": terms.sum(1), "step_log_likelihood": terms, "failed": failed}
        return Result(**fields(history | totals))

    def _loop(
        self, inputs: Inputs, keys: Keys, keep: tuple[str, ...], truncate: int | None = None
    ) -> Report:
        size, belief = self._size(inputs), self._first_belief(inputs.initial_mean, keys.prior)
        # In torch, runs with nothing missing can share a covariance. One kernel serves all data.
        advance = partial(self._advance, keep=keep, complete=False)
        shortcut = partial(advance, complete=inputs.complete)
        given = (inputs.observations, keys, *inputs.timeline)
        history = self._engine.scan(
            advance, belief, given, size, inputs.lengths, truncate, shortcut
        )
        return batches.hold_last(history, inputs.lengths)

    def _advance(
        self, belief: Any, inputs: tuple[Any, ...], keep: tuple[str, ...], complete: bool
    ) -> tuple[Any, Report]:
        """One step, as a function of tensors alone. `complete` says that nothing is missing."""
        values, keys, *moment = inputs
        value, seen = la.arrange(values[:, None]), None
        if not complete:
            measured = value == value
            value, seen = torch.where(measured, value, 0), measured.to(value.dtype)
        observation = Observation(value, seen, self.model.observation_angles)
        both = factors(self.model, as_step(*moment), self.structure or Structure(), seen)
        context = Context(*both, observation, Draws(keys, value.dtype), keep)
        belief, report = checked_step(type(self).__name__, self.recurse(belief, context), context)
        return belief, report | {"mean": wrap(report["mean"], self.model.state_angles)}

    def _step(
        self, state: State, given: Arguments, generator: torch.Generator | None, keys: Tensor | None
    ) -> tuple[State, Estimate]:
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or step; got {type(state).__name__}")
        like, runs, time = self.model.initial_mean, len(state.failed), given.time
        measured, control = check_observation(self.model, given.observation, runs), None
        now = state.time if time is None else check_moment("time", time, like, runs)
        interval = check_moment("dt", given.dt, like, runs)
        if given.control is not None:
            control = convert("control", given.control, like)
            require_shape("control", control, {"runs": runs, "inputs": None})
            control = control[:, None]
        first, plain = isinstance(state, _FirstState), not is_traced()
        if time is not None and plain and now.is_cpu and not first:
            failures.warn_once(self, "intervals", contradiction(time, now, state.time, interval))
        # In torch, a step is shorter if it knows that nothing is missing.
        on_host, moment = plain and like.is_cpu, (state.count[None], now, interval, control)
        complete = on_host and not self._engine.forced and not measured.isnan().any()
        with own_settings(self.model):
            if (first and plain) or self.structure is None:
                self._probe(self._one_step(measured, moment, None))
            advance = partial(self._advance_state, keep=check_keep(given.keep), complete=complete)
            keys = self._keys((runs,), generator) if keys is None else keys
            carry, inputs = (
                (state.belief, moment[0], state.time, state.failed),
                (measured, keys, *moment[1:]),
            )
            (belief, count, due, failed), report, fused = self._engine.step(
                advance, carry, inputs, first
            )
            if on_host and is_checked(int(state.count)):
                history = {name: x[:, None] for name, x in report.items()}
                self._check_precision(self._one_step(measured, moment, time), history)
        state = State(belief, count[0], due[: max(len(now), len(interval))], failed)
        if fused and (stepper := self._engine.stepper(tuple(state), inputs, report)):
            pattern = given._replace(
                observation=measured, control=None if control is None else control[:, 0]
            )
            state = Stream(self, stepper, pattern, state, report).admit(state)
        return state, Estimate(failed=failed, **fields(report))

    def _advance_state(
        self, state: tuple[Any, ...], inputs: tuple[Any, ...], keep: tuple[str, ...], complete: bool
    ) -> tuple[Any, Report]:
        """A streamed step, which also counts, keeps the time in float64 and marks failed runs."""
        (belief, count, _, failed), (values, keys, now, interval, control) = state, inputs
        moment = (count, _as(now, values), _as(interval, values), control)
        belief, report = self._advance(belief, (values, keys, *moment), keep, complete)
        failed = failed | failures.broken(report)
        return (belief, count + 1, now + interval, failed), failures.blank(report, failed)

    def _size(self, inputs: Inputs) -> Size:
        runs, steps = inputs.observations.shape[:2]
        return Size(runs, steps, self.num_points, inputs.observations.device)

    def _first_belief(self, mean: Tensor, keys: Tensor) -> Any:
        prior = Gaussian(la.arrange(mean[:, None]), prior_root(self.model))
        return self.start(prior, Draws(keys, mean.dtype))

    def _keys(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        like = self.model.initial_mean
        check_generator(generator)
        if not self.is_random:
            return like.new_zeros((), dtype=torch.int64).expand(shape)
        if isinstance(generator, KeySource):
            return generator.keys(shape[0]).to(like.device)
        return draw_keys(shape, like.device, generator)

    def _call_keys(self, inputs: Inputs, generator: torch.Generator | None, remember: bool) -> Keys:
        runs, steps = inputs.observations.shape[:2]
        keys = Keys(lambda count: self._keys((count, runs), generator), steps)
        if remember:
            keys.whole()
        return keys

    def _one_step(self, measured: Tensor, moment: tuple[Any, ...], time: Any) -> Inputs:
        """A streamed step as a call of length 1."""
        moment = (moment[0], _as(moment[1], measured), _as(moment[2], measured), moment[3])
        timeline = Timeline._make(None if field is None else field[:, None] for field in moment)
        mean = self.model.initial_mean.expand(len(measured), -1)
        return Inputs(measured[:, None], False, timeline, None, mean, is_single(time))

    def _probe(self, inputs: Inputs) -> None:
        """Check the model's contract on this call, and find out its structure."""
        if self.model.initial_mean.is_meta:
            self.structure = self.structure or Structure()
            return
        with probing.unless_known(self, self.model, inputs) as (contract, structure):
            if not (contract or structure):
                return
            steps, first, mean = probing.choose_steps(self.model, inputs)
            if contract and not is_traced():
                many = self.num_points > 1
                for doubt in check_contract(self.model, first, mean, many, self.jacobian_entries):
                    failures.warn_once(self, doubt.partition(":")[0], doubt)
            self._find_structure(steps)

    def _probe_without_inputs(self) -> None:
        require_supported(self.model)
        if self.model.initial_mean.is_meta:
            self.structure = self.structure or Structure()
            return
        steps = probing.default_steps(self.model)
        probing.forget(self)
        with own_settings(self.model):
            try:
                self._find_structure(steps)
            except (TypeError, AttributeError, IndexError, RuntimeError):
                # The model may need controls, or a batch of one size. It is probed on its first
                # real step, where a true fault is raised again.
                self.structure = None
            except ValueError:
                probing.require_jacobians(self.model, steps[0])
                raise

    def _find_structure(self, steps: list[Step]) -> None:
        found = probe(self.model, steps, self.uses_linear_entries)
        message = probing.unweighted(self.model, steps[0], self._weighed_alone)
        failures.warn_once(self, "unweighted", message)
        if found != self.structure:
            self.structure = found

    @torch.no_grad()
    def _check_precision(self, inputs: Inputs, history: Report) -> None:
        if self.model.initial_mean.is_meta or is_traced():
            return
        if not failures.has_warned(self, "times"):
            failures.warn_once(self, "times", precision.coarse_times(self.model, inputs))
        if not failures.has_warned(self, "values"):
            message = precision.coarse_values(self.model, inputs, history, self._rounding_gain)
            failures.warn_once(self, "values", message)


def _as(moment: Tensor, like: Tensor) -> Tensor:
    """A float64 time in the model's type, on a device that may have no float64."""
    return moment.to(like.dtype) if like.is_cpu else moment.to(like.dtype).to(like.device)
