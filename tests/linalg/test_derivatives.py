"""The factorisations' own derivatives, in every mode and in both of torch's forms."""

import pytest
import torch
from torch import func
from torch.autograd import gradcheck, gradgradcheck

from tests.support.checks import assert_equal, randn
from torchmbf import linalg as la
from torchmbf.linalg import lapack

FUNCTIONS = {
    "triangularize": la.triangularize,
    "compress": lambda root: la.gram(la.compress(root)),
    "eliminate": lambda root: torch.cat(la.eliminate(root[..., :3, :], root[..., 3:, :])[1:], -1),
    "cholesky": lambda root: la.cholesky(la.gram(root) + 0.01 * root[..., :5]),
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


@pytest.fixture(autouse=True, params=[False, True], ids=["elementwise", "lapack"])
def form(request, monkeypatch):
    monkeypatch.setattr(lapack, "is_faster", lambda *_: request.param)
    monkeypatch.setattr(lapack, "are_few", lambda *_: request.param)


@each_function
def test_first_and_second_derivatives_equal_differences(function):
    root = randn(2, 1, 5, 8).requires_grad_()
    assert gradcheck(function, root, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, root, check_fwd_over_rev=True, fast_mode=True)


@each_function
def test_nested_transforms_agree(function):
    root, t = randn(1, 1, 5, 8), torch.zeros((), dtype=torch.float64)

    def total(t):
        return function(root + t * root.sin()).sin().sum()

    expected = (total(t + 1e-4) + total(t - 1e-4) - 2 * total(t)) / 1e-8
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            assert_equal(outer(inner(total))(t), expected, 1e-5)


@each_function
def test_mapped_gradients_equal_those_of_a_loop(function):
    roots = randn(3, 2, 1, 5, 8)
    gradient = func.grad(lambda root: function(root).sin().sum())
    assert_equal(func.vmap(gradient)(roots), torch.stack([*map(gradient, roots)]))


@pytest.mark.parametrize(
    "factor", [la.triangularize, la.compress, lambda root: la.cholesky(la.gram(root))]
)
def test_a_dependent_row_that_moves_becomes_correlated_with_later_rows(factor):
    root, change = randn(1, 1, 5, 7), randn(1, 1, 5, 7, seed=1)
    root[..., 0, :], root[..., 2, :] = 0, 2 * root[..., 1, :]
    for transform in (func.jacfwd, func.jacrev):
        found = transform(lambda t: la.gram(factor(root + t * change)))(root.new_zeros(()))
        assert_equal(found, root @ change.mT + change @ root.mT)


@pytest.mark.parametrize("size", [4, 15])
def test_a_null_pivot_has_a_column_of_zeros_and_takes_nothing_from_other_rows(size):
    joint = randn(3, 1, size + 2, size + 3)
    joint[1:, :, 1], joint[2, :, 2] = 0.3 * joint[1:, :, 0], 0
    lower, gain, rest = la.eliminate(joint[..., :size, :], joint[..., size:, :])
    null = la.diagonal(lower) == 0
    assert null.nonzero()[:, ::2].tolist() == [[1, 1], [2, 1], [2, 2]]
    assert not torch.cat([lower, gain], -2).mT[null].any()
    assert_equal(la.gram(la.block([[lower], [gain, rest]])), la.gram(joint), 1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("size", "rank"), [(3, 2), (6, 3), (13, 6), (40, 20)])
def test_a_singular_covariance_is_reproduced_whatever_its_leading_minors(size, rank, dtype):
    root = randn(100, 1, size, rank)
    root[..., 1, :] = root[..., 0, :] + torch.logspace(-9, 0, 100)[:, None, None] * root[..., 1, :]
    root = root / root.norm(dim=-1, keepdim=True)
    found = la.gram(la.cholesky(la.gram(root).to(dtype)).double())
    assert_equal(found, la.gram(root), (300 + 4 * size) * torch.finfo(dtype).eps)


def test_an_entry_that_is_read_exactly_keeps_no_rounding_to_pass_for_a_direction():
    roots = randn(50, 1, 4).diag_embed()
    rest = la.eliminate(roots[..., :3, :], roots)[2]
    assert not rest[..., :3, :].any()
