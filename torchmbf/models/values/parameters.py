"""A model's constants and covariances: how they are held, learned, converted and copied."""

import copy
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchmbf import _compat, kernels
from torchmbf import linalg as la
from torchmbf.models.arrays import unmasked
from torchmbf.models.constants import constant
from torchmbf.models.values import learning, loading
from torchmbf.models.values.arguments import warn_of_copies
from torchmbf.models.values.covariance import checked_root
from torchmbf.models.values.given import Given, Givens, exact, holder, restore

COVARIANCES = ("initial_cov", "process_cov", "observation_cov")


class Parameters(nn.Module):
    """The part of `Model` that holds its numbers."""

    initial_mean: Tensor

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        warn_of_copies(cls)

    def __init__(self) -> None:
        super().__init__()
        self._forms: dict[str, tuple[str, float]] = {}
        self._row_scales: dict[str, tuple[str, ...]] = {}
        self._given: dict[str, Given] = Givens()

    def register_constant(
        self,
        name: str,
        value: Any,
        form: str = "positive",
        *,
        unit: float = 1.0,
        shape: Sequence[int | None] | None = None,
    ) -> None:
        """Hold a value as the tensor `self.<name>`, which is frozen until `learn` names it.

        Args:
            name: Its name, here and in `learn`, `learned` and checkpoints.
            value: A number, list, array or tensor. It takes the model's type and device, and
                `.double()` brings back the digits that were given.
            form: What learning keeps it: `"positive"`, `"bounded"` (between −1 and 1),
                `"probability"` or `"free"`.
            unit: For a free value, the size of a typical change. The optimiser works in this unit.
            shape: The shape that it must have, if any. `None` allows any size along an axis.
        """
        if form not in learning.VALUE_FORMS:
            choices = " or ".join(learning.VALUE_FORMS)
            raise ValueError(f"the form of {name} must be {choices}; got {form!r}")
        if not unit > 0:
            raise ValueError(f"the unit of {name} must be positive; got {unit}")
        if shape is not None:
            _require_sizes(name, _as_tensor(name, value, self.initial_mean).shape, shape)
        self._register(name, value, form, unit, self.initial_mean)

    def scale_covariance(self, covariance: str, rows: Sequence[str], /, **values: Any) -> None:
        """Turn a covariance `C` into `diag(s) C diag(s)`, where `s` are named constants.

        With the identity for `C`, they are standard deviations that can be learned one by one.

        Args:
            covariance: `"initial_cov"`, `"process_cov"` or `"observation_cov"`.
            rows: The name of each row's constant, or one name for all rows. That one constant may
                hold a value for each row.
            **values: Those of the constants that are not registered yet. They are positive.
        """
        size = len(getattr(self, _root_name(covariance)))
        rows = (rows,) if isinstance(rows, str) else tuple(rows)
        if len(rows) not in (1, size):
            raise ValueError(f"{covariance} needs one name or {size}; got {list(rows)}")
        for name, value in values.items():
            self.register_constant(name, value)
        for name in dict.fromkeys(rows):
            if not isinstance(scale := getattr(self, name, None), Tensor):
                raise ValueError(f"{name} is to scale {covariance}, but has no value")
            if scale.shape != () and (len(rows) > 1 or scale.shape not in ((1,), (size,))):
                wanted = "one value" if len(rows) > 1 else f"one value or {size}"
                raise ValueError(f"{name} must be {wanted}, but has shape {list(scale.shape)}")
        self._row_scales[covariance] = rows

    @property
    def covariance_scales(self) -> Mapping[str, tuple[str, ...]]:
        """For each covariance given to `scale_covariance`, the names of its rows' constants."""
        return dict(self._row_scales)

    def covariance_root(self, covariance: str) -> Tensor:
        """A square-root factor `S` of the named covariance, which is `S Sᵀ`.

        Override it for a covariance that follows from other parameters.
        """
        root = self._held_root(covariance)
        return root.diag() if root.dim() == 1 else root

    def _held_root(self, covariance: str) -> Tensor:
        """The same, but only the diagonal of a covariance that was given as a vector."""
        root = getattr(self, _root_name(covariance))
        root = root if root.dim() == 1 else kernels.sparse(root)
        if covariance not in self._row_scales:
            return root
        scales = [getattr(self, name) for name in self._row_scales[covariance]]
        scale = scales[0] if len(scales) == 1 else torch.stack(scales)
        return root * (scale if root.dim() == 1 else scale[..., None])

    @property
    def initial_cov(self) -> Tensor:
        """The present covariance of the first state."""
        return la.gram(batched_root(self, "initial_cov"))[0, 0]

    @property
    def process_cov(self) -> Tensor:
        """The present covariance of the process noise."""
        return la.gram(batched_root(self, "process_cov"))[0, 0]

    @property
    def observation_cov(self) -> Tensor:
        """The present covariance of the measurement noise."""
        return la.gram(batched_root(self, "observation_cov"))[0, 0]

    def learn(self, *names: str, **forms: str) -> Self:
        """Make parameters learnable, in a form that keeps them valid.

        A name is that of a parameter, a submodule or one of the three covariances. A keyword
        also picks the form: `"scalar"`, `"diagonal"` or `"full"` (the default) for a covariance,
        `"positive"`, `"bounded"` (between −1 and 1), `"probability"` or `"free"` for anything else.
        Call it before building the optimiser.
        """
        for name, form in (dict.fromkeys(names) | forms).items():
            owner, attribute = self._locate(name)
            default, unit = self._forms.get(attribute, (None, 1.0)) if owner is self else (None, 1)
            if form is None and (default is None or parametrize.is_parametrized(owner, attribute)):
                learning.set_learnable(owner, attribute, True)
                continue
            form = form or default
            allowed: tuple[str, ...] = (
                learning.COVARIANCE_FORMS if name in COVARIANCES else learning.VALUE_FORMS
            )
            value = getattr(owner, attribute)
            if name in COVARIANCES and value.dim() == 1:
                allowed = allowed[:2]
            if form not in allowed or not isinstance(value, Tensor):
                choices = " or ".join(allowed) if isinstance(value, Tensor) else "it is"
                raise ValueError(f"{name} can be learned as {choices}, not as {form!r}")
            learning.check_start(name, form, value)
            learning.make_learnable(owner, attribute, form, unit)
        return self

    def freeze(self, *names: str) -> Self:
        """Stop learning the named parameters, or all of them if none is named."""
        if not names:
            self.requires_grad_(False)
        for name in names:
            learning.set_learnable(*self._locate(name), False)
        return self

    def learned(self) -> dict[str, Tensor]:
        """The present value of each learnable parameter, in its own units."""
        values = {}
        for path, parameter in self.named_parameters():
            if parameter.requires_grad:
                name = _public_name(path)
                values[name] = operator.attrgetter(name)(self).detach().clone()
        return values

    def __setattr__(self, name: str, value: Any) -> None:
        held = getattr(type(self), name, None) if name in COVARIANCES else None
        if isinstance(held, property) and held.fset is None:
            raise AttributeError(
                f"{name} cannot be assigned, because it is computed from a square-root factor; "
                f"give it to Model.__init__, fit it with learn({name!r}), or make its standard "
                "deviations constants with scale_covariance"
            )
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        cls = parametrize.type_before_parametrizations(self)
        parametrized = list(getattr(self, "parametrizations", ()))
        return learning.blank_copy, (cls, parametrized), cls.__getstate__(self)  # type: ignore[call-arg]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        make, arguments, state = self.__reduce_ex__(None)
        memo[id(self)] = replica = make(*arguments)
        replica.__setstate__(copy.deepcopy(state, memo))
        return replica

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_compat.model_attributes(state))

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        loading.translate(self, state, prefix, errors=rest[-1])
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = {name: getattr(holder(self, name), "dtype", None) for name in self._given}
        super()._apply(fn, recurse)
        for name, given in self._given.items():
            value = holder(self, name)
            if value is not None and before[name] != value.dtype == torch.float64:
                restore(value, given)
        return self

    def _register(self, name: str, value: Any, form: str, unit: float, like: Tensor) -> None:
        tensor = _as_tensor(name, value, like)
        if not tensor.is_meta and not tensor.isfinite().all():
            raise ValueError(f"{name} must be finite")
        if form == "positive" and not tensor.is_meta and (tensor < 0).any():
            raise ValueError(f"{name} must not be negative; got {value}")
        if form == "bounded" and not tensor.is_meta and (tensor.abs() > 1).any():
            raise ValueError(f"{name} must lie between -1 and 1; got {value}")
        if form == "probability" and not tensor.is_meta and ((tensor < 0) | (tensor > 1)).any():
            raise ValueError(f"{name} must lie between 0 and 1; got {value}")
        self._forms[name] = (form, unit)
        if isinstance(value, nn.Parameter) and tensor is value:
            self.register_parameter(name, value)
            return
        learned = isinstance(value, nn.Parameter) and value.requires_grad and not tensor.is_meta
        if tensor.requires_grad and not learned:
            self.register_buffer(name, tensor)
            return
        if not tensor.is_meta and not torch.equal(exact(value), exact(tensor.float())):
            self._given[name] = Given(tensor.detach().cpu().float().clone(), exact(value))
        if learned:
            value.data = tensor.detach()  # Converted in place, as by .to(), so it is the same one.
        self.register_parameter(name, value if learned else nn.Parameter(tensor.clone(), False))

    def _register_covariance(self, name: str, cov: Tensor, source: Any, size: int | None) -> None:
        """Hold `cov`, which is `source` in the model's type, as a square-root factor."""
        learn = isinstance(source, nn.Parameter)
        root = checked_root(name, cov.detach() if learn else cov, size)
        form = "diagonal" if root.dim() == 1 else "full"
        self._register(_root_name(name), root, form, 1.0, self.initial_mean)
        if learn:
            learning.check_start(name, form, root)
            relative = learning.RelativeToParameter(form, name, source)
            learning.follow_parameter(self, _root_name(name), relative)
        elif not (root.is_meta or root.requires_grad):
            # A matrix that is singular in float32 would gain a rank of rounding in float64.
            rounded = getattr(source, "dtype", None) == torch.float32
            if (
                not rounded
                or root.dim() == 1
                or (torch.equal(root, root.tril()) and root.diagonal().all())
            ):
                self._given[_root_name(name)] = Given(root.cpu(), exact(source), True)

    def _locate(self, name: str) -> tuple[nn.Module, str]:
        known = {_public_name(path) for path, _ in self.named_parameters()}
        if not any(option == name or option.startswith(f"{name}.") for option in known):
            choices = ", ".join(sorted(known))
            raise ValueError(f"{type(self).__name__} has no parameter {name!r}; it has {choices}")
        owner, _, attribute = name.rpartition(".")
        return self.get_submodule(owner), _root_name(name) if name in COVARIANCES else attribute


