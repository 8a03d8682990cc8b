"""The unconstrained numbers behind the learned values, as one vector that a search can move."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torchmbf.models.values.learning import Relative

# A form clamps its logarithms a little beyond this, so a longer move is made in several legs.
_LONGEST_LEG = 12.0
# A factor of 1e55, which is more than lies between any two units.
LONGEST_LOGARITHM = 128.0
_LOGARITHMIC = ("positive", "scalar", "diagonal", "full")
_BOUNDED = ("bounded", "probability")


class Position(NamedTuple):
    """Where all learned values stand.

    Attributes:
        x: The free numbers, as a float64 vector on the CPU.
        origins: For each value that is learned in a form, the anchor from which they move it.
    """

    x: Tensor
    origins: tuple[Tensor, ...] = ()


# The position at some distance from another.
Ray = Callable[[Position, float], Position]


class FreeNumbers:
    """The entries of a module's learnable parameters, without those that a form ignores.

    Attributes:
        is_unitless: Which are logarithms or inverse hyperbolic tangents, in which 1 is a large
            change whatever the value's unit.
        is_in_matrix: Which belong to a full covariance of several entries.
        has_unit: Which have a known size: those, a covariance's other numbers, and the numbers of
            free values with a declared `unit`.
    """

    def __init__(self, module: nn.Module) -> None:
        self.parameters = [p for p in module.parameters() if p.requires_grad]
        forms = {
            id(part.original): part[0]
            for part in module.modules()
            if isinstance(part, ParametrizationList) and isinstance(part[0], Relative)
        }
        pairs = [(p, forms.get(id(p))) for p in self.parameters]
        # A bounded value keeps its origin, since its inverse is inexact near the bounds.
        self._movable = [(p, form) for p, form in pairs if form and form.form not in _BOUNDED]
        self._used = flatten(_used(*pair) for pair in pairs).bool()
        self._is_logarithm = self.select(_logarithms(*pair) for pair in pairs).bool()
        self.is_unitless = self._is_logarithm | self._of_forms(pairs, lambda f: f.form in _BOUNDED)
        self._has_origin = self._of_forms(pairs, lambda form: form.form not in _BOUNDED)
        self.is_in_matrix = self._of_forms(pairs, lambda f: f.form == "full" and len(f.start) > 1)
        self.has_unit = self._of_forms(pairs, lambda form: form.form != "free" or form.unit != 1)

    def __len__(self) -> int:
        return len(self.has_unit)

    def read(self) -> Position:
        """Where the module's values stand now."""
        origins = tuple(form.anchor.detach().clone() for _, form in self._movable)
        return Position(self.select(self.parameters), origins)

    @torch.no_grad()
    def write(self, position: Position) -> None:
        """Give the module the values of this position."""
        whole = flatten(self.parameters).masked_scatter(self._used, position.x)
        parts = whole.split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape).to(parameter.dtype))
        for (_, form), origin in zip(self._movable, position.origins, strict=True):
            form.anchor.copy_(origin)

    @contextmanager
    def visiting(self, position: Position) -> Iterator[None]:
        """A context in which the module has the values of this position."""
        before = self.read()
        self.write(position)
        try:
            yield
        finally:
            self.write(before)

    def select(self, tensors: Iterable[Tensor]) -> Tensor:
        """The same entries of other tensors, which are shaped like the parameters."""
        return flatten(tensors)[self._used]

    def gradient(self, value: Tensor, retain: bool = False) -> Tensor:
        """The gradient of a scalar with respect to the free numbers."""
        if not value.requires_grad:
            return torch.zeros_like(self.has_unit, dtype=torch.float64)
        parts = torch.autograd.grad(
            value, self.parameters, retain_graph=retain, materialize_grads=True
        )
        return self.select(parts)

    def is_far_out(self, position: Position) -> bool:
        """Whether a logarithm is so far from its origin that its form will soon clamp it."""
        return bool((position.x[self._is_logarithm].abs() > _LONGEST_LEG).any())

    def at_origins(self, position: Position) -> Position:
        """The position with every value that has an origin back at it."""
        return position._replace(x=position.x.masked_fill(self._has_origin, 0))

    @torch.no_grad()
    def recentred(self, position: Position) -> Position:
        """The same values, as the origins of their forms. Nothing then recalls a poor start."""
        with self.visiting(position):
            for parameter, form in self._movable:
                _anchor_at(form(parameter), parameter, form)
            return self.read()

    def along(self, direction: Tensor) -> Ray:
        """The ray in this direction, which no form's clamp cuts short."""

        def ray(position: Position, distance: float) -> Position:
            step = distance * direction
            legs = max(1, math.ceil((step * self._is_logarithm).abs().max() / _LONGEST_LEG))
            for _ in range(legs):
                position = self.recentred(position._replace(x=position.x + step / legs))
            return position

        return ray

    def farthest(self, direction: Tensor) -> float:
        """A distance along it that covers every ratio of units met in practice."""
        limits = torch.where(self.is_unitless, LONGEST_LOGARITHM, 1e30)
        return (limits / direction.abs()).min().item()

    def inflations(self, position: Position) -> list[Ray]:
        """For each entry of each full covariance, the ray that adds independent variance to it.

        From a nearly singular covariance, no single free number leads that way. The distance is
        about the logarithm of the added standard deviation, in units of the one that the entry has
        at this recentred position, given the others. An exactly singular covariance keeps its rank.
        """
        rays: list[Ray] = []
        for index, (parameter, form) in enumerate(self._movable):
            if form.form == "full" and len(parameter) > 1:
                with self.visiting(position), torch.no_grad():
                    inverse, info = torch.linalg.inv_ex(form(parameter).cpu().double())
                if info == 0 and inverse.isfinite().all():
                    columns = inverse.norm(dim=0).reciprocal().diag()
                    rays += [partial(self._inflated, index, column) for column in columns]
        return rays

    @torch.no_grad()
    def _inflated(self, index: int, column: Tensor, start: Position, distance: float) -> Position:
        parameter, form = self._movable[index]
        with self.visiting(start):
            added = math.expm1(distance) * column[:, None]
            wide = torch.cat([form(parameter).cpu().double(), added], 1)
            upper = torch.linalg.qr(wide.T, mode="r").R
            _anchor_at((upper.T * upper.diagonal().sign()).to(parameter), parameter, form)
            return self.read()

    def _of_forms(
        self, pairs: list[tuple[nn.Parameter, Relative | None]], test: Callable[[Relative], bool]
    ) -> Tensor:
        flags = (torch.full_like(p, form is not None and test(form)) for p, form in pairs)
        return self.select(flags).bool()


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """All their entries as one float64 vector on the CPU."""
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])


def _used(parameter: Tensor, form: Relative | None) -> Tensor:
    """Ones at the numbers that move the value. A factor does not move a zero."""
    ones = torch.ones_like(parameter)
    if form is None or form.form not in _LOGARITHMIC:
        return ones
    nonzero = form.start != 0
    if form.form == "full":
        return ones.tril() * nonzero.any(0)[:, None]
    return nonzero.to(ones).sum_to_size(ones.shape)


def _logarithms(parameter: Tensor, form: Relative | None) -> Tensor:
    """Ones at the numbers that are the logarithm of a factor."""
    ones = torch.full_like(parameter, form is not None and form.form in _LOGARITHMIC)
    return ones.tril().triu() if form is not None and form.form == "full" else ones


def _anchor_at(value: Tensor, parameter: Tensor, form: Relative) -> None:
    """No factor would bring back what overflows or underflows, so such a move is not made."""
    old, new = form.anchor, form.anchor_for(value).to(form.anchor)
    scaled = _logarithms(parameter, form).to(old.device).bool() & (old != 0)
    if new.isfinite().all():
        old.copy_(torch.where(scaled & (new.abs() < torch.finfo(new.dtype).tiny), old, new))
    parameter.zero_()
