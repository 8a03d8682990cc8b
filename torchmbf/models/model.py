"""The state-space model that every filter takes."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmbf.models.equations import Equations, is_sampled, overrides
from torchmbf.models.simulation import Simulation, simulate
from torchmbf.models.step import require_shape
from torchmbf.models.values.arguments import (
    checked_entries,
    checked_labels,
    checked_partition,
    common_type,
)
from torchmbf.models.values.locations import Locations, checked_locations
from torchmbf.models.values.parameters import COVARIANCES

Covariance = Tensor | Sequence[Sequence[float]] | Sequence[float]


class Model(Equations):
    """`x' = transition(x) + w` and `y = observe(x) + e`, with Gaussian `w`, `e` and first state.

    Subclass it and write `transition` and `observe`. The other methods are optional. For
    other noise, write `sample_transition` in place of the first, and `likelihood` or
    `observation_log_prob` in place of the second.

    Args:
        initial_mean: Mean of the first state, `[D]`.
        initial_cov: Covariance of the first state, `[D, D]`.
        process_cov: Covariance of `w`, `[D, D]`. A model with a `sample_transition` needs none.
        observation_cov: Covariance of `e`, `[P, P]`. A model with a `likelihood` of its own may
            give `observation_names` or `observation_size` in its place. Covariances may be
            singular, and any of these four is learned if given as an `nn.Parameter`, which gets its
            gradient. A diagonal covariance may be given as the vector of its variances, and is
            then held as one.
        linear: State entries in which both functions are affine.
        blocks: A partition of the state, such as one block for each target, for MPF and MBFA.
        positions: Each target's position entries, by which errors and divergence are judged.
        state_angles: State entries that are angles, in radians.
        observation_angles: Measurement entries that are angles, in radians.
        state_names: A name for each state entry, for tables and plots.
        state_units: A unit for each state entry, for plots.
        observation_names: A name for each measurement entry, to match a table's columns.
        state_locations: Where each state entry lies, `[D]` or `[D, axes]`, to localise an `EnKF`.
        observation_locations: The same for each measurement entry.
        periods: The length after which each axis wraps around, or `math.inf`.
        dt: The interval between measurements when a call gives no `times`.
        steps: The length of a simulation when a call gives none.
        observation_size: `P`, for a model that gives neither `observation_cov` nor names.
    """

    # Not `locations`, which a model of the user may well have for itself.
    entry_locations: Locations | None = None
    # For the command. Whether the data are tracks in degrees, which are filtered in a local plane;
    # and the arguments that may name a file, each with its content: "places" or "heights".
    reads_degrees: ClassVar[bool] = False
    file_arguments: ClassVar[Mapping[str, str]] = {}

    def __init__(
        self,
        initial_mean: Tensor | Sequence[float],
        initial_cov: Covariance,
        process_cov: Covariance | None = None,
        observation_cov: Covariance | None = None,
        *,
        linear: Sequence[int] = (),
        blocks: Sequence[Sequence[int]] | None = None,
        positions: Sequence[Sequence[int]] = (),
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
        state_names: Sequence[str] | None = None,
        state_units: Sequence[str] | None = None,
        observation_names: Sequence[str] | None = None,
        state_locations: Any = None,
        observation_locations: Any = None,
        periods: Sequence[float] | None = None,
        dt: float = 1.0,
        steps: int = 100,
        observation_size: int | None = None,
    ) -> None:
        super().__init__()
        if process_cov is None:
            if not is_sampled(self):
                raise TypeError("give process_cov, or define sample_transition(x, step, noise)")
            process_cov = [0.0] * (common_type([initial_mean])[0].numel() or 1)
        if observation_cov is None:
            observation_cov = self._unused_cov(initial_mean, observation_names, observation_size)
        given = [initial_mean, initial_cov, process_cov, observation_cov]
        mean, *covariances = common_type(given)
        if mean.dim() != 1 or len(mean) == 0:
            raise ValueError(f"initial_mean must be a vector, but has shape {list(mean.shape)}")
        if not dt > 0:
            raise ValueError(f"dt must be positive; got {dt}")

        self.state_size = size = len(mean)
        self._register("initial_mean", initial_mean, "free", 1.0, like=mean)
        if state_names is not None and covariances[0].shape[:1] == (len(state_names),):
            require_shape("initial_mean", mean, {"states": len(state_names)})
        for name, cov, source in zip(COVARIANCES, covariances, given[1:], strict=True):
            self._register_covariance(
                name, cov, source, None if name == "observation_cov" else size
            )
        self.observation_size = outputs = len(covariances[-1])
        if observation_size not in (None, outputs):
            raise ValueError(f"observation_size is {observation_size}, but there are {outputs}")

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
        self.entry_locations = checked_locations(
            state_locations, observation_locations, periods, (size, outputs)
        )
        self.dt = float(dt)
        self.steps = steps

    def simulate(
        self,
        batch_size: int,
        steps: int | None = None,
        *,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        covariates: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Simulation:
        """Draw independent runs, without gradients.

        Args:
            batch_size: The number of runs, `B`.
            steps: Their length `T`; by default that of the inputs below, or the model's own.
            times: Measurement times, `[T]` or `[B, T]`.
            controls: `[B, T, U]`; `controls[:, k]` drives the move from step `k` to `k + 1`.
            covariates: `[B, T, P, K]`. A reading is missing where any of its own is NaN.
            generator: The source of randomness; by default torch's global one.
        """
        return simulate(self, batch_size, steps, times, controls, generator, covariates)

    def _unused_cov(self, like: Any, names: Sequence[str] | None, size: int | None) -> Covariance:
        """What stands for `observation_cov` in a model with a likelihood of its own."""
        own = overrides(self, "likelihood") or overrides(self, "observation_log_prob")
        if not own or (names is None and size is None):
            raise ValueError(
                "give observation_cov, or a likelihood and observation_names or observation_size"
            )
        if names is not None:
            return torch.eye(len(names), device=like.device if isinstance(like, Tensor) else None)
        if not isinstance(size, int) or size < 1:
            raise ValueError(f"observation_size must be a whole number above 0; got {size!r}")
        return [1.0] * size
