"""Selecting and joining entries, against plain indexing."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.checks import randn
from torchmbf import linalg as la

entries = st.lists(st.integers(0, 5), unique=True, min_size=1).map(tuple)
MATRIX = randn(2, 3, 6, 6)


@given(entries, entries)
def test_selection_equals_indexing(rows, columns):
    chosen = MATRIX[..., rows, :]
    assert torch.equal(la.take(MATRIX[..., 0], rows), chosen[..., 0])
    assert torch.equal(la.submatrix(MATRIX, rows, columns), chosen[..., columns])
    embedded = torch.zeros_like(MATRIX)
    embedded[..., rows, :] = chosen
    assert torch.equal(la.embed_rows(chosen, rows, 6), embedded)


@given(entries)
def test_merging_gives_each_entry_to_its_first_holder(chosen):
    shared, own = randn(2, 1, len(chosen), seed=1), MATRIX[..., 0]
    expected = own.clone()
    expected[..., chosen] = shared
    merged = la.merge([(chosen, shared), (tuple(range(6)), own)])
    assert torch.equal(merged.expand_as(expected), expected)


def test_a_block_matrix_broadcasts_its_parts_and_fills_short_rows():
    corner, side, below = randn(1, 1, 2, 2), randn(2, 3, 2, 1), randn(2, 1, 1, 2)
    expected = torch.zeros(2, 3, 3, 3, dtype=torch.float64)
    expected[..., :2, :2], expected[..., :2, 2:], expected[..., 2:, :2] = corner, side, below
    assert torch.equal(la.block([[corner, side], [below]]), expected)


def test_the_first_valid_particle_is_found_or_else_the_last():
    log_valid = torch.tensor([[1.0, 1, 0], [0, 0, 1], [0, 1, 1], [0, 0, 0]]).log()
    assert la.first_valid(log_valid).tolist() == [[0], [2], [1], [2]]


def test_gathering_picks_each_run_s_own_particles():
    picks = torch.tensor([[2, 2, 0, 1], [1, 0, 0, 0]])
    assert torch.equal(la.gather(MATRIX, picks), MATRIX[torch.arange(2)[:, None], picks])
    assert torch.equal(la.gather(MATRIX[:, :1], picks), MATRIX[:, :1])
