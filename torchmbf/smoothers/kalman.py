"""The Rauch-Tung-Striebel smoother, in a square-root form that inverts no covariance.

Write each filtered belief as `x = mean + root·u`, with `u` standard normal: its whitened state.
Every factorisation of a Kalman step is an orthogonal map among such variables. Extra rows for the
previous `u` go through these same factorisations, and come out as the backward kernel

    u = shift + gain·u' + noise·v,

where `v` is standard normal and independent of all later readings. No gain exceeds 1, so rounding
does not grow on the way back, whatever the ranks of the prior and the noises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.context import Context
from torchmbf.execution.history import Report
from torchmbf.execution.reports import describe, describe_evidence, describe_paths
from torchmbf.messages.gaussian import Evidence, Gaussian, Observation, Prediction, condition
from torchmbf.models.propagation import Propagate
from torchmbf.smoothers.base import Forward, Record, Request, Smoother

# The measurement that a prediction expects.
Expect = Callable[[Gaussian, Context], Prediction]


class BackwardKernel(NamedTuple):
    """The previous whitened state, given this one: `shift + gain·u + noise·v`."""

    shift: Tensor
    gain: Tensor
    noise: Tensor


class WhitenedSmoother(Smoother):
    """The backward pass, for records of a filtered `Gaussian` and a `BackwardKernel`.

    A smoothed belief is a Gaussian over the whitened state, and the whitened points of any paths.
    A prediction that is carried forward is `linked` to the previous whitened state.
    """

    backdated = BackwardKernel._fields

    def last(self, record: Record, request: Request) -> tuple[Gaussian, Any]:
        mean, count = record["mean"], request.num_paths
        eye = la.identity(mean.shape[-1], mean).expand(len(mean), -1, -1, -1)
        paths = request.draws.normal(count, mean.shape[-1]) if count else ()
        return Gaussian(torch.zeros_like(mean), eye), paths

    def earlier(self, later: Any, record: Record, request: Request) -> tuple[Gaussian, Any]:
        (mean, root), paths = later
        shift, gain, noise = (la.arrange(record[name]) for name in BackwardKernel._fields)
        if count := request.num_paths:
            drawn = la.matvec(la.triangularize(noise), request.draws.normal(count, mean.shape[-1]))
            paths = la.affine(gain, paths, shift) + drawn
        root = la.compress(la.matmul(gain, root), noise)
        return Gaussian(la.affine(gain, mean, shift), root), paths

    def describe(self, smoothed: Any, record: Record, request: Request) -> Report:
        (whitened, paths), mean, root = smoothed, record["mean"], la.arrange(record["root"])
        centre = self.space.wrap(la.affine(root, whitened.mean, mean))
        report = describe(Gaussian(centre, la.matmul(root, whitened.root)), request.keep)
        if root.requires_grad and "cov" in report:
            # An entry that is known exactly sheds the noise of `_with_full_rank`.
            std = la.root_std(root.detach())
            known = std < 32 * least_pivots(torch.zeros_like(std))
            report["cov"] = report["cov"] - report["cov"].detach() * (known | known.mT)
        if request.num_paths:
            report |= describe_paths(la.affine(root, paths, mean), self.space)
        return report


class KalmanSmoother(WhitenedSmoother):
    """For a filter whose step is one Kalman update and one move, which this takes in its place.

    Args:
        algorithm: The filter.
        expect: Its linearisation of the measurement.
        propagate: Its linearisation of the transition.
    """

    def __init__(self, algorithm: Algorithm, expect: Expect, propagate: Propagate) -> None:
        super().__init__(algorithm)
        self.expect, self.propagate = expect, propagate

    def start(self, predicted: Gaussian, prior: Gaussian) -> tuple[Gaussian, Any]:
        return unlinked(predicted), ()

    def forward(self, predicted: Gaussian, own: Any, context: Context) -> Forward:
        prior, joint = with_previous(predicted, square=self.algorithm.num_points > 1)
        filtered, kernel, fit = update(joint, self.expect(prior, context), context.observation)
        report = describe(filtered, ()) | describe_evidence(fit, context.keep)
        moved = linked(self.propagate(context.transition, filtered))
        return Forward(moved, (), report, as_record(filtered, kernel))


def linked(move: Prediction) -> Gaussian:
    """A prediction with `2·D` columns, of which the first `D` are the previous whitened state's."""
    return Gaussian(move.mean, la.block([[move.response, square_root(move.noise)]]))


def unlinked(prior: Gaussian) -> Gaussian:
    """A prior in that form."""
    return Gaussian(prior.mean, la.pad_columns(square_root(prior.root), prior.mean.shape[-1]))


def square_root(root: Tensor) -> Tensor:
    """A root of the same covariance that is as wide as it is tall."""
    rows, columns = root.shape[-2:]
    return la.compress(root) if columns > rows else la.pad_columns(root, rows - columns)


def with_previous(predicted: Gaussian, square: bool) -> tuple[Gaussian, Gaussian]:
    """A `linked` prediction, and its joint Gaussian with the previous whitened state.

    With `square` the first gets the triangular root, by which sigma points are placed.
    """
    mean, root = predicted
    rows = [la.identity(mean.shape[-1], mean)]
    if square:
        root, *rows = la.eliminate(root, rows[0])
    joint = Gaussian(la.concat([mean, torch.zeros_like(mean)]), la.block([[root], rows]))
    return Gaussian(mean, root), joint


def update(
    joint: Gaussian, expected: Prediction, observation: Observation
) -> tuple[Gaussian, BackwardKernel, Evidence]:
    """The Kalman update of the state together with the previous whitened one."""
    size, response = joint.mean.shape[-1] // 2, expected.response
    unused = response.new_zeros(1, 1, response.shape[-2], joint.root.shape[-1] - response.shape[-1])
    expected = expected._replace(response=la.block([[response, unused]]))
    (mean, root), evidence = condition(joint, expected, observation)
    state = root[..., :size, :]
    if state.requires_grad:
        state = _with_full_rank(state, joint.root[..., :size, :])
    lower, gain, rest = la.eliminate(state, root[..., size:, :])
    kernel = BackwardKernel(mean[..., size:], gain, la.compress(rest))
    return Gaussian(mean[..., :size], lower), kernel, evidence


def _with_full_rank(filtered: Tensor, predicted: Tensor) -> Tensor:
    """The filtered root, with a trace of noise for each row that has no more of its own.

    The whitened state jumps where a rank changes, though the smoothed state does not. With the
    noise, a derivative is right even in a direction that raises the rank. Its variance is far
    below the rounding of the predicted one.
    """
    least = least_pivots(la.root_std(predicted.detach()))
    pivots = la.diagonal(la.triangularize(filtered.detach()))
    return la.block([[filtered, (least * (pivots < least)).diag_embed()]])


def least_pivots(std: Tensor) -> Tensor:
    """The size of that noise, for entries with this predicted standard deviation."""
    info = torch.finfo(std.dtype)
    # For a known entry it must not underflow when squared, nor drown in squared rounding errors.
    return (info.eps**0.75 * std).clamp(min=max(info.tiny**0.4, 1e-24))


def as_record(filtered: Gaussian, kernel: BackwardKernel) -> Record:
    """What `WhitenedSmoother` reads."""
    return filtered._asdict() | kernel._asdict()
