"""Parametrisations that keep a learned value valid.

Each one moves a value relative to where it started. The free numbers therefore start at zero and
have no units, and one learning rate suits a variance of 1e4 and a standard deviation of 1e-2.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.models.values.covariance import check_covariance, square_root

COVARIANCE_FORMS = ("scalar", "diagonal", "full")
VALUE_FORMS = ("positive", "bounded", "free", "probability")
# State dicts hold a form as its place in this, so a new one goes at the end.
_FORMS = ("scalar", "diagonal", "full", "positive", "bounded", "free", "probability")
SIGNATURE = "form_and_unit"

# Bounds on the free numbers that keep a float32 covariance finite after any optimiser step.
_LOG_LIMIT = 18.0
_SHEAR_LIMIT = 1e6
_ATANH_LIMIT = 7.0


class Relative(nn.Module):
    """A value as a function of its starting point and of free numbers.

    `positive` multiplies each entry by a positive factor, `bounded` keeps it between −1 and 1,
    `probability` between 0 and 1, and `free` shifts it in steps of `unit`.

    The others act on a covariance's square-root factor: `scalar` scales it, `diagonal` scales each
    row (keeping the correlations), and `full` multiplies it by any triangular matrix with a
    positive diagonal.
    """

    start: Tensor

    def __init__(self, form: str, unit: float) -> None:
        super().__init__()
        self.form = form
        self.unit = unit
        self.register_buffer("start", torch.empty(0))

    def forward(self, free: Tensor) -> Tensor:
        return self._moved(self.start, free)

    @property
    def anchor(self) -> Tensor:
        """The tensor that holds the starting point. Writing into it moves that point."""
        return self.start

    def anchor_for(self, start: Tensor) -> Tensor:
        """What the anchor holds for this starting point."""
        return start

    def _moved(self, start: Tensor, free: Tensor) -> Tensor:
        if self.form == "free":
            return start + self.unit * free
        if self.form == "bounded":
            return (start.atanh() + free).clamp(-_ATANH_LIMIT, _ATANH_LIMIT).tanh()
        if self.form == "probability":
            odds = start.log() - (1 - start).log() + free
            return odds.clamp(-2 * _ATANH_LIMIT, 2 * _ATANH_LIMIT).sigmoid()
        factor = free.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        if self.form == "full":
            shear = free.tril(-1).clamp(-_SHEAR_LIMIT, _SHEAR_LIMIT)
            return start @ (shear + factor.diagonal().diag())
        return start * factor

    def right_inverse(self, value: Tensor) -> Tensor:
        self.start = value.detach().clone()
        return self.zeros_for(value)

    def zeros_for(self, value: Tensor) -> Tensor:
        """The free numbers at which a form that starts from this value gives it."""
        shapes = {"scalar": (), "diagonal": (*value.shape[:1], 1)[: value.dim()]}
        return value.new_zeros(shapes.get(self.form, value.shape))

    @property
    def signature(self) -> Tensor:
        """The form's number and its unit. With these, a state dict says what its numbers mean."""
        return self.start.new_tensor([_FORMS.index(self.form), self.unit])

    @staticmethod
    def evaluate(signature: Tensor, start: Tensor, free: Tensor) -> Tensor:
        """The value that a state dict holds in these three entries."""
        number, unit = signature.tolist()
        return Relative(_FORMS[round(number)], unit)._moved(start, free)  # noqa: SLF001

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + SIGNATURE] = self.signature

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        state.pop(prefix + SIGNATURE, None)
        super()._load_from_state_dict(state, prefix, *rest)


