"""A filter's log-likelihood at each chain's values, with the chains as the runs of one kernel.

A kernel is recorded on one run. So if the values come as an input of the step, each run has its
own, whatever shapes the model expects of them. In torch that holds only while the chains' values
are equal, which is how the kernel is checked. What cannot be fused is run chain by chain.
"""

import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf import kernels
from torchmbf.data.batch import Batch, filter_arguments, slice_batch
from torchmbf.execution import sequences
from torchmbf.execution.algorithm import first_belief, take_keys
from torchmbf.execution.failures import FilterWarning
from torchmbf.execution.history import Report
from torchmbf.execution.inputs import check_sequence
from torchmbf.execution.settings import trial_settings
from torchmbf.filters.base import Filter
from torchmbf.inference.priors import Priors
from torchmbf.models.checks.contract import fits_any_batch
from torchmbf.models.step import CallError

# What a model or a filter raises at values for which it is not defined.
_FAILURES = (ValueError, RuntimeError, IndexError, ArithmeticError, AssertionError)
_TRIAL_STEPS = 16


class ChainLikelihoods:
    """The log-likelihood of all the runs of a batch. It is −∞ where the model fails.

    Args:
        filter: A private copy, none of whose parameters needs a gradient.
        example: Values `[K]` at which the model is checked, as in any call.
        compiled: Whether to fuse however small the job is.

    Attributes:
        error: The latest failure's.
        is_fused: Whether the chains run in one kernel.
    """

    def __init__(
        self, filter: Filter, priors: Priors, batch: Batch, example: Tensor, compiled: bool
    ) -> None:
        self._filter, self._priors, self._batch = filter, priors, batch
        self._shared = example.to(filter.model.initial_mean, copy=True).requires_grad_()
        self.error: Exception | None = None
        with priors.holding(self._shared.detach()), kernels.planning(allowed=False):
            self.inputs = check_sequence(
                filter.model, batch.observations, **filter_arguments(batch)
            )
            filter._probe(self.inputs)  # noqa: SLF001 (what a call begins with)
            self._attempt(partial(self._call, slice_batch(batch, steps=_TRIAL_STEPS)))
            step = self.inputs.of_runs(self.inputs.timeline.index[0, :1]).step_at(0)
            shareable = fits_any_batch(filter.model, step)
        size = sequences.size_of(filter, self.inputs)
        wanted = compiled or kernels.repays(size._replace(steps=max(size.steps, _TRIAL_STEPS)))
        self.is_fused = wanted and shareable and size.steps > 1
        self._fuser = kernels.Fuser(kernels.Owner(settings=trial_settings))
        self._advance, self._is_checked, self._in_torch = partial(self._step), False, 0

    @torch.no_grad()
    def __call__(self, values: Tensor) -> Tensor:
        """`[C, K]` to `[C]`."""
        values = values.to(self._shared)
        if self.is_fused and not self._is_checked:
            found = [self._fused(row.expand_as(values)) for row in values]
            totals = None if None in found else torch.stack([x[0] for x in found if x is not None])
        else:
            totals = self._fused(values) if self.is_fused else None
        return torch.stack([self._alone(row) for row in values]) if totals is None else totals

    @torch.enable_grad()
    def with_gradient(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood at one chain's values `[K]`, and its gradient."""
        self._shared.detach().copy_(values)
        total = self._fused(None) if self.is_fused else None
        total = self._alone(self._shared) if total is None else total[0]
        slope = torch.zeros_like(values)
        if total.isfinite() and total.requires_grad:
            slope = torch.autograd.grad(total, self._shared, materialize_grads=True)[0].to(values)
        if slope.isfinite().all():
            return total.detach(), slope
        return total.new_tensor(-math.inf), torch.zeros_like(values)

    def _alone(self, values: Tensor) -> Tensor:
        quiet = warnings.catch_warnings(action="ignore", category=FilterWarning)
        with self._priors.holding(values), quiet:
            terms = self._attempt(partial(self._call, self._batch))
        return _totals(values.new_full((1,), math.nan) if terms is None else terms, 1)[0]

    def _call(self, batch: Batch) -> Tensor:
        options = filter_arguments(batch) | {"generator": torch.default_generator, "keep": ()}
        return self._filter(batch.observations, **options).step_log_likelihood

    def _attempt(self, evaluate: Any) -> Tensor | None:
        try:
            return evaluate()
        except (CallError, NotImplementedError, torch.OutOfMemoryError):
            raise
        except _FAILURES as error:
            self.error = error
            return None

    def _fused(self, values: Tensor | None) -> Tensor | None:
        """At these values, or else at the shared ones. `None` leaves them to torch."""
        try:
            totals = self._scan(values)
        except kernels.NotFusableError as error:
            if isinstance(error, kernels.UnsettledError) and not self._in_torch:
                self._in_torch = 1  # A first belief may have other shapes than the later ones.
                return self._fused(values)
            if not self._is_checked:
                kernels.log_once(f"sample_posterior takes its chains one by one, because {error}")
                self.is_fused = False
            return None
        except _FAILURES:
            return None
        self._is_checked |= bool(totals.isfinite().all())
        return totals

    def _scan(self, values: Tensor | None) -> Tensor:
        rows = self._shared[None] if values is None else values
        inputs, first, chains = self.inputs, self._in_torch, len(rows)
        runs, steps = inputs.observations.shape[:2]
        keys = take_keys(self._filter, (chains, runs, 1 + steps), torch.default_generator)

        def joined(*parts: Tensor) -> Tensor:
            return torch.cat([x.expand(runs, *x.shape[1:]) for x in parts])

        carry, head = tree_map(joined, *map(self._start, rows, keys))
        if values is not None:
            values = values.repeat_interleave(runs, 0)[:, None].expand(-1, steps, -1)
        given = [values, inputs.observations.repeat(chains, 1, 1), keys.flatten(0, 1)[:, 1:]]
        given += [x if x is None or len(x) == 1 else joined(*[x] * chains) for x in inputs.timeline]
        given = [x if x is None else x[:, first:] for x in given]
        lengths = None if inputs.lengths is None else inputs.lengths.repeat(chains)
        span = kernels.Span(chains * runs, steps - first, first, lengths)
        terms = self._fuser.scan(self._advance, carry, given, span, True)[1]["log_likelihood"]
        terms = torch.cat([head, terms], 1)
        if lengths is not None:
            terms = terms.masked_fill(inputs.timeline.index >= lengths[:, None], 0)
        return _totals(terms, chains)

    def _start(self, values: Tensor, keys: Tensor) -> tuple[Any, Tensor]:
        """One chain's belief where the kernel takes over, and its log-likelihoods until then."""
        inputs = self.inputs
        with self._priors.holding(values):
            mean = inputs.initial_mean
            if self._batch.initial_mean is None:
                mean = self._filter.model.initial_mean.expand_as(mean)
            belief = first_belief(self._filter, mean, inputs.initial_root, keys[:, 0])
        if not self._in_torch:
            return belief, mean.new_zeros(1, 0)
        moment = [x if x is None else x[:, 0] for x in inputs.timeline]
        belief, report = self._step(
            belief, (values[None], inputs.observations[:, 0], keys[:, 1], *moment)
        )
        return belief, report["log_likelihood"][:, None]

    def _step(self, carried: Any, inputs: tuple[Any, ...]) -> tuple[Any, Report]:
        with self._priors.holding(self._shared if inputs[0] is None else inputs[0][0]):
            carried, report = self._filter._step(carried, inputs[1:], ())  # noqa: SLF001
        return carried, {"log_likelihood": report["log_likelihood"]}


def _totals(terms: Tensor, chains: int) -> Tensor:
    """Each chain's sum, in float64 on the CPU."""
    totals = terms.cpu().double().reshape(chains, -1).sum(1)
    return torch.where(totals.isfinite(), totals, -math.inf)
