"""What a fit minimises. Each loss is a sum over a run's steps, with the number of those steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmbf.data.batch import Batch, lengths_of
from torchmbf.execution.results import Result
from torchmbf.metrics.accuracy import errors
from torchmbf.models.model import Model


class Terms(NamedTuple):
    """Each run's summed loss and the steps that it covers, `[B]`. A run without a loss has NaN."""

    total: Tensor
    steps: Tensor


def negative_log_likelihood(out: Result, batch: Batch, model: Model) -> Terms:
    """`−log p(y_k | y_1..k−1)`, which needs no truth."""
    return Terms(-out.log_likelihood, lengths_of(batch))


def squared_error(out: Result, batch: Batch, model: Model) -> Terms:
    """The squared Euclidean error, over the entries whose truth is known."""
    error, known = _known_errors(out, batch, model)
    total = error.square().sum((1, 2))
    return Terms(total.masked_fill(out.failed, torch.nan), known.any(-1).sum(1))


def log_score(out: Result, batch: Batch, model: Model) -> Terms:
    """`−log N(truth; mean, cov)`, marginalised to the entries whose truth is known."""
    assert out.cov is not None
    error, known = _known_errors(out, batch, model)
    eye = torch.eye(model.state_size, dtype=error.dtype, device=error.device)
    cov = torch.where(known[..., None] & known[..., None, :], out.cov, eye)
    # A singular covariance has no density, and its Cholesky factor would give NaN gradients.
    singular = torch.linalg.cholesky_ex(cov.detach()).info != 0
    factor = torch.linalg.cholesky(torch.where(singular[..., None, None], eye, cov))
    whitened = torch.linalg.solve_triangular(factor, error[..., None], upper=False)[..., 0]
    entries = (whitened.square() + math.log(math.tau)) / 2 + factor.diagonal(0, -2, -1).log()
    total = (entries * known).sum((1, 2))
    return Terms(total.masked_fill(out.failed | singular.any(1), torch.nan), known.any(-1).sum(1))


def _known_errors(out: Result, batch: Batch, model: Model) -> tuple[Tensor, Tensor]:
    """The errors `[B, T, D]`, and where they are known. They are zero elsewhere."""
    if batch.states is None:
        raise ValueError("this loss needs the true states; without them use loss='likelihood'")
    error = errors(model, out, batch.states, lengths=batch.lengths)
    unknown = error.isnan()
    return error.masked_fill(unknown, 0), ~unknown


LOSSES: dict[str, Callable[[Result, Batch, Model], Terms]] = {
    "likelihood": negative_log_likelihood,
    "squared_error": squared_error,
    "log_score": log_score,
}
