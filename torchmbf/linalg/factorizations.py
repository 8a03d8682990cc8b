"""Triangular factors of covariances that are given by their roots, and may be singular.

No pivot is negative, and a row that depends on the rows above it gets a null pivot: a column of
exact zeros. The test is relative to the row's own size, so it does not depend on units. That holds
at every size and in every engine.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmbf.linalg.gram_schmidt import gram_schmidt
from torchmbf.linalg.gram_schmidt_derivatives import Settings
from torchmbf.linalg.joining import block
from torchmbf.linalg.products import identity, matmul
from torchmbf.linalg.triangular import solve


def triangularize(*roots: Tensor) -> Tensor:
    """The lower-triangular `L` with `L Lᵀ = Σ root rootᵀ`, for roots of any widths."""
    return _square_root(block([roots]), True)


def compress(*roots: Tensor) -> Tensor:
    """The values of `triangularize`, for a caller to whom nothing matters but `L Lᵀ`.

    Its derivative lets `L` leave the triangle. So it divides by no pivot, and stays exact where a
    pivot is only rounding. Do not solve with the result, nor place draws or sigma points by it.
    """
    return _square_root(block([roots]), False)


def eliminate(
    top: Tensor | Sequence[Tensor], bottom: Tensor, resolution: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """Condition the `bottom` rows of a joint root on its `top` rows: `(lower, gain, rest)`.

    The top rows' covariance is `lower lowerᵀ`. Given that they lie at `lower·z` from their mean,
    the bottom rows lie at `gain·z` from theirs and have the root `rest`. `top` may be given as
    blocks of columns, and `bottom` may leave out its last columns if they are zero. A row counts as
    dependent if less than the share `resolution` of its squared norm is its own, or only rounding.
    Its column is then zero in both `lower` and `gain`.
    """
    parts = [top] if isinstance(top, Tensor) else top
    size = parts[0].shape[-2]
    settings = Settings(size, max(resolution, _resolution(bottom.dtype, size)))
    columns, _, rest = gram_schmidt(block([parts, [bottom]]), settings)
    return columns[..., :size, :], columns[..., size:, :], rest


def orthonormalize(matrix: Tensor) -> Tensor:
    """The `Q` of `matrix = Q R`, where `matrix` is square and `R` has a positive diagonal."""
    size = matrix.shape[-1]
    joint = block([[matrix.mT], [identity(size, matrix)]])
    return gram_schmidt(joint, Settings(size, 0.0))[0][..., size:, :]


def left_inverse(matrix: Tensor) -> Tensor:
    """The least-squares inverse. It gives zero for a column that depends on earlier columns."""
    rows, columns = matrix.shape[-2:]
    # The rounding in a dependent column grows with the condition number of the earlier ones.
    resolution = 8 * torch.finfo(matrix.dtype).eps
    lower, basis, _ = eliminate(matrix.mT, identity(rows, matrix), resolution)
    return matmul(solve(lower, identity(columns, matrix)).mT, basis.mT)


def widened(tensor: Tensor) -> Tensor:
    """The same in float64, unless its device has none."""
    return tensor if tensor.device.type == "mps" else tensor.double()


def _square_root(root: Tensor, stays_triangular: bool) -> Tensor:
    size = root.shape[-2]
    if not size:
        return root[..., :0]
    return gram_schmidt(root, Settings(size, _resolution(root.dtype, size), stays_triangular))[0]


def _resolution(dtype: torch.dtype, size: int) -> float:
    """The share of a row's squared norm below which what is left of it is only rounding."""
    return (4 * torch.finfo(dtype).eps) ** 2 * size
