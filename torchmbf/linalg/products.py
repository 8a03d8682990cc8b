"""Products of batched matrices and vectors."""

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf.linalg import lapack
from torchmbf.linalg.layout import UNROLL_LIMIT, arrange, entries_first
from torchmbf.linalg.triangular import solve

# Multiplications in one product, up to which elementwise operations beat a batched BLAS call.
_UNROLLED_PRODUCT = 600
_UNROLLED_MATVEC = 64
# Multiplications in one product, below which torch loops over a batch itself, at any strides.
_NAIVE_PRODUCT = 399
# Multiplications in a whole batch, up to which storing them beats an operation for each term.
_STORED_PRODUCTS = 2**17


def identity(size: int, like: Tensor) -> Tensor:
    """The identity `[1, 1, size, size]`, with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device).view(1, 1, size, size)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for matrices `[B, N, R, K]` and `[B, N, K, C]`."""
    return _matmul(left, right)


def _matmul_of_many(left: Tensor, right: Tensor) -> Tensor:
    rows, inner = left.shape[-2:]
    if rows > UNROLL_LIMIT or rows * inner * right.shape[-1] > _UNROLLED_PRODUCT:
        return _for_blas(left) @ _for_blas(right)
    columns, terms = entries_first(left).unsqueeze(2), entries_first(right)
    products = max(left.numel() * right.shape[-1], right.numel() * rows)
    if products <= _STORED_PRODUCTS:
        return entries_first((columns * terms).sum(1))
    return entries_first(_sum_of_products(columns.unbind(1), terms.unbind()))


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix @ vector` for matrices `[B, N, R, C]` and vectors `[B, N, C]`."""
    return _matvec(matrix, vector)


def _matvec_of_few(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def _matvec_of_many(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.shape[-2] * matrix.shape[-1] <= _UNROLLED_MATVEC:
        columns = entries_first(matrix).unbind(1)
        return _sum_of_products(columns, vector.unbind(-1)).permute(1, 2, 0)
    if matrix.shape[1] == 1:
        if matrix.shape[0] == vector.shape[1] == 1:
            return vector @ matrix[0, 0].T
        return (_for_blas(matrix[:, 0]) @ _for_blas(vector.mT)).mT
    return (matrix @ vector[..., None])[..., 0]


def affine(matrix: Tensor, vector: Tensor, offset: Tensor) -> Tensor:
    """`matrix @ vector + offset`."""
    return matvec(matrix, vector) + offset


def root_times(root: Tensor, vector: Tensor) -> Tensor:
    """`matvec` for a root that may be given by its diagonal alone, `[B, N, D]`."""
    return root * vector if root.dim() == 3 else matvec(root, vector)


def root_std(root: Tensor) -> Tensor:
    """The standard deviations `[B, N, D]` of such a root."""
    return root.abs() if root.dim() == 3 else root.square().sum(-1).sqrt()


def transform(matrix: Tensor, points: Tensor) -> Tensor:
    """Apply one matrix `[R, C]` to all the points `[..., C]`."""
    if matrix.numel() > _UNROLLED_MATVEC:
        return points @ matrix.T
    columns = _against(matrix, points).unbind(1)
    return _sum_of_products(columns, points.unbind(-1)).movedim(0, -1)


def squared_distances(points: Tensor, sites: Tensor, extra: Tensor | float) -> Tensor:
    """From points `[..., C]` to sites `[P, C]`, plus `extra` (one value or `[P]`): `[..., P]`."""
    total = _against(extra, points) if isinstance(extra, Tensor) else points.new_full((), extra)
    for site, point in zip(_against(sites, points).unbind(1), points.unbind(-1), strict=True):
        offset = point - site
        total = torch.addcmul(total, offset, offset)
    return total.movedim(0, -1)


def gram(root: Tensor) -> Tensor:
    """`root rootᵀ`."""
    return matmul(root, root.mT)


def symmetric_sum(matrix: Tensor, other: Tensor) -> Tensor:
    """The sum of matrices that are symmetric up to rounding and of others that are exactly so."""
    return _symmetric_sum(matrix, other)


def particle_sum(vectors: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum over particles: `[B, N, D]` to `[B, 1, D]`."""
    return (vectors * weights[..., None]).sum(1, keepdim=True)


def outer_sum(vectors: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum over particles of `vector vectorᵀ`: `[B, N, D]` to `[B, 1, D, D]`."""
    return _mirrored((vectors * weights[..., None]).mT @ vectors)


def gram_sum(root: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum over particles of `root rootᵀ`: `[B, N, R, K]` to `[B, 1, R, R]`."""
    columns = root.permute(0, 2, 3, 1)
    return _mirrored((columns * weights[:, None, None]).flatten(2) @ columns.flatten(2).mT)


def solve_vector(lower: Tensor, vector: Tensor) -> Tensor:
    """`L⁻¹ vector` for lower-triangular `L`, with zeros in the entries whose pivot is zero."""
    size = lower.shape[-1]
    if size > UNROLL_LIMIT and lower.shape[1] < vector.shape[1]:
        return matvec(solve(lower, identity(size, lower)), vector)
    return solve(lower, vector[..., None])[..., 0]


def _mirrored(total: Tensor) -> Tensor:
    """Exactly symmetric matrices `[B, 1, D, D]` from the lower triangles of `[B, D, D]`."""
    return arrange((total.tril() + total.tril(-1).mT)[:, None])


def _for_blas(matrix: Tensor) -> Tensor:
    """Without a unit stride, torch would copy and multiply the matrices one at a time."""
    return matrix if 1 in matrix.stride()[-2:] else matrix.contiguous()


def _against(constant: Tensor, points: Tensor) -> Tensor:
    return constant.reshape(*constant.shape, *[1] * (points.dim() - 1))


def _sum_of_products(left: tuple[Tensor, ...], right: tuple[Tensor, ...]) -> Tensor:
    total = left[0] * right[0]
    for index in range(1, len(left)):
        total = torch.addcmul(total, left[index], right[index])
    return total


def _matmul_of_few(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-2] * left.shape[-1] * right.shape[-1] > _NAIVE_PRODUCT:
        left, right = _for_blas(left), _for_blas(right)
    # One matrix on the right makes one large product of all the small ones.
    return left @ (right[0, 0] if right.shape[0] == right.shape[1] == 1 else right)


def _from_upper_half(matrix: Tensor, other: Tensor) -> Tensor:
    """A kernel then computes no more than that half."""
    total, counts = matrix + other, torch.arange(matrix.shape[-1], device=matrix.device)
    return torch.where(counts[:, None] <= counts, total, total.mT)


def _from_both_halves(matrix: Tensor, other: Tensor) -> Tensor:
    return torch.add(other, matrix + matrix.mT, alpha=0.5)


def _needs_no_gradient(_: bool, matrix: Tensor, other: Tensor) -> bool:
    """The two forms share a gradient out differently, so a kernel's would fail its check."""
    return not (matrix.requires_grad or other.requires_grad)


def _are_few_and_small(is_eager: bool, matrix: Tensor, vector: Tensor) -> bool:
    is_small = matrix.shape[-2] * matrix.shape[-1] <= _UNROLLED_PRODUCT
    return is_small and lapack.are_few(is_eager, matrix, vector)


_symmetric_sum = kernels.Primitive(
    "symmetric", _from_upper_half, _from_both_halves, _needs_no_gradient
)
_matmul = kernels.Primitive("matmul", _matmul_of_many, _matmul_of_few, lapack.are_few)
_matvec = kernels.Primitive("matvec", _matvec_of_many, _matvec_of_few, _are_few_and_small)
