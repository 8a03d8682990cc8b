"""A Gaussian filter as one mode of an IMM."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf.execution import failures
from torchmbf.execution.context import Context
from torchmbf.execution.replay import gaussian_halves
from torchmbf.filters.base import Filter
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Gaussian, Prediction
from torchmbf.models.equations import is_sampled
from torchmbf.models.measurement import measurement_class
from torchmbf.models.noise import prior_root
from torchmbf.models.propagation import linearized
from torchmbf.models.step import convert
from torchmbf.models.structure import Structure


class Mode(NamedTuple):
    """A filter, and the factor on the standard deviations of its model's process noise."""

    filter: Filter
    noise_level: float

    def start(self, prior: Gaussian, draws: Draws) -> Gaussian:
        """The filter's first belief."""
        return self.filter.start(prior, draws)

    def measure(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Tensor]:
        """The filtered belief, and the measurement's log-likelihood `[B]`."""
        filtered, report = gaussian_halves(self.filter).measure(predicted, self._own(context))
        if not isinstance(filtered, Gaussian):
            raise TypeError(
                f"{type(self.filter).__name__}.measure must return a Gaussian to serve as a mode "
                f"of an IMM; got a {type(filtered).__name__}"
            )
        return filtered.compact(), report["log_likelihood"]

    def advance(self, filtered: Gaussian, context: Context) -> Gaussian:
        """The belief about the next state."""
        return gaussian_halves(self.filter).advance(filtered, self._own(context))

    def move(self, filtered: Gaussian, context: Context) -> Prediction:
        """The next state as it depends on this one, for smoothing."""
        propagate = getattr(self.filter.make_smoother(), "propagate", linearized)
        return propagate(self._own(context).transition, filtered)

    def expect(self, predicted: Gaussian, context: Context) -> tuple[Gaussian, Gaussian]:
        """The expected measurement without its noise, and that noise."""
        context = self._own(context)
        mean, root = self.filter.measurement_moments(predicted, context)
        noise = context.measurement.noise(predicted.mean)
        signal = root[..., : -noise.shape[-1]]
        return Gaussian(mean, signal), Gaussian(torch.zeros_like(mean), noise)

    def _own(self, context: Context) -> Context:
        """The step with this mode's model, and with no optional results."""
        model, structure = self.filter.model, self.filter.structure or Structure()
        level = None
        if self.noise_level != 1:
            level = context.observation.value.new_full((1, 1, 1), self.noise_level)
        return context._replace(
            transition=replace(context.transition, model=model, structure=structure, scale=level),
            measurement=replace(context.measurement, model=model, structure=structure),
            keep=(),
        )


def check_filters(filters: Sequence[Filter]) -> list[Filter]:
    """Refuse what are not Gaussian filters on the same state and measurement."""
    if not isinstance(filters, Sequence | torch.nn.ModuleList) or len(filters) == 0:
        raise TypeError(
            "IMM takes a list of filters, as in IMM([EKF(calm), EKF(lively)], switching); for one "
            "model, use IMM.from_noise_levels(model)"
        )
    for index, each in enumerate(filters):
        if not isinstance(each, Filter):
            raise TypeError(
                f"filters[{index}] must be a filter, such as EKF(model); got {type(each).__name__}"
            )
        if each.outliers is not None:
            raise ValueError(
                f"filters[{index}] has an outlier rule, but the modes must be judged on the same "
                "readings; give the rule to the IMM, as outliers="
            )
        _require_gaussian(index, each)
        _require_alike(index, each, filters[0])
    return list(filters)


def check_probabilities(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Probabilities that sum to 1 along their last axis, in the type of `like`."""
    tensor = convert(name, value.to(like.device) if isinstance(value, Tensor) else value, like)
    if tensor.shape != shape:
        raise ValueError(
            f"{name} must have shape {list(shape)} for {shape[0]} filters, but has "
            f"{list(tensor.shape)}"
        )
    if not (tensor.is_meta or ((tensor >= 0).all() and ((tensor.sum(-1) - 1).abs() < 1e-4).all())):
        what = f"each row of {name}" if len(shape) > 1 else name
        raise ValueError(f"{what} must be probabilities that sum to 1; got {tensor.tolist()}")
    return tensor.clone()


@torch.no_grad()
def _require_gaussian(index: int, each: Filter) -> None:
    mean = each.model.initial_mean[None, None]
    draws = Draws(mean.new_zeros(1, dtype=torch.int64), mean.dtype)
    belief = each.start(Gaussian(mean, prior_root(each.model)), draws)
    # An ensemble is held as a Gaussian too, but the columns of its root are its members.
    if not isinstance(belief, Gaussian) or hasattr(each, "num_members"):
        raise TypeError(
            f"filters[{index}] ({type(each).__name__}) has a belief that is not one Gaussian; use "
            'EKF or UKF, with form="square_root"'
        )


@torch.no_grad()
def _require_alike(index: int, each: Filter, first: Filter) -> None:
    models = (each.model, first.model)
    sizes = ("state_size", "observation_size", "state_angles", "observation_angles", "dt")
    pairs = {name: [getattr(model, name) for model in models] for name in sizes}
    for name in ("dtype", "device"):
        pairs[name] = [getattr(model.initial_mean, name) for model in models]
    pairs["use of sample_transition"] = [is_sampled(model) for model in models]
    pairs["kind of measurement"] = [measurement_class(model).__name__ for model in models]
    for name, (own, wanted) in pairs.items():
        if own != wanted:
            raise ValueError(
                f"the modes must share their {name}, but filters[{index}] has {own} and "
                f"filters[0] has {wanted}"
            )
    if each.model is not first.model and not each.model.initial_mean.is_meta:
        for name in ("initial_mean", "initial_cov"):
            if not torch.allclose(getattr(each.model, name), getattr(first.model, name), atol=0):
                failures.warn(
                    f"IMM: filters[{index}] has an {name} of its own, which is not used; every "
                    "mode starts from the prior of filters[0]."
                )
