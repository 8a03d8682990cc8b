"""The symmetric square root, without the eigenvectors whose derivatives fail at equal values."""

from torch import Tensor

from torchmbf.linalg.covariances import cholesky
from torchmbf.linalg.products import gram, identity, matmul
from torchmbf.linalg.triangular import diagonal, solve

# Each takes a condition number κ to about √κ / 4, and then converges quadratically. So many bring
# 1e12 to the rounding of float64.
_ITERATIONS = 7


def solve_sqrt(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix^(−1/2) right`, for a symmetric matrix with no eigenvalue below 1.

    It is the scaled Denman-Beavers iteration in product form, in which `matrix` tends to `I`.
    """
    eye = identity(matrix.shape[-1], matrix)
    largest = (diagonal(matrix).detach() - 1).sum(-1)[..., None, None] + 1
    for _ in range(_ITERATIONS):
        middle = largest.sqrt()
        matrix = matrix / middle
        inverse = gram(solve(cholesky(matrix), eye).mT)
        right = (right + matmul(inverse, right)) * (middle.rsqrt() / 2)
        matrix, largest = (matrix + inverse) / 4 + eye / 2, (middle + 1 / middle) / 4 + 0.5
    return right
