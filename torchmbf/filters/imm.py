"""The interacting multiple model filter."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.reports import describe
from torchmbf.execution.settings import is_traced
from torchmbf.filters.base import Filter
from torchmbf.filters.kalman import EKF, UKF
from torchmbf.filters.modes import Mode, check_filters, check_probabilities
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, evidence
from torchmbf.messages.mixtures import collapse, log_probabilities
from torchmbf.messages.outliers import OutlierRule
from torchmbf.messages.particles import Particles, weigh
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.smoothers.base import Forward, Smoother
from torchmbf.smoothers.switching import SwitchingSmoother


class Modes(NamedTuple):
    """Each mode's belief about the state, and the modes' log-probabilities `[B, M]`."""

    beliefs: tuple[Gaussian, ...]
    log_probabilities: Tensor


class IMM(Filter):
    """The interacting multiple model filter, for a system that switches between `M` models.

    The mode at a step sets both the move to that step and its measurement. The prior, the names
    and the default interval are those of the first filter's model, which is `self.model`.

    Args:
        filters: One for each mode, all on the same state and measurement: `EKF`, `UKF`, or a
            filter of your own whose belief is a `Gaussian`.
        switching: `[M, M]`: `switching[i, j]` is the probability of mode `j` at the next step,
            given mode `i` now, whatever the interval; only over one of zero does no mode switch.
            It is learned after `learn`, or if given as an `nn.Parameter`. That gets its gradient,
            but is not among `parameters()`, which keep the probabilities valid.
        initial: The modes' probabilities at the first measurement, `[M]`; by default equal.
        outliers: A `Gate`, `Huber` or `StudentT`, which judges readings by all modes together.
    """

    is_random = False
    needs_gaussian_noise = False
    takes_draws = ("normal",)
    _switching: Tensor
    _initial: Tensor

    def __init__(
        self,
        filters: Sequence[Filter],
        switching: Tensor | Sequence[Sequence[float]],
        initial: Tensor | Sequence[float] | None = None,
        *,
        outliers: OutlierRule | None = None,
    ) -> None:
        filters = check_filters(filters)
        super().__init__(filters[0].model, outliers=outliers)
        self.filters = nn.ModuleList(filters)
        self.is_random = any(each.is_random for each in filters)
        self.packs_readings = all(each.packs_readings for each in filters)
        count, like = len(filters), self.model.initial_mean
        self.noise_levels: tuple[float, ...] = (1.0,) * count
        initial = [1 / count] * count if initial is None else initial
        # What is learned is a shift of the log-probabilities from where they start.
        self.shifts = nn.ParameterDict()
        for name, value, axes in (("switching", switching, 2), ("initial", initial, 1)):
            start = check_probabilities(name, value, (count,) * axes, like)
            if isinstance(value, nn.Parameter) and not like.is_meta:
                value.data, start = start.detach(), value  # Converted in place, as by .to().
            self.register_buffer(f"_{name}", start)
            self.shifts[name] = nn.Parameter(
                torch.zeros_like(start), isinstance(value, nn.Parameter)
            )

    @classmethod
    def from_noise_levels(
        cls,
        model: Model,
        levels: Sequence[float] = (0.2, 1.0, 5.0),
        persistence: float = 0.95,
        *,
        unscented: bool = False,
        outliers: OutlierRule | None = None,
    ) -> Self:
        """An IMM for any one model, whose modes differ in the strength of the process noise.

        Args:
            model: The state-space model, which all modes share.
            levels: Each mode's factor on the standard deviations of the process noise.
            persistence: The probability of staying in a mode for one more step. The other modes
                share the rest equally.
            unscented: Use `UKF` for each mode, in place of `EKF`.
            outliers: As for `IMM`.
        """
        if not (
            isinstance(levels, Sequence)
            and len(levels) > 1
            and all(isinstance(level, Real) and 0 <= level < math.inf for level in levels)
        ):
            raise ValueError(f"levels must be two or more factors of at least 0; got {levels!r}")
        if not isinstance(persistence, Real) or not 0 <= persistence <= 1:
            raise ValueError(f"persistence must be a probability; got {persistence!r}")
        modes, leave = range(len(levels)), (1 - persistence) / (len(levels) - 1)
        switching = [[persistence if i == j else leave for j in modes] for i in modes]
        each = UKF(model) if unscented else EKF(model)
        built = cls([each] * len(levels), switching, outliers=outliers)
        built.noise_levels = tuple(map(float, levels))
        return built

    def learn(self, *names: str) -> Self:
        """Make `"switching"` or `"initial"` learnable. A probability of zero stays zero."""
        for name in names:
            if name not in self.shifts:
                raise ValueError(
                    f"IMM can learn 'switching' and 'initial', not {name!r}; for a model's "
                    "parameter, call that model's learn"
                )
            self.shifts[name].requires_grad_()
        return self

    def learned(self) -> dict[str, Tensor]:
        """The present learnable values, except for those of `self.model`."""
        names = [name for name, shift in self.shifts.items() if shift.requires_grad]
        values = {name: getattr(self, name).detach() for name in names}
        for index, mode in enumerate(self._modes):
            if (model := mode.filter.model) is not self.model:
                values |= {f"filters.{index}.model.{k}": x for k, x in model.learned().items()}
        return values

    @property
    def switching(self) -> Tensor:
        """The present switching matrix, `[M, M]`."""
        return self._log("switching").exp()

    @property
    def initial(self) -> Tensor:
        """The present probabilities of the modes at the first measurement, `[M]`."""
        return self._log("initial").exp()

    @property
    def num_points(self) -> int:
        return max(mode.filter.num_points for mode in self._modes)

    def start(self, prior: Gaussian, draws: Draws) -> Modes:
        for name, given in self._given_parameters().items():
            if given.is_cpu and not is_traced() and not (given >= 0).all():
                raise ValueError(
                    f"the nn.Parameter given as {name[1:]} has become negative; optimise the "
                    "filter's parameters() in its place, which keep probabilities valid"
                )
        beliefs = tuple(mode.start(prior, draws) for mode in self._modes)
        return Modes(beliefs, self._log("initial").expand(len(prior.mean), -1))

    def measure(self, predicted: Modes, context: Context) -> tuple[Modes, Report]:
        pairs = zip(self._modes, predicted.beliefs, strict=True)
        filtered, fits = zip(*(mode.measure(x, context) for mode, x in pairs), strict=True)
        prior = Particles(predicted.log_probabilities, predicted.log_probabilities)
        posterior, probabilities, log_likelihood = weigh(prior, torch.stack(fits, -1))
        modes = Modes(filtered, posterior.log_weights)

        report = describe(self.state_moments(modes, context), context.keep)
        report |= {"log_likelihood": log_likelihood, "mode_probabilities": probabilities}
        if "nis" in context.keep:
            expected = self.measurement_moments(predicted, context)
            report["nis"] = evidence(expected, context.observation).distance[:, 0]
        return modes, report

    def advance(self, filtered: Modes, context: Context) -> Modes:
        # Each mode moves on from a mixture, weighted by where it is likely to have come from.
        joint = self._log_joint(filtered, context)
        mixed = [
            collapse(filtered.beliefs, origin, state_space(self.model)).compact()
            for origin in joint.log_softmax(-1).unbind(1)
        ]
        pairs = zip(self._modes, mixed, strict=True)
        return Modes(tuple([mode.advance(x, context) for mode, x in pairs]), joint.logsumexp(-1))

    def make_smoother(self) -> Smoother:
        return _ModeSmoother(self) if self._has_halves else super().make_smoother()

    def _log_joint(self, filtered: Modes, context: Context) -> Tensor:
        """The log-probabilities `[B, j, i]` of mode `i` now and mode `j` next."""
        switching = self._log("switching")
        staying = log_probabilities(la.identity(len(switching), switching)[0])
        # No mode switches in no time.
        switching = torch.where(context.transition.step.dt == 0, staying, switching)
        return filtered.log_probabilities[:, None] + switching.mT

    @property
    def _modes(self) -> list[Mode]:
        filters: Any = getattr(self, "filters", ())  # The base class probes before there are any.
        return [Mode(each, self.noise_levels[index]) for index, each in enumerate(filters)]

    def _given_parameters(self) -> dict[str, nn.Parameter]:
        return {name: x for name, x in self._buffers.items() if isinstance(x, nn.Parameter)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Torch converts a buffer to a copy, and only a parameter in place.
        given = nn.ParameterDict(self._given_parameters())._apply(fn)  # noqa: SLF001
        super()._apply(fn, recurse)
        self._buffers.update(given)
        return self

    def _log(self, name: str) -> Tensor:
        return (log_probabilities(getattr(self, f"_{name}")) + self.shifts[name]).log_softmax(-1)

    def state_moments(self, predicted: Modes, context: Context) -> Gaussian:
        return collapse(*predicted, state_space(self.model))

    def measurement_moments(self, predicted: Modes, context: Context) -> Gaussian:
        pairs, log_weights = zip(self._modes, predicted.beliefs, strict=True), predicted[1]
        signals, noises = zip(*(mode.expect(x, context) for mode, x in pairs), strict=True)
        mean, signal = collapse(signals, log_weights, context.measurement.space).compact()
        noise = noises[0].root
        if any(mode.filter.model is not self.model for mode in self._modes):
            mixed = la.triangularize(collapse(noises, log_weights).root)
            noise = la.pad_columns(mixed, max(noise.shape[-1] - mixed.shape[-1], 0))
        return Gaussian(mean, la.block([[signal, noise]]))

    @property
    def _rounding_gain(self) -> float:
        return max(mode.filter._rounding_gain for mode in self._modes)  # noqa: SLF001

    def _probe(self, inputs: Inputs | None) -> None:
        for mode in self._modes:
            mode.filter._probe(inputs)  # noqa: SLF001
        found = [mode.filter.structure for mode in self._modes]
        structure = found[0] if found and None not in found else None
        if structure != self.structure:
            self.structure = structure


class _ModeSmoother(SwitchingSmoother):
    """Kim's smoother on an IMM's modes."""

    algorithm: IMM

    def forward(self, predicted: Modes, own: Any, context: Context) -> Forward:
        imm = self.algorithm
        filtered, report = imm.measure(predicted, context)
        moves = [mode.move(x, context) for mode in imm._modes for x in filtered.beliefs]  # noqa: SLF001
        mixing = imm._log_joint(filtered, context).log_softmax(-1)  # noqa: SLF001
        record = self.record(filtered.beliefs, filtered.log_probabilities, moves, mixing)
        return Forward(imm.advance(filtered, context), (), report, record)
