"""Models made of torch's layers."""

import pytest
import torch
from torch import nn

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_same_result, no_warning, randn, seeded
from tests.support.models import custom


class Recurrent(mbf.Model):
    def __init__(self, flatten):
        super().__init__([0.0] * 3, [1.0] * 3, [0.1] * 3, [0.5])
        torch.manual_seed(0)
        self.cell, self.flatten = nn.GRUCell(2, 3), flatten
        self.double()

    def transition(self, x, step):
        u, cell = step.control.expand(*x.shape[:-1], -1), self.cell
        if not self.flatten:
            return cell(u, x)
        return cell(u.flatten(0, -2), x.flatten(0, -2)).unflatten(0, x.shape[:-1])

    def observe(self, x, step):
        return x[..., :1]


@pytest.mark.parametrize("kind", [mbf.EKF, mbf.UKF, mbf.BootstrapPF])
def test_a_layer_with_one_batch_axis_is_told_the_line_that_makes_it_work(kind):
    y, controls = randn(2, 4, 1), randn(2, 4, 2, seed=1)
    line = r"cell\(u\.flatten\(0, -2\), x\.flatten\(0, -2\)\)\.unflatten\(0, x\.shape\[:-1\]\)"
    with pytest.raises(ValueError, match=line):
        kind(Recurrent(flatten=False))(y, controls=controls)
    model = Recurrent(flatten=True)
    kind(model)(y, controls=controls).log_likelihood.sum().backward()
    assert model.cell.weight_hh.grad.abs().sum() > 0


@torch.no_grad()
def test_such_a_layer_is_fused():
    ekf, given = mbf.EKF(Recurrent(flatten=True)), {"controls": randn(2, 4, 2, seed=1)}
    plain = ekf(randn(2, 4, 1), **given)
    with no_warning():
        assert_same_result(ekf.compile()(randn(2, 4, 1), **given), plain)


class Sine(torch.autograd.Function):
    """Its backward pass cannot be vectorised."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(gradient.numpy() * context.saved_tensors[0].detach().cos().numpy())


@pytest.mark.parametrize("size", [11, 12])
@pytest.mark.parametrize("sine", [torch.sin, Sine.apply])
def test_derived_jacobians_are_exact_for_few_rows_and_for_many(size, sine):
    matrix, x = randn(size, size), randn(2, 3, size, seed=1)
    model = custom(
        lambda x, step: sine(x) @ matrix.T, lambda x, step: x, *([1.0] * size for _ in range(4))
    )
    step = mbf.Step(torch.tensor(0), x[..., :1], x[..., :1], None)
    assert_equal(model.transition_jacobian(x, step), matrix * x.cos()[..., None, :])
    if sine is torch.sin:
        slope = x[:1, :1].requires_grad_()
        assert torch.autograd.gradcheck(lambda x: model.transition_jacobian(x, step), slope)


def test_particles_get_the_same_gradients_whether_or_not_their_values_can_be_read(monkeypatch):
    def gradient():
        model = Recurrent(flatten=True)
        given = {"controls": randn(2, 4, 2, seed=1), "generator": seeded()}
        mbf.BootstrapPF(model, 20)(randn(2, 4, 1), **given).log_likelihood.sum().backward()
        return model.cell.weight_hh.grad

    on_the_host = gradient()
    monkeypatch.setattr("torchmbf.models.function.may_look_at", lambda x: False)
    assert_equal(gradient(), on_the_host)
