"""The values that have priors: their place in a model, and free coordinates for a sampler.

Positions `[C, F]` are free coordinates, and values `[C, K]` are all the unknowns end to end, in
their own units. Both are float64 on the CPU, with a row for each chain.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, TransformedDistribution, biject_to, constraints
from torch.nn.utils import parametrize

from torchmbf import linalg as la
from torchmbf.models.model import Model
from torchmbf.models.values.learning import Relative
from torchmbf.models.values.parameters import COVARIANCES

_RANGES = {"positive": (0, math.inf), "bounded": (-1, 1), "probability": (0, 1)}
_PRIOR_DRAWS = 200


class Unknown:
    """One value with its prior. It rearranges the model, which must be a private copy.

    Attributes:
        shape: That of the value. For a covariance it is the vector of its variances.
        centre: The free coordinates of the model's own value, or else of the prior's median.
        scale: A length in free coordinates that is no longer than the prior is wide.
    """

    def __init__(self, model: Model, name: str, prior: Distribution) -> None:
        owner, attribute = model._locate(name)  # noqa: SLF001 (as `learn` finds it)
        held = getattr(owner, attribute)
        if not isinstance(held, Tensor):
            raise ValueError(f"{name} is a module; give priors to its parameters, by their names")
        if not isinstance(prior, Distribution):
            raise TypeError(f"the prior of {name} must be a torch distribution; got {prior!r}")
        self.name, self.prior, value = name, prior, held.detach()
        self._unit_root: Any = None
        form = model._forms.get(attribute, [""])[0] if owner is model else ""  # noqa: SLF001
        if parametrize.is_parametrized(owner, attribute):
            lists: Any = owner.parametrizations
            form = getattr(lists[attribute][0], "form", form)
            # Removing it would change a class that the copy may share with the user's module.
            plain = parametrize.ParametrizationList([Relative("free", 1)], value.clone())
            lists[attribute] = plain
            plain[0].start, plain.original = torch.zeros_like(value), nn.Parameter(value, False)
            owner, attribute = plain, "original"
        self.place: Any = (owner._parameters, attribute)  # noqa: SLF001 (no public way)
        if name in COVARIANCES:
            form, value = "positive", self._variances(model, value)
        self.shape = value.shape
        self._transform = biject_to(_checked_support(name, prior, form, self.shape))
        self._free_shape = self._transform.inverse_shape(self.shape)

        draws = prior.expand(self.shape[: value.dim() - len(prior.event_shape)])
        free = self._transform.inv(draws.sample((_PRIOR_DRAWS,)).double()).reshape(_PRIOR_DRAWS, -1)
        low, median, high = free.nan_to_num(0, 1e30, -1e30).quantile(
            free.new_tensor([0.25, 0.5, 0.75]), 0
        )
        own = self._transform.inv(value.cpu().double()).flatten()
        inside = self._transform.codomain.check(value.cpu().double()).all() & own.isfinite().all()
        self.centre, self.scale = own if inside else median, (high - low) / 2
        if self._transform.codomain is not constraints.real:
            self.scale = self.scale.clamp(max=0.5)

    def at(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The values `[C, size]`, and the prior's log-density `[C]` in the free coordinates."""
        free = free.reshape(len(free), *self._free_shape)
        value = self._transform(free)
        terms = (self.prior.log_prob(value), self._transform.log_abs_det_jacobian(free, value))
        density, jacobian = (x.reshape(len(free), -1).sum(1) for x in terms)
        return value.reshape(len(free), -1), density + jacobian

    def as_held(self, value: Tensor) -> Tensor:
        """What the model holds for this value."""
        if self._unit_root is None:
            return value.view(self.shape)
        return self._unit_root * (value if self._unit_root.dim() == 1 else value[:, None]).sqrt()

    def _variances(self, model: Model, root: Tensor) -> Tensor:
        """A prior sets the variances, and the correlations stay as they are."""
        variances = la.root_std(root[None, None])[0, 0].square()
        scales = ", ".join(dict.fromkeys(model.covariance_scales.get(self.name, ())))
        if scales or not torch.allclose(getattr(model, self.name).diagonal(), variances, 1e-4, 0):
            raise ValueError(
                f"{self.name} follows from {scales or 'other parameters'}; give the prior to that"
            )
        self._unit_root, std = torch.ones_like(variances), variances.sqrt()[:, None]
        if root.dim() == 2:
            self._unit_root = torch.where(std > 0, root / std, self._unit_root.diag())
        return variances


