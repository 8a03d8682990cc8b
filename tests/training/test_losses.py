import math

import pytest
import torch
from scipy.stats import multivariate_normal

import torchmbf as mbf
from torchmbf.inference.losses import LOSSES
from torchmbf.training import Batch, FilterModule, validate


@pytest.fixture
def patchy(runs):
    """Unequal lengths, and a truth that is known only here and there."""
    states = runs.states[:3].clone()
    states[0, 1, 0] = states[1, :, 1] = states[2, 0] = torch.nan
    return Batch(runs.observations[:3], states, lengths=torch.tensor([5, 2, 4]))


def literal_terms(model, batch):
    """Each loss's terms, one run and one step at a time."""
    terms = {name: [] for name in LOSSES}
    for y, truth, length in zip(batch.observations, batch.states, batch.lengths, strict=True):
        with torch.no_grad():
            out = mbf.EKF(model)(y[None, :length])
        terms["likelihood"] += (-out.step_log_likelihood[0]).tolist()
        for mean, cov, x in zip(out.mean[0], out.cov[0], truth, strict=False):
            if (known := ~x.isnan()).any():
                law = multivariate_normal(mean[known].numpy(), cov[known][:, known].numpy())
                terms["log_score"].append(-law.logpdf(x[known].numpy()))
                terms["squared_error"].append((mean - x)[known].square().sum().item())
    return terms


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_is_the_mean_of_its_literal_terms(loss, patchy, make_model):
    model = make_model()
    terms = literal_terms(model, patchy)
    metrics = validate(FilterModule(mbf.EKF(model), loss=loss), patchy)
    squares = torch.tensor(terms["squared_error"], dtype=torch.float64)
    assert metrics["loss"] == pytest.approx(sum(terms[loss]) / len(terms[loss]))
    assert metrics["rmse"] == pytest.approx(squares.mean().sqrt().item())
    assert metrics["mean_error"] == pytest.approx(squares.sqrt().mean().item())
    assert metrics["log_likelihood"] == pytest.approx(-sum(terms["likelihood"]) / 3)


@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_are_right_where_the_truth_has_gaps(loss, patchy, make_model):
    model = make_model()

    def total(y):
        return LOSSES[loss](mbf.EKF(model)(y, lengths=patchy.lengths), patchy, model).total

    assert torch.autograd.gradcheck(total, patchy.observations.requires_grad_(), fast_mode=True)


def result_of(mean, cov):
    zeros = torch.zeros(mean.shape[:2])
    return mbf.Result(
        mean=mean,
        cov=cov,
        log_likelihood=zeros[:, 0],
        step_log_likelihood=zeros,
        failed=zeros[:, 0].bool(),
    )


def test_an_error_in_an_angle_takes_the_short_way_round():
    model = mbf.Model([0.0], [[1.0]], [[1.0]], [[1.0]], state_angles=[0])
    out = result_of(torch.full((1, 1, 1), 3.0), None)
    terms = LOSSES["squared_error"](out, Batch(out.mean, -out.mean), model)
    assert terms.total.item() == pytest.approx((math.tau - 6) ** 2, rel=1e-4)


def test_a_collapsed_cloud_has_no_log_score_and_spoils_no_gradient():
    model = mbf.Model([0.0], [[1.0]], [[1.0]], [[1.0]])
    cov = torch.tensor([0.0, 1.0]).view(2, 1, 1, 1).requires_grad_()
    out = result_of(torch.zeros(2, 1, 1), cov)
    total = LOSSES["log_score"](out, Batch(out.mean, out.mean + 2), model).total
    total[1].backward()
    assert total[0].isnan()
    assert cov.grad.flatten().tolist() == [0, (1 - 2**2) / 2]
