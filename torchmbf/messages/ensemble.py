"""An ensemble of `N` members as a Gaussian whose root has `N − 1` columns, and its updates.

The updates work among those columns, so they form no matrix over the state's or the measurement's
entries. They take the measurement whitened: `response` `[B, 1, P, N − 1]` and `innovation`
`[B, 1, P]` are in standard deviations of independent noise, and zero where it is missing.
"""

import math

import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.messages.draws import Draws
from torchmbf.messages.gaussian import Evidence, Gaussian
from torchmbf.spaces import Space


def from_members(members: Tensor, space: Space) -> Gaussian:
    """The sample mean and covariance of `[B, N, D]`, from which `to_members` gets them back."""
    count = members.shape[1]
    members = space.unwrap(members, members.new_ones(()))
    mean = members.mean(1, keepdim=True)
    root = (members - mean).mT @ _contrasts(count, members).mT / math.sqrt(count - 1)
    return Gaussian(mean, root[:, None])


def to_members(ensemble: Gaussian) -> Tensor:
    """The members `[B, N, D]`."""
    mean, root = ensemble
    rank = root.shape[-1]
    return mean + (root[:, 0] @ _contrasts(rank + 1, root)).mT * math.sqrt(rank)


def perturb(means: Tensor, root: Tensor, count: int, draws: Draws) -> Tensor:
    """`count` members: these means, each with a draw of noise. The root may be a diagonal."""
    return means + la.root_times(root, draws.normal(root.shape[-1], count).mT)


def rotate(root: Tensor, draws: Draws) -> Tensor:
    """Mix the members by a uniformly random orthogonal matrix, which keeps their moments."""
    rank = root.shape[-1]
    return root @ la.orthonormalize(draws.normal(rank**2, 1).reshape(-1, 1, rank, rank))


def transform(prior: Gaussian, response: Tensor, innovation: Tensor) -> tuple[Gaussian, Evidence]:
    """The Kalman update, and the evidence of the whitened measurement without its constant.

    The root becomes `root L⁻ᵀ`, with `L Lᵀ = I + responseᵀ response`. That differs from the
    symmetric square root by a rotation, so after `rotate` the two have the same distribution.
    """
    information = [response.mT, la.identity(response.shape[-1], response)]
    lower, shift, rest = la.eliminate(information, innovation[:, :, None])
    root = la.solve(lower, prior.root.mT).mT
    distance = rest.square().sum((-2, -1))
    fit = Evidence(-la.diagonal(lower).log().sum(-1) - distance / 2, distance)
    return Gaussian(prior.mean + (root * shift).sum(-1), root), fit


def transform_locally(
    prior: Gaussian, response: Tensor, innovation: Tensor, nearby: Tensor, taper: Tensor
) -> tuple[Gaussian, Evidence]:
    """The LETKF's update (Hunt, Kostelich and Szunyogh, 2007).

    Each state entry takes the readings `nearby` `[D, K]`, with their precisions multiplied by
    `taper` `[D, K]`. The square root is the symmetric one, so that neighbours' members stay alike.
    The evidence takes the readings as independent, each with its own predicted variance.
    """
    rank = response.shape[-1]
    readings = torch.cat([response[:, 0], innovation[:, 0, :, None]], -1)
    local = (readings[:, nearby] * taper.sqrt().to(readings.dtype)[..., None]).mT
    information = [local[..., :rank, :], la.identity(rank, local)]
    lower, shift, _ = la.eliminate(information, local[..., rank:, :])
    whitened = la.solve(lower, prior.root.permute(0, 2, 3, 1))
    mean = prior.mean + (whitened * shift.mT).sum((-2, -1))[:, None]
    posterior = Gaussian(mean, la.polar_turn(lower, whitened).permute(0, 3, 1, 2))

    variance = 1 + response.square().sum(-1)
    distance = (innovation.square() / variance).sum(-1)
    return posterior, Evidence(-(variance.log().sum(-1) + distance) / 2, distance)


def _contrasts(count: int, like: Tensor) -> Tensor:
    """Orthonormal rows `[N − 1, N]` that each sum to zero: those of a Householder reflection."""
    eye = la.identity(count, like)[0, 0]
    return eye[:-1] - (eye[-1] * math.sqrt(count) + 1) / (count + math.sqrt(count))
