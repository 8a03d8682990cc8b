"""Factors and solves against `torch.linalg`, at sizes on both sides of any change of method."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.checks import assert_equal, randn
from torchmbf import linalg as la

each_size = pytest.mark.parametrize("size", [1, 2, 5, 12, 13, 30])


def square(root):
    return root @ root.mT


@each_size
def test_cholesky_and_triangularize_equal_lapack(size):
    root = randn(2, 3, size, size + 3)
    expected = torch.linalg.cholesky(square(root))
    assert_equal(la.cholesky(square(root)), expected)
    assert_equal(la.triangularize(root), expected)


@each_size
def test_solving_equals_lapack_and_broadcasts(size):
    lower = torch.linalg.cholesky(square(randn(2, 1, size, size + 3)))
    matrix = randn(2, 3, size, 2, seed=1)
    expected = torch.linalg.solve(lower, matrix)
    assert_equal(la.solve(lower, matrix), expected)
    assert_equal(la.solve_vector(lower, matrix[..., 0]), expected[..., 0])


@each_size
def test_elimination_gives_the_conditional_gaussian(size):
    root = randn(2, 3, size + 2, size + 6)
    cov = square(root)
    lower, gain, rest = la.eliminate(root[..., :size, :], root[..., size:, :])
    cross = cov[..., size:, :size]
    assert_equal(square(lower), cov[..., :size, :size])
    assert_equal(gain @ lower.mT, cross)
    explained = cross @ cov[..., :size, :size].inverse() @ cross.mT
    assert_equal(square(rest), cov[..., size:, size:] - explained)


@given(
    st.sampled_from([1, 2, 3, 5, 8, 12, 13, 20]),
    st.integers(1, 22),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 6),
    st.integers(0, 10**6),
)
def test_a_factor_of_any_rank_and_scale_gives_the_covariance_back(size, rank, dtype, decades, seed):
    root = randn(4, 5, size, rank, seed=seed) * 10 ** (decades * randn(size, 1, seed=seed).tanh())
    scales = root.norm(dim=-1, keepdim=True)
    for lower in (la.triangularize(root.to(dtype)), la.cholesky(square(root).to(dtype))):
        assert torch.equal(lower, lower.tril())
        assert_equal(
            square(lower / scales), square(root / scales), 10 * torch.finfo(dtype).eps ** 0.5
        )


@pytest.mark.parametrize("size", [4, 15])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_row_that_repeats_earlier_ones_has_a_null_pivot_and_finite_gradients(size, dtype):
    root = randn(3, 1, size, 2 * size).to(dtype)
    root[..., 1, :], root[..., 2, :] = 0, 3 * root[..., 0, :]
    root.requires_grad_()
    for lower in (la.triangularize(root), la.cholesky(square(root))):
        assert (la.diagonal(lower) == 0).nonzero()[:, -1].tolist() == [1, 2] * 3
        solved = la.solve(lower, root)
        assert not solved[..., 1:3, :].any()
        assert torch.autograd.grad(solved.sum(), root)[0].isfinite().all()


@pytest.mark.parametrize("size", [3, 15])
def test_a_nan_matrix_stays_nan_and_spoils_no_other(size):
    root = randn(2, 1, size, size + 3)
    expected = torch.linalg.cholesky(square(root[1]))
    root[0, 0, 1, 0] = torch.nan
    for lower in (la.triangularize(root), la.cholesky(square(root))):
        assert lower[0].isnan().any()
        assert_equal(lower[1], expected)


@pytest.mark.parametrize("shape", [(1, 1), (4, 2), (3, 3), (20, 14)])
def test_the_left_inverse_is_the_pseudoinverse_at_full_column_rank(shape):
    matrix = randn(2, 3, *shape)
    assert_equal(la.left_inverse(matrix), torch.linalg.pinv(matrix))


@pytest.mark.parametrize(("rows", "columns", "rank"), [(1, 4, 1), (3, 4, 2), (5, 14, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_left_inverse_of_a_deficient_matrix_reproduces_it(rows, columns, rank, dtype):
    matrix = (randn(20, 10, rows, rank) @ randn(20, 10, rank, columns, seed=1)).to(dtype)
    back = matrix.double() @ la.left_inverse(matrix).double() @ matrix.double()
    assert_equal(back, matrix, 3 * torch.finfo(dtype).eps ** 0.5)
