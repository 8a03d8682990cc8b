"""The default smoother: Rauch-Tung-Striebel on the means and covariances of any filter."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmbf import linalg as la
from torchmbf.execution.algorithm import Algorithm
from torchmbf.execution.batches import select_runs
from torchmbf.execution.context import Context, with_fresh_draws
from torchmbf.execution.history import Report
from torchmbf.messages.gaussian import Gaussian, Prediction
from torchmbf.models.propagation import Propagate, by_sigma_points, linearized
from torchmbf.models.transition import IdentityTransition
from torchmbf.smoothers import kalman
from torchmbf.smoothers.base import Forward
from torchmbf.smoothers.kalman import BackwardKernel, WhitenedSmoother
from torchmbf.spaces import Space

# How many rounding errors of the numbers that went into a step may separate two Kalman filters.
_ROUNDINGS = 64


class MomentSmoother(WhitenedSmoother):
    """Takes each filtered belief as a Gaussian, and moves it by the model's transition.

    The backward kernel is a regression on the next state. Where the prediction is nearly singular,
    that magnifies the rounding of the filter's results. So a Kalman step is taken beside the
    filter's, and wherever the two agree to rounding, its exact kernel is used.

    Args:
        algorithm: The filter.
        propagate: How a Gaussian passes through the model. By default that is by Jacobians, but by
            sigma points if the filter itself evaluates the model at many points.
    """

    def __init__(self, algorithm: Algorithm, propagate: Propagate | None = None) -> None:
        super().__init__(algorithm)
        self.propagate = propagate or (by_sigma_points if algorithm.num_points > 1 else linearized)

    def start(self, predicted: Any, prior: Gaussian) -> tuple[Any, Gaussian]:
        root = prior.root.diag_embed() if prior.root.dim() == 3 else prior.root
        return predicted, kalman.unlinked(Gaussian(prior.mean, root))

    def forward(self, predicted: Any, own: Gaussian, context: Context) -> Forward:
        predicted, report, filtered, move = self.step(predicted, context)
        eye = la.identity(own.mean.shape[-1], own.mean)
        offset = self.space.minus(filtered.mean, own.mean)
        kernel = BackwardKernel(*regress(own.root, eye, filtered._replace(mean=offset), own.mean))
        found = filtered, kernel._replace(noise=la.compress(kernel.noise)), kalman.linked(move)
        if context.measurement.is_gaussian:
            prior, joint = kalman.with_previous(own, square=self.propagate is not linearized)
            expected = self.propagate(context.measurement, prior)
            exact, kernel, _ = kalman.update(joint, expected, context.observation)
            # With the filter's mean, the two cannot drift apart by their rounding.
            centred = exact._replace(mean=filtered.mean)
            moved = kalman.linked(self.propagate(context.transition, centred))
            agree = _agree((filtered, found[2]), (exact, moved), prior, self.space)
            found = select_runs(agree, (centred, kernel, moved), found)
        return Forward(predicted, found[2], report, kalman.as_record(*found[:2]))

    def step(self, predicted: Any, context: Context) -> tuple[Any, Report, Gaussian, Prediction]:
        """The filter's step, its filtered moments with a square root, and their move."""
        following, report = self.recurse(predicted, context, "cov")
        if "cov" in report:
            root = la.cholesky(report["cov"][:, None])
        else:
            still = with_fresh_draws(context)._replace(
                transition=IdentityTransition(**vars(context.transition))
            )
            filtered = self.algorithm.recurse(predicted, still)[0]
            try:
                root = la.triangularize(self.algorithm.state_moments(filtered, still).root)
            except TypeError as error:
                raise TypeError(
                    f"to smooth, {type(self.algorithm).__name__} must report 'cov', or define "
                    "state_moments(predicted, context)"
                ) from error
        filtered = Gaussian(la.arrange(report["mean"][:, None]), root)
        return following, report, filtered, self.propagate(context.transition, filtered)


def regress(
    predicted: Tensor, earlier: Tensor, later: Gaussian, centre: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Carry a belief about the next state back: `shift + carried·u + rest·v`.

    Prediction and belief are both blurred by their rounding, so no smaller variance is divided by.

    Args:
        predicted: The root of the next state's prediction.
        earlier: That of the variable to correct, in the first of the same columns.
        later: The belief, `mean + root·u`, as an offset from the prediction.
        centre: The predicted mean.
    """
    eps = torch.finfo(centre.dtype).eps
    blur = (eps * later.root.square().sum(-1) + (eps * centre).square()).detach().sqrt()
    lower, gain, rest = la.eliminate([predicted, blur.diag_embed()], earlier)
    shift = la.matvec(gain, la.solve_vector(lower, later.mean))
    both = la.matmul(gain, la.solve(lower, la.block([[later.root, blur.diag_embed()]])))
    carried, blurred = both.split([later.root.shape[-1], blur.shape[-1]], -1)
    return shift, carried, la.block([[rest, blurred]])


def _agree(
    first: tuple[Gaussian, Gaussian],
    second: tuple[Gaussian, Gaussian],
    prior: Gaussian,
    space: Space,
) -> Tensor:
    """The runs `[B]` in which two filtered beliefs and their `linked` moves differ by rounding."""
    one, other = (
        Gaussian(la.concat([now.mean, then.mean]), la.block([[now.root], [then.root]]))
        for now, then in tree_map(Tensor.detach, (first, second))
    )
    size, eps = prior.mean.shape[-1], torch.finfo(prior.mean.dtype).eps
    std = la.root_std(other.root)
    before = la.concat([la.root_std(prior.root.detach()), std[..., size:]])
    slack = eps ** (2 / 3) * std + _ROUNDINGS * eps * (other.mean.abs() + before)
    bound = _outer(slack, std + slack) + _outer(std, slack)
    bound = bound + _ROUNDINGS * eps * _outer(before, before)
    if second[0].root.requires_grad:
        bound = bound + (4 * kalman.least_pivots(before).amax(-1)).square()[..., None, None]
    offset = space.squared(size).minus(one.mean, other.mean)
    close = (offset.abs() <= slack)[..., None] & ((one.cov - other.cov).abs() <= bound)
    return close.flatten(1).all(1)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., None] * right[..., None, :]