@constant
def batched_root(model: Parameters, covariance: str) -> Tensor:
    """A covariance's square-root factor with both batch axes, `[1, 1, D, K]`."""
    return model.covariance_root(covariance)[None, None]


@constant
def compact_root(model: Parameters, covariance: str) -> Tensor:
    """The same, or its diagonal `[1, 1, D]` if the model holds no more."""
    if type(model).covariance_root is not Parameters.covariance_root:
        return batched_root(model, covariance)
    return model._held_root(covariance)[None, None]  # noqa: SLF001 (no part of a model's face)


def _root_name(covariance: str) -> str:
    if covariance not in COVARIANCES:
        raise ValueError(f"covariance must be {' or '.join(COVARIANCES)}; got {covariance!r}")
    return f"_{covariance}_root"


def _as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    try:
        return torch.as_tensor(unmasked(value), dtype=like.dtype, device=like.device)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a number or an array of numbers: {error}") from None


def _require_sizes(name: str, found: Sequence[int], wanted: Sequence[int | None]) -> None:
    if len(found) != len(wanted) or any(
        size == 0 if n is None else size != n for size, n in zip(found, wanted, strict=True)
    ):
        expected = ", ".join("any" if n is None else str(n) for n in wanted)
        raise ValueError(f"{name} must have shape [{expected}], but has {list(found)}")


def _public_name(path: str) -> str:
    name = re.sub(r"parametrizations\.|\.original\d*$", "", path)
    return next((cov for cov in COVARIANCES if name == _root_name(cov)), name)