class RelativeToParameter(Relative):
    """The factor of a covariance that was given as an `nn.Parameter`, which is its starting point.

    So that parameter gets a gradient, and an optimiser that holds it moves the model. It is not
    among the model's parameters, which are the free numbers that keep the covariance valid.
    """

    def __init__(self, form: str, name: str, parameter: nn.Parameter) -> None:
        super().__init__(form, 1.0)
        self.name = name
        self.unlisted = (nn.ParameterList([parameter]),)  # Torch does not look into a tuple.

    @property
    def parameter(self) -> nn.Parameter:
        """The covariance that was given."""
        return self.unlisted[0][0]

    @property
    def anchor(self) -> Tensor:
        return self.parameter

    def anchor_for(self, start: Tensor) -> Tensor:
        return start.square() if start.dim() == 1 else start @ start.T

    def forward(self, free: Tensor) -> Tensor:
        cov = self.parameter.to(free)
        if cov.is_cpu and kernels.is_eager():
            self._check(cov.detach())
        return self._moved(_root(cov if free.requires_grad else cov.detach()), free)

    def right_inverse(self, value: Tensor) -> Tensor:
        free = super().right_inverse(value)
        self._adopt_start()
        return free

    def _check(self, cov: Tensor) -> None:
        try:
            check_covariance(self.name, cov.diag() if cov.dim() == 1 else (cov + cov.mT) / 2)
        except ValueError as error:
            raise ValueError(
                f"{error}. The nn.Parameter that it was given as has been changed; optimise "
                "model.parameters() in its place, which keeps a covariance valid"
            ) from None

    @torch.no_grad()
    def _adopt_start(self) -> None:
        """After a value has been loaded, let the parameter hold it, as any other would."""
        start = self.start
        if not (start.is_meta or torch.equal(start, _root(self.parameter.to(start)))):
            self.parameter.copy_(self.anchor_for(start))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.unlisted[0]._apply(fn)  # noqa: SLF001 (what .to() does to any submodule)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}start"] = _root(self.parameter.detach().to(self.start))

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, *rest)
        if f"{prefix}start" in state:
            self._adopt_start()


def _root(cov: Tensor) -> Tensor:
    """A square-root factor, by arithmetic that does not look at the values."""
    if cov.dim() == 1:
        return square_root(cov)
    return la.cholesky(((cov + cov.mT) / 2)[None, None])[0, 0]


def check_start(name: str, form: str, value: Tensor) -> None:
    """Refuse a starting value from which this form could not move, or would not be valid."""
    if form == "bounded" and not (value.abs() < 1).all():
        raise ValueError(f"{name} must start between -1 and 1 to be learned as bounded")
    if form == "probability" and not ((value > 0) & (value < 1)).all():
        raise ValueError(f"{name} must start between 0 and 1 to be learned as a probability")
    stuck = not value.any() or (form == "positive" and value.min() < 0)
    if form not in ("free", "bounded") and stuck:
        raise ValueError(f"{name} must start above zero to be learned as {form}")


def make_learnable(module: Any, name: str, form: str, unit: float) -> None:
    """Parametrise the tensor `name` in this form, starting from its present value."""
    relative = Relative(form, unit)
    if parametrize.is_parametrized(module, name):
        if isinstance(old := module.parametrizations[name][0], RelativeToParameter):
            relative = RelativeToParameter(form, old.name, old.parameter)
        parametrize.remove_parametrizations(module, name)
    _parametrize(module, name, getattr(module, name), relative)


def follow_parameter(module: nn.Module, name: str, relative: RelativeToParameter) -> None:
    """Make the square-root factor `name` learnable, starting from that of a user's parameter."""
    _parametrize(module, name, _root(relative.parameter.to(getattr(module, name))), relative)


def _parametrize(module: nn.Module, name: str, value: Tensor, relative: Relative) -> None:
    delattr(module, name)
    module.register_parameter(name, nn.Parameter(value.detach().clone()))
    parametrize.register_parametrization(module, name, relative)


def holds(module: nn.Module, parameter: nn.Parameter) -> bool:
    """Whether the module computes with this very parameter, or a view of it, and not a copy."""
    followed = [part.parameter for part in module.modules() if type(part) is RelativeToParameter]
    return any(
        tensor is parameter or tensor._base is parameter  # noqa: SLF001 (torch has no other name)
        for tensor in (*module.parameters(), *module.buffers(), *followed)
    )


def blank_copy(cls: type[nn.Module], parametrized: list[str]) -> nn.Module:
    """An empty module of its own parametrised class, ready to take a copied or unpickled state.

    Torch refuses to pickle a parametrised module, and lets its copies share one mutable class.
    """
    module = cls.__new__(cls)
    nn.Module.__init__(module)
    for name in parametrized:
        module.register_parameter(name, nn.Parameter(torch.empty(0)))
        parametrize.register_parametrization(module, name, nn.Identity())
    return module


def learned_form(module: Any, name: str) -> str:
    """The form in which a parametrised tensor is learned."""
    return module.parametrizations[name][0].form


def set_learnable(module: nn.Module, name: str, learnable: bool) -> None:
    """Switch the gradient of a parameter or submodule on or off."""
    holder = module.parametrizations if parametrize.is_parametrized(module, name) else module
    getattr(holder, name).requires_grad_(learnable)
