"""What running a filter needs of it, and the two things that every call begins with."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.context import Context, Rule
from torchmbf.execution.engine import Engine
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import Inputs
from torchmbf.execution.key_source import KeySource
from torchmbf.execution.screening import with_counts
from torchmbf.linalg import Entries
from torchmbf.messages.draws import Draws, check_generator, draw_keys
from torchmbf.messages.gaussian import Gaussian
from torchmbf.messages.outliers import OutlierRule
from torchmbf.models.model import Model
from torchmbf.models.noise import prior_root
from torchmbf.models.step import Step
from torchmbf.models.structure import Structure


class Algorithm(Protocol):
    """`Filter`, as the layers below it see it. That class describes each member."""

    model: Model
    structure: Structure | None
    outliers: OutlierRule | None
    is_random: bool
    packs_readings: bool
    takes_diagonal_prior: bool
    _engine: Engine

    @property
    def num_points(self) -> int: ...

    @property
    def jacobian_entries(self) -> Entries: ...

    @property
    def _has_halves(self) -> bool: ...

    @property
    def _failure(self) -> str | None: ...

    @property
    def _rounding_gain(self) -> float: ...

    def start(self, prior: Gaussian, draws: Draws) -> Any: ...

    def measure(self, predicted: Any, context: Context) -> tuple[Any, Report]: ...

    def advance(self, filtered: Any, context: Context) -> Any: ...

    def recurse(self, predicted: Any, context: Context) -> tuple[Any, Report]: ...

    def state_moments(self, predicted: Any, context: Context) -> Gaussian: ...

    def measurement_moments(self, predicted: Any, context: Context) -> Gaussian: ...

    def _update_by(self, rule: Rule, carried: Any, context: Context) -> tuple[Any, Report]: ...

    def _probe(self, inputs: Inputs | None) -> None: ...

    def _find_structure(self, steps: list[Step]) -> None: ...


def prior_of(algorithm: Algorithm, mean: Tensor, root: Tensor | None) -> Gaussian:
    """The prior with this `mean` `[B, D]`, and with the model's root unless it has its own."""
    root = prior_root(algorithm.model, algorithm.takes_diagonal_prior) if root is None else root
    return Gaussian(la.arrange(mean[:, None]), root)


def first_belief(algorithm: Algorithm, mean: Tensor, root: Tensor | None, keys: Tensor) -> Any:
    """What is carried into the first step, from the prior's `mean` `[B, D]` and its own `root`."""
    belief = algorithm.start(prior_of(algorithm, mean, root), Draws(keys, mean.dtype))
    return with_counts(algorithm.outliers, belief, mean, algorithm.model.observation_size)


def take_keys(
    algorithm: Algorithm,
    shape: tuple[int, ...],
    generator: torch.Generator | None,
    random: bool = False,
) -> Tensor:
    """Keys for the draws. Unless this call is `random` or the filter is, they are zeros."""
    like = algorithm.model.initial_mean
    check_generator(generator)
    if not (random or algorithm.is_random):
        return like.new_zeros((), dtype=torch.int64).expand(shape)
    if isinstance(generator, KeySource):
        return generator.keys(shape[0]).to(like.device)
    return draw_keys(shape, like.device, generator)
