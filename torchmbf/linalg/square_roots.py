"""The symmetric square root, without the eigenvectors whose derivatives fail at equal values."""

from torch import Tensor

from torchmbf.linalg.covariances import cholesky
from torchmbf.linalg.products import gram, identity, matmul
from torchmbf.linalg.triangular import diagonal, solve

# Each takes a condition number κ to about √κ / 4, and then converges quadratically. So many bring
# 1e12 to the rounding of float64.
_ITERATIONS = 7


def polar_turn(lower: Tensor, whitened: Tensor) -> Tensor:
    """Turn `L⁻¹ x` into `(L Lᵀ)^(−1/2) x`, for an `L` with no singular value below 1.

    That rotation is the polar factor of `L`. One of Newton's steps towards it takes the condition
    number to its square root, and only then is a product formed, which squares it again.
    """
    eye = identity(lower.shape[-1], lower)
    largest = (lower.detach().square().sum((-2, -1), keepdim=True) - (lower.shape[-1] - 1)).sqrt()
    nearer = (lower * largest.rsqrt() + solve(lower, eye).mT * largest.sqrt()) / 2
    return solve_sqrt(gram(nearer), matmul(nearer, whitened))


def solve_sqrt(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix^(−1/2) right`, for a symmetric matrix with no eigenvalue below 1.

    It is the scaled Denman-Beavers iteration in product form, in which `matrix` tends to `I`.
    """
    eye = identity(matrix.shape[-1], matrix)
    largest = (diagonal(matrix).detach() - 1).sum(-1)[..., None, None] + 1
    for _ in range(_ITERATIONS):
        middle = largest.sqrt()
        matrix = matrix / middle
        inverse = gram(solve(cholesky(matrix, definite=True), eye).mT)
        right = (right + matmul(inverse, right)) * (middle.rsqrt() / 2)
        matrix, largest = (matrix + inverse) / 4 + eye / 2, (middle + 1 / middle) / 4 + 0.5
    return right
