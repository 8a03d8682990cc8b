"""A particle's likelihood, averaged over draws of the entries that other particle filters hold."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.messages.particles import Particles

# Numbers in one piece of the table: few enough for the cache.
_PIECE = 2**20


def average_likelihood(
    fit: Callable[[Tensor], Tensor], outputs: int, owned: Tensor, own: Tensor, partners: Particles
) -> Tensor:
    """The log of each block's particles' mean likelihood over `L` partners: `[B, G, M]`.

    Args:
        fit: The log-likelihood `[B, N]` of whole states `[B, N, D]`.
        outputs: The measurement's size.
        owned: Whether each state entry belongs to each block, `[D, G]`.
        own: The particles `[B, M, D]`, of which a block reads only its own entries.
        partners: Whole states `[B, L, D]`, which supply all the other entries.
    """
    runs, count, size = own.shape
    row = runs * owned.shape[1] * count * (size + outputs)
    piece = partners.values.shape[1] if kernels.is_recording() else max(1, _PIECE // row)
    log_weights = partners.log_weights.log_softmax(-1)[:, None, :, None]
    lowest, total = torch.finfo(own.dtype).min, None
    for values, weights in zip(
        partners.values.split(piece, 1), log_weights.split(piece, 2), strict=True
    ):
        table = fit(la.cross(owned, own, values)).view(runs, owned.shape[1], -1, count)
        terms = (table + weights).clamp(min=lowest)
        term = terms.logsumexp(2) if terms.shape[2] > 1 else terms[:, :, 0]
        total = term if total is None else torch.logaddexp(total, term)
    assert total is not None
    return total.masked_fill(total <= lowest, -torch.inf)
