"""Pieces of runs, each of which starts from the filter's belief at its first step."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmbf.data.batch import Batch, cut_windows, lengths_of, take_runs
from torchmbf.execution.inputs import check_sequence
from torchmbf.execution.results import Result
from torchmbf.models.calling import call
from torchmbf.models.methods import own_measurement, own_move
from torchmbf.models.model import Model

Starts = tuple[Tensor, Tensor]


class Windows:
    """Runs cut into pieces of at most `window` steps.

    Attributes:
        pieces: As runs of their own, which still have the prior of the run that they come from.
    """

    def __init__(self, runs: Batch, window: int) -> None:
        self._runs, self.pieces = runs, cut_windows(runs, window)
        whole, parts = lengths_of(runs), lengths_of(self.pieces)
        before = parts.cumsum(0) - parts
        self._run = torch.searchsorted(whole.cumsum(0), before, right=True)
        self._first = before - (whole.cumsum(0) - whole)[self._run]

    def find_starts(self, model: Model, predict: Callable[[Batch], Result], at_once: int) -> Starts:
        """Each piece's predicted mean and covariance, from filtering the whole runs."""
        if self._first.any():
            _refuse_step_index(model, self._runs)
        means, covs = [], []
        for low in range(0, len(self._runs.observations), at_once):
            out = predict(take_runs(self._runs, slice(low, low + at_once)))
            assert out.predicted_mean is not None
            assert out.predicted_cov is not None
            own = (low <= self._run) & (self._run < low + at_once)
            place = [x.to(out.mean.device) for x in (self._run[own] - low, self._first[own])]
            means.append(out.predicted_mean[*place].to(self._run.device))
            covs.append(out.predicted_cov[*place].to(self._run.device))
        return torch.cat(means), torch.cat(covs)

    def take(self, chosen: Tensor, starts: Starts, model: Model) -> Batch:
        """These pieces with their starts, but for those that follow a breakdown of their run."""
        chosen = chosen.to(self._run.device)
        sound = starts[0].isfinite().all(1) & starts[1].isfinite().flatten(1).all(1)
        chosen = chosen[(sound | (self._first == 0))[chosen]]
        batch, first = take_runs(self.pieces, chosen), self._first[chosen]
        mean, cov = (values[chosen] for values in starts)
        # A run's first piece takes the prior itself, which may be among what is learned.
        prior_mean = model.initial_mean if batch.initial_mean is None else batch.initial_mean
        prior_cov = model.initial_cov if batch.initial_cov is None else batch.initial_cov
        mean = torch.where(first[:, None] == 0, prior_mean.to(mean), mean)
        cov = torch.where(first[:, None, None] == 0, prior_cov.to(cov), cov)
        times = batch.times
        if times is None:
            steps = torch.arange(batch.observations.shape[1], device="cpu")
            times = (first.cpu()[:, None] + steps).double() * model.dt
        return batch._replace(initial_mean=mean, initial_cov=cov, times=times)


@torch.no_grad()
def _refuse_step_index(model: Model, runs: Batch) -> None:
    """A piece's steps are numbered from 0 again, which would change such a model in silence."""

    class Watched(Tensor):
        uses: ClassVar[list[Any]] = []

        @classmethod
        def __torch_function__(
            cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            cls.uses.append(func)
            return super().__torch_function__(func, types, args, kwargs)

    run = take_runs(runs, slice(1)).to(model.initial_mean.device)
    inputs = check_sequence(
        model, run.observations, run.times, run.controls, run.lengths, None, None, run.covariates
    )
    step, x = inputs.step_at(0), inputs.initial_mean[:, None]
    step = step._replace(index=step.index.as_subclass(Watched))
    for method in (own_move(model), model.process_noise, own_measurement(model)):
        call(method, x, step)
    call(model.observation_noise, step)
    if set(Watched.uses) - {Tensor.clone}:
        raise ValueError(
            f"window cannot be used, because {type(model).__name__} reads step.index, which would "
            "start from 0 in each piece; leave window out, or use step.time in the model"
        )
