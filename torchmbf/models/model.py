"""The state-space model that every filter takes."""

import copy
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils import parametrize

from torchmbf import linalg as la
from torchmbf.models import learning
from torchmbf.models.arguments import (
    checked_entries,
    checked_labels,
    checked_partition,
    common_type,
)
from torchmbf.models.calling import call
from torchmbf.models.constants import constant
from torchmbf.models.covariance import checked_root
from torchmbf.models.derivatives import jacobian
from torchmbf.models.given import Given, exact, holder, restore
from torchmbf.models.simulation import Simulation, simulate
from torchmbf.models.step import Step, batched, require_shape

_COVARIANCES = ("initial_cov", "process_cov", "observation_cov")


class Model(nn.Module):
    """`x' = transition(x) + w` and `y = observe(x) + e`, with Gaussian `w`, `e` and first state.

    Subclass it and write `transition` and `observe`. The other methods are optional.

    Args:
        initial_mean: Mean of the first state, `[D]`.
        initial_cov: Covariance of the first state, `[D, D]`.
        process_cov: Covariance of `w`, `[D, D]`.
        observation_cov: Covariance of `e`, `[P, P]`. A model with a `likelihood` of its own may
            give `observation_names` in its place. Covariances may be singular, and any of these
            four is learned if given as an `nn.Parameter`.
        linear: State entries in which both functions are affine.
        blocks: A partition of the state, such as one block for each target, for MPF and MBFA.
        positions: Each target's position entries, by which errors and divergence are judged.
        state_angles: State entries that are angles, in radians.
        observation_angles: Measurement entries that are angles, in radians.
        state_names: A name for each state entry, for tables and plots.
        state_units: A unit for each state entry, for plots.
        observation_names: A name for each measurement entry, to match a table's columns.
        dt: The interval between measurements when a call gives no `times`.
        steps: The length of a simulation when a call gives none.
    """

    initial_mean: Tensor

    def __init__(
        self,
        initial_mean: Tensor | Sequence[float],
        initial_cov: Tensor | Sequence[Sequence[float]],
        process_cov: Tensor | Sequence[Sequence[float]],
        observation_cov: Tensor | Sequence[Sequence[float]] | None = None,
        *,
        linear: Sequence[int] = (),
        blocks: Sequence[Sequence[int]] | None = None,
        positions: Sequence[Sequence[int]] = (),
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
        state_names: Sequence[str] | None = None,
        state_units: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        dt: float = 1.0,
        steps: int = 100,
    ) -> None:
        super().__init__()
        if observation_cov is None:
            if observation_names is None or not self._overrides("likelihood"):
                raise ValueError("give observation_cov, or a likelihood and observation_names")
            observation_cov = _identity_beside(initial_mean, len(observation_names))
        given = [initial_mean, initial_cov, process_cov, observation_cov]
        mean, *covariances = common_type(given)
        if mean.dim() != 1 or len(mean) == 0:
            raise ValueError(f"initial_mean must be a vector, but has shape {list(mean.shape)}")
        if not dt > 0:
            raise ValueError(f"dt must be positive; got {dt}")

        self.state_size = size = len(mean)
        self._forms: dict[str, tuple[str, float]] = {}
        self._row_scales: dict[str, tuple[str, ...]] = {}
        self._given: dict[str, Given] = {}
        self._constant("initial_mean", initial_mean, "free", like=mean)
        for name, cov, source in zip(_COVARIANCES, covariances, given[1:], strict=True):
            learn = isinstance(source, nn.Parameter)
            if name == "initial_cov" and state_names is not None and len(state_names) == len(cov):
                require_shape("initial_mean", mean, {"states": len(cov)})
            rows = None if name == "observation_cov" else size
            root = checked_root(name, cov.detach() if learn else cov, rows)
            self._constant(f"_{name}_root", root, "full")
            if not (root.is_meta or root.requires_grad):
                # A matrix that is singular in float32 would gain a rank of rounding in float64.
                rounded = getattr(source, "dtype", None) == torch.float32
                if not rounded or (torch.equal(root, root.tril()) and root.diagonal().all()):
                    self._given[f"_{name}_root"] = Given(root.cpu(), exact(source), True)
            if learn:
                self.learn(name)
        self.observation_size = outputs = len(covariances[-1])

        self.linear = tuple(sorted(checked_entries("linear", linear, size)))
        self.nonlinear = tuple(entry for entry in range(size) if entry not in self.linear)
        self.blocks = None if blocks is None else checked_partition(blocks, size)
        self.positions = tuple(checked_entries("positions", target, size) for target in positions)
        self.state_angles = checked_entries("state_angles", state_angles, size)
        self.observation_angles = checked_entries("observation_angles", observation_angles, outputs)
        self.state_names = checked_labels("state_names", state_names, size) or tuple(
            f"x{entry}" for entry in range(size)
        )
        for name, labels in (("state", self.state_names), ("observation", observation_names or ())):
            if len(set(labels)) < len(labels):
                raise ValueError(f"{name}_names must be distinct; got {list(labels)}")
        self.state_units = checked_labels("state_units", state_units, size) or ("",) * size
        self.observation_names = checked_labels("observation_names", observation_names, outputs)
        self.dt = float(dt)
        self.steps = steps

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's closed form would be the Jacobian of the function that was just replaced.
        for function, form in (("transition", "transition"), ("observe", "observation")):
            holders = (
                next(place for place, base in enumerate(cls.__mro__) if name in vars(base))
                for name in (function, f"{form}_jacobian")
            )
            if next(holders) < next(holders):
                setattr(cls, f"{form}_jacobian", getattr(Model, f"{form}_jacobian"))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        cls = parametrize.type_before_parametrizations(self)
        parametrized = list(getattr(self, "parametrizations", ()))
        return learning.blank_copy, (cls, parametrized), cls.__getstate__(self)  # type: ignore[call-arg]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        make, arguments, state = self.__reduce_ex__(None)
        memo[id(self)] = replica = make(*arguments)
        replica.__setstate__(copy.deepcopy(state, memo))
        return replica

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = {name: getattr(holder(self, name), "dtype", None) for name in self._given}
        super()._apply(fn, recurse)
        for name, given in self._given.items():
            value = holder(self, name)
            if value is not None and before[name] != value.dtype == torch.float64:
                restore(value, given)
        return self

    def transition(self, x: Tensor, step: Step) -> Tensor:
        """The mean of the next state: `[..., D]` to `[..., D]`."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(x, step)")

    def observe(self, x: Tensor, step: Step) -> Tensor:
        """The mean of the measurement: `[..., D]` to `[..., P]`."""
        raise NotImplementedError(f"{type(self).__name__} must define observe(x, step)")

    def transition_jacobian(self, x: Tensor, step: Step) -> Tensor:
        """`[B, N, D]` to `[B, N, D, D]`. It is derived; override it in closed form for speed."""
        return jacobian(lambda points: call(self.transition, points, step), x, self.state_size)

    def observation_jacobian(self, x: Tensor, step: Step) -> Tensor:
        """`[B, N, D]` to `[B, N, P, D]`. It is derived; override it in closed form for speed."""
        return jacobian(lambda points: call(self.observe, points, step), x, self.observation_size)

    def process_noise(self, x: Tensor, step: Step) -> Tensor:
        """The covariance of `w`, `[..., D, D]`; by default from `process_cov`.

        It may depend on the step and on the nonlinear entries of `x`.
        """
        return la.gram(self._over_interval(self._root("process_cov"), step.dt.reshape(-1, 1, 1, 1)))

    def observation_noise(self, step: Step) -> Tensor:
        """The covariance of `e` now, `[..., P, P]`: `observation_cov` unless overridden."""
        return self.observation_cov

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        """Override it for a measurement that is not `observe(x)` plus Gaussian noise.

        Return the distribution of `y` given `x`, with batch shape `[..., P]` (independent
        entries, which may go missing one by one) or with event shape `[P]`.
        """
        raise NotImplementedError(f"{type(self).__name__} has Gaussian measurement noise")

    def sample_initial_mean(self, batch_size: int, generator: torch.Generator | None) -> Tensor:
        """Each simulated run's prior mean, `[B, D]`. Override it to vary the start."""
        return self.initial_mean.expand(batch_size, -1).clone()

    @property
    def initial_cov(self) -> Tensor:
        """The present covariance of the first state."""
        return la.gram(self._root("initial_cov"))[0, 0]

    @property
    def process_cov(self) -> Tensor:
        """The present covariance of the process noise."""
        return la.gram(self._root("process_cov"))[0, 0]

    @property
    def observation_cov(self) -> Tensor:
        """The present covariance of the measurement noise."""
        return la.gram(self._root("observation_cov"))[0, 0]

    def simulate(
        self,
        batch_size: int,
        steps: int | None = None,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Simulation:
        """Draw independent runs, without gradients.

        Args:
            batch_size: The number of runs, `B`.
            steps: Their length `T`; by default that of `times` or `controls`, or the model's own.
            times: Measurement times, `[T]` or `[B, T]`.
            controls: `[B, T, U]`; `controls[:, k]` drives the move from step `k` to `k + 1`.
            generator: The source of randomness; by default torch's global one.
        """
        return simulate(self, batch_size, steps, times, controls, generator)

    def learn(self, *names: str, **forms: str) -> Self:
        """Make parameters learnable, in a form that keeps them valid.

        A name is that of a parameter, a submodule or one of the three covariances. A keyword
        also picks the form: `"scalar"`, `"diagonal"` or `"full"` (the default) for a covariance,
        `"positive"`, `"bounded"` (between −1 and 1) or `"free"` for anything else. Call it before
        building the optimiser.
        """
        for name, form in (dict.fromkeys(names) | forms).items():
            owner, attribute = self._locate(name)
            default, unit = self._forms.get(attribute, (None, 1.0)) if owner is self else (None, 1)
            if form is None and (default is None or parametrize.is_parametrized(owner, attribute)):
                learning.set_learnable(owner, attribute, True)
                continue
            form = form or default
            allowed = learning.COVARIANCE_FORMS if name in _COVARIANCES else learning.VALUE_FORMS
            value = getattr(owner, attribute)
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

    # What follows is the interface to the filters and to the built-in models.

    def _constant(
        self,
        name: str,
        value: Any,
        form: str = "positive",
        unit: float = 1.0,
        like: Tensor | None = None,
    ) -> None:
        """Register a value that is frozen until `learn` gives it this form."""
        like = self.initial_mean if like is None else like
        tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        if not tensor.is_meta and not tensor.isfinite().all():
            raise ValueError(f"{name} must be finite")
        if form == "positive" and not tensor.is_meta and (tensor < 0).any():
            raise ValueError(f"{name} must not be negative; got {value}")
        self._forms[name] = (form, unit)
        if isinstance(value, nn.Parameter) and tensor is value:
            self.register_parameter(name, value)
        elif tensor.requires_grad:
            self.register_buffer(name, tensor)
        else:
            self.register_parameter(name, nn.Parameter(tensor.clone(), requires_grad=False))
            if not tensor.is_meta and not torch.equal(
                precise := exact(value), exact(tensor.float())
            ):
                self._given[name] = Given(tensor.cpu().float().clone(), precise)

    def _deviations(self, covariance: str, rows: Sequence[str], **values: Any) -> None:
        """Scale the rows of a covariance's root by named constants, so each can be learned."""
        for name, value in values.items():
            self._constant(name, value)
        self._row_scales[covariance] = tuple(rows)

    @constant
    def _root(self, covariance: str) -> Tensor:
        root = getattr(self, f"_{covariance}_root")
        if covariance in self._row_scales:
            scales = [getattr(self, name) for name in self._row_scales[covariance]]
            root = root * (scales[0] if len(scales) == 1 else torch.stack(scales))[..., None]
        return root[None, None]

    def _process_root(self, x: Tensor, step: Step) -> Tensor:
        if self._overrides("process_noise"):
            cov = call(self.process_noise, x, step)
            return la.cholesky(batched("process_noise", cov, x, self.state_size, self.state_size))
        return self._over_interval(self._root("process_cov"), step.dt[..., None])

    def _over_interval(self, root: Tensor, dt: Tensor) -> Tensor:
        """The process noise's root over `dt`, for a model whose `process_cov` is for `dt` = 1."""
        return root

    def _observation_root(self, x: Tensor, step: Step) -> Tensor:
        if self._overrides("observation_noise"):
            cov, size = call(self.observation_noise, step), self.observation_size
            return la.cholesky(batched("observation_noise", cov, x, size, size))
        return self._root("observation_cov")

    @property
    def _gaussian(self) -> bool:
        return not self._overrides("likelihood")

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Model, method)

    def _locate(self, name: str) -> tuple[nn.Module, str]:
        known = {_public_name(path) for path, _ in self.named_parameters()}
        if not any(option == name or option.startswith(f"{name}.") for option in known):
            choices = ", ".join(sorted(known))
            raise ValueError(f"{type(self).__name__} has no parameter {name!r}; it has {choices}")
        owner, _, attribute = name.rpartition(".")
        return self.get_submodule(owner), f"_{name}_root" if name in _COVARIANCES else attribute


def _identity_beside(value: Any, size: int) -> Tensor:
    return torch.eye(size, device=value.device if isinstance(value, Tensor) else None)


def _public_name(path: str) -> str:
    name = re.sub(r"parametrizations\.|\.original\d*$", "", path)
    return next((cov for cov in _COVARIANCES if name == f"_{cov}_root"), name)
