"""The forms written for the compiler give what the plain ones give, gradients included."""

import pytest
import torch

from tests.support.checks import assert_equal, randn
from torchmbf import linalg as la

PICKS = torch.tensor([[2, 2, 0, 1, 4], [1, 0, 0, 0, 3]])

# Functions of matrices `[2, 5, size, size]`.
FORMS = {
    "concat": lambda m: la.concat([m[..., 0], m[:, :1, :, 1]]),
    "block": lambda m: la.block([[m[:1, :1], m[..., :0], m], [m[:, :1, :1]]]),
    "block of one row": lambda m: la.block([[m[:1], m[:, :1]]]),
    "gather": lambda m: la.gather(m, PICKS),
    "affine": lambda m: la.affine(m[:, :1], m[..., 0], m[:, :1, 1]),
    "particle_sum": lambda m: la.particle_sum(m[..., 0], m[..., 1, 1]),
    "outer_sum": lambda m: la.outer_sum(m[..., 0], m[..., 1, 1]),
    "gram_sum": lambda m: la.gram_sum(m, m[..., 1, 1]),
    "for_stacking": lambda m: la.for_stacking(la.arrange(m[:, :1])[:, 0]),
    "triangularize": lambda m: la.triangularize(m, m[:1, :1].mT),
    "eliminate": lambda m: la.block([la.eliminate([m, m[:1, :1].mT], m.square())]),
}


@pytest.mark.parametrize("size", [2, 4, 7, 14])
@pytest.mark.parametrize("name", FORMS)
def test_both_forms_agree(name, size, monkeypatch):
    matrices = randn(2, 5, size, size).requires_grad_()

    def evaluate():
        value = FORMS[name](matrices)
        return value, *torch.autograd.grad(value, matrices, randn(*value.shape, seed=1))

    plain = evaluate()
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    for got, wanted in zip(evaluate(), plain, strict=True):
        assert_equal(got, wanted)
