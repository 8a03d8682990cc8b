"""Belief propagation against enumeration."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.support.tracking import enumerated, seeded
from torchmbf.messages import associate

# Each is a forest: no two tracks share more than one detection, directly or through others.
FORESTS = [
    [[1, 1, 1]],
    [[1], [1], [1]],
    [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]],
    [[0, 0], [0, 1]],
]


def factors(tracks, detections, seed=0):
    shapes = [(1, tracks), (1, tracks, detections), (1, detections)]
    generator = seeded(seed)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]


def exact(*logs):
    marginals, total = enumerated(*(x[0].double().exp().numpy() for x in logs))
    return torch.from_numpy(marginals)[None], math.log(total)


@pytest.mark.parametrize("possible", FORESTS)
def test_it_is_exact_without_loops(possible):
    possible = torch.tensor(possible).bool()
    missed, paired, unclaimed = factors(*possible.shape)
    paired = (3 * paired).masked_fill(~possible, -math.inf)
    found, (marginals, total) = (
        associate(missed, paired, unclaimed),
        exact(missed, paired, unclaimed),
    )
    assert_close(found.paired, marginals)
    assert_close(found.missed, 1 - marginals.sum(2))
    assert_close(found.unclaimed, 1 - marginals.sum(1))
    assert found.log_likelihood.item() == pytest.approx(total)


@pytest.mark.parametrize("seed", range(5))
def test_with_loops_it_is_close_and_its_likelihood_is_a_lower_bound(seed):
    logs = factors(4, 4, seed)
    found, (marginals, total) = associate(*logs), exact(*logs)
    assert (found.paired - marginals).abs().max() < 0.1
    assert 0 < total - found.log_likelihood < 0.5
    assert_close(found.paired.sum(1) + found.unclaimed, torch.ones(1, 4).double())


def test_a_dominant_pair_does_not_drown_its_rivals_in_float32():
    # The first track's second choice is a billionth of its first, yet decides the matching.
    paired = torch.tensor([[[50.0, 29.0], [22.0, -math.inf]]], requires_grad=True)
    logs = (torch.zeros(1, 2), paired, torch.zeros(1, 2))
    found = associate(*logs)
    marginals = exact(*(x.detach() for x in logs))[0].float()
    assert_close(found.paired, marginals)
    (slope,) = torch.autograd.grad(found.paired[0, 0, 0], paired)
    assert slope[0, 0, 0] == pytest.approx((marginals * (1 - marginals))[0, 0, 0].item(), rel=1e-4)


def test_the_likelihoods_gradient_is_the_marginals():
    logs = [x.requires_grad_() for x in factors(3, 4)]
    found = associate(*logs, sweeps=200)
    slopes = torch.autograd.grad(found.log_likelihood.sum(), logs)
    assert_close(slopes, (found.missed, found.paired, found.unclaimed))


def test_candidates_stand_for_the_pairs_that_are_possible():
    missed, paired, unclaimed = factors(3, 5)
    chosen = torch.tensor([[[0, 1], [1, 0], [4, 1]]])
    few = paired.gather(2, chosen)
    whole = associate(missed, torch.full_like(paired, -math.inf).scatter(2, chosen, few), unclaimed)
    found = associate(missed, few, unclaimed, candidates=chosen)
    assert_close(found.paired, whole.paired.gather(2, chosen))
    assert_close([found.unclaimed, found.log_likelihood], [whole.unclaimed, whole.log_likelihood])


@pytest.mark.parametrize("sizes", [(0, 3), (3, 0)])
def test_one_side_may_be_empty(sizes):
    logs = factors(*sizes)
    assert_close(associate(*logs).log_likelihood, logs[0].sum(1) + logs[2].sum(1))


def test_wrong_shapes_are_named():
    missed, paired, unclaimed = factors(2, 3)
    with pytest.raises(ValueError, match=r"got \[1, 2\], \[1, 3, 2\], \[1, 3\]"):
        associate(missed, paired.mT, unclaimed)
