"""Products against torch's own, for small and large matrices, shared or not."""

import pytest
import torch

from tests.support.checks import assert_equal, randn
from torchmbf import linalg as la

each_shape = pytest.mark.parametrize("shape", [(1, 1), (3, 2), (9, 8), (20, 25)], ids=str)
each_batch = pytest.mark.parametrize("batch", [(1, 1), (2, 1), (2, 3)], ids=str)


@each_shape
@each_batch
def test_matrix_products_broadcast_in_either_layout(shape, batch):
    left, right = randn(*batch, *shape), randn(2, 3, shape[1], 4, seed=1)
    assert_equal(la.matmul(left, right), left @ right)
    assert_equal(la.matmul(la.arrange(right.mT), left.mT), (left @ right).mT)
    assert_equal(la.matvec(left, right[..., 0]), (left @ right)[..., 0])
    assert_equal(la.matvec(left, right[:1, :1, :, 0]), (left @ right[0, 0])[..., 0])
    assert_equal(la.gram(left), left @ left.mT)


@each_shape
@pytest.mark.parametrize("batch", [(), (5,), (2, 3, 4)], ids=str)
def test_one_matrix_applies_to_points_of_any_rank(shape, batch):
    matrix, points = randn(*shape), randn(*batch, shape[1], seed=1)
    assert_equal(la.transform(matrix, points), points @ matrix.T)
    distances = (points[..., None, :] - matrix).square().sum(-1)
    assert_equal(la.squared_distances(points, matrix, 0.5), distances + 0.5)
    assert_equal(la.squared_distances(points, matrix, matrix[:, 0]), distances + matrix[:, 0])


@each_shape
def test_outer_products_are_summed_over_particles(shape):
    vectors, weights = randn(2, 7, shape[0]), randn(2, 7, seed=1)
    expected = torch.einsum("bn,bnr,bnc->brc", weights, vectors, vectors)
    assert_equal(la.outer_sum(vectors, weights), expected[:, None])