class Priors:
    """All the unknowns of a model. The position 0 is their `centre`, and 1 their `scale`."""

    def __init__(self, model: Model, priors: Mapping[str, Distribution]) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise ValueError('priors must be a dict by name, as in {"rate": Gamma(2.0, 2.0)}')
        self._unknowns = [Unknown(model, str(name), prior) for name, prior in priors.items()]
        self._centre = torch.cat([each.centre for each in self._unknowns])
        self._scale = torch.cat([each.scale for each in self._unknowns])
        self._sizes = [each.shape.numel() for each in self._unknowns]
        self.dimension = len(self._centre)

    def at(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the prior's log-density `[C]` of the positions, up to a constant."""
        parts = (self._centre + self._scale * positions).split(
            [len(each.centre) for each in self._unknowns], 1
        )
        values, terms = zip(*map(Unknown.at, self._unknowns, parts), strict=True)
        return torch.cat(values, 1), torch.stack(terms).sum(0)

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """Values `[..., K]` by name, each in its own shape."""
        pairs = zip(self._unknowns, values.split(self._sizes, -1), strict=True)
        return {each.name: part.reshape(*part.shape[:-1], *each.shape) for each, part in pairs}

    @contextmanager
    def holding(self, values: Tensor) -> Iterator[None]:
        """A stretch in which the model has the values `[K]`, which are of its type."""
        places = [each.place for each in self._unknowns]
        before = [held[name] for held, name in places]
        try:
            for each, part in zip(self._unknowns, values.split(self._sizes), strict=True):
                each.place[0][each.place[1]] = each.as_held(part)
            yield
        finally:
            for (held, name), old in zip(places, before, strict=True):
                held[name] = old


def _checked_support(name: str, prior: Distribution, form: str, shape: torch.Size) -> Any:
    own, event = prior.batch_shape + prior.event_shape, len(prior.event_shape)
    fits = all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    if len(own) > len(shape) or not fits or shape[len(shape) - event :] != prior.event_shape:
        what = f"the variances of {name} have" if name in COVARIANCES else f"{name} has"
        raise ValueError(f"the prior of {name} has shape {list(own)}, but {what} {list(shape)}")
    support: Any = prior.support
    if support.is_discrete or not prior.sample().is_cpu:
        raise ValueError(f"the prior of {name} must be continuous, and on the CPU")
    low, high = _bounds(prior)
    least, most = _RANGES.get(form, (-math.inf, math.inf))
    if (low < least).any() or (high > most).any():
        raise ValueError(
            f"{name} lies between {least} and {most}, but its prior reaches from {low.min():.4g} "
            f"to {high.max():.4g}; choose one that stays within that, such as LogNormal or Uniform"
        )
    if type(prior) is not TransformedDistribution or event:
        return support
    if high.isfinite().all():
        return (
            constraints.interval(low, high) if low.isfinite().all() else constraints.less_than(high)
        )
    return constraints.greater_than(low) if low.isfinite().all() else support


def _bounds(prior: Any) -> tuple[Tensor, Tensor]:
    """The ends of the support. torch does not pass them through a transform."""
    if type(prior) is TransformedDistribution and not prior.event_shape:
        low, high = _bounds(prior.base_dist)
        if all(transform.bijective for transform in prior.transforms):
            for transform in prior.transforms:
                low, high = transform(low), transform(high)
            return low.minimum(high), low.maximum(high)
    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    ends = (0, 1) if support is constraints.simplex else (-math.inf, math.inf)
    least, most = getattr(support, "lower_bound", ends[0]), getattr(support, "upper_bound", ends[1])
    return torch.as_tensor(least, dtype=torch.float64), torch.as_tensor(most, dtype=torch.float64)
