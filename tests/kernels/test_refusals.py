"""What a kernel could get wrong runs in torch, for a reason that is true."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal

import torchmbf as mbf
from tests.support.checks import randn
from tests.support.filters import some
from tests.support.fused import fused_scan, never, plain_scan
from tests.support.pendulum import Pendulum
from torchmbf import kernels
from torchmbf.kernels import reference
from torchmbf.kernels.native import kernel
from torchmbf.kernels.unrolling import elementwise

pytestmark = pytest.mark.usefixtures("quick_builds")
TABLE = randn(9, 1)


def as_step(function):
    return lambda carry, inputs: (carry, {"y": function(inputs[0])})


def set_first(x):
    y = x.clone()
    y[0] = 1
    return y


def slope_of_energy(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(x.square().sum(), x)[0]


ACROSS = {
    "mean mixes the runs": lambda x: x - x.mean(),
    "amax mixes the runs": lambda x: torch.where(x > 99, x.amax(0), x),
    "an index mixes the runs": lambda x: x - x[0],
    "an index mixes": set_first,
    "cumsum mixes the runs": lambda x: x.cumsum(0),
    "roll mixes the runs": lambda x: x.roll(1, 0),
    "softmax mixes the runs": lambda x: x.softmax(dim=-2),
    "matmul mixes the runs": lambda x: (x @ x.T).sum(-1),
    "depends on the number of runs": lambda x: x * TABLE[: len(x)],
    "on the number of runs": lambda x: x / len(x),
    "the number of runs": lambda x: x.sin() if len(x) > 4 else x,
    "a run's place": lambda x: x + torch.arange(len(x))[:, None],
    "place in the batch": lambda x: x * TABLE[torch.arange(len(x))],
}
APART = {
    "shapes": lambda x: x.reshape(len(x), -1) + x.new_zeros(len(x), 1) + x.new_ones(2).to(x),
    "other axes": lambda x: x.roll(1, -1).cumsum(1).softmax(-1) + TABLE[0].expand(len(x), 2),
    "own parts": lambda x: x[torch.arange(len(x)), x.argmax(-1)],
    "the gradient of a sum": slope_of_energy,
    "a law": lambda x: MultivariateNormal(x, TABLE.new_ones(2).diag(), None, None, False).log_prob(
        2 * x
    ),
}


@pytest.mark.parametrize("reason", some(ACROSS, list(ACROSS)[1::2]))
@torch.no_grad()
def test_a_step_that_looks_across_the_runs_is_refused_for_several(reason):
    step, inputs = as_step(ACROSS[reason]), randn(5, 2, 2)
    with pytest.raises(kernels.NotFusableError, match=reason):
        fused_scan(step, torch.zeros(5, 1), [inputs])
    alone = fused_scan(step, torch.zeros(1, 1), [inputs[:1]])
    torch.testing.assert_close(alone, plain_scan(step, None, [inputs[:1]]))


@pytest.mark.parametrize("name", APART)
@torch.no_grad()
def test_a_step_that_keeps_them_apart_is_fused(name):
    step, inputs = as_step(APART[name]), randn(5, 2, 2)
    found = fused_scan(step, torch.zeros(5, 1), [inputs])
    torch.testing.assert_close(found, plain_scan(step, None, [inputs]))


@torch.no_grad()
def test_a_mean_over_the_runs_is_fused_only_while_they_share_the_input():
    def step(carry, inputs):
        return carry, {"y": carry + inputs[0].mean()}

    scan = partial(kernels.Fuser(kernels.Owner(never)).scan, partial(step), torch.zeros(3, 1))
    assert scan([torch.ones(1, 2, 1)], kernels.Span(3, 2))[1]["y"].eq(1).all()
    with pytest.raises(kernels.NotFusableError, match=r"mean mixes the runs at test_refusals.py"):
        scan([torch.ones(3, 2, 1)], kernels.Span(3, 2))


class Rooted(Pendulum):
    def transition(self, x, step):
        try:
            push = torch.linalg.cholesky(step.control[..., None])[..., 0]
        except torch.linalg.LinAlgError:
            push = torch.zeros_like(step.control)
        return super().transition(x, step) + push


@pytest.mark.parametrize(("first", "reason"), [(0, "catches a _?LinAlgError"), (1, "check")])
@torch.no_grad()
def test_an_exception_that_the_step_catches_is_no_branch_for_ever(first, reason):
    controls = torch.full((1, 9, 1), 1.0 - first)
    controls[:, :5] = first
    call = {"observations": randn(1, 9, 1), "controls": controls}
    with pytest.warns(mbf.FilterWarning, match=f"runs in torch, because .*{reason}"):
        found = mbf.UKF(Rooted().double()).compile()(**call)
    torch.testing.assert_close(found.mean, mbf.UKF(Rooted().double())(**call).mean)


@torch.no_grad()
def test_looking_at_a_step_draws_nothing_and_writes_to_no_tensor():
    total, state = torch.zeros(()), torch.get_rng_state()
    for function, reason in [(torch.rand_like, "random"), (lambda x: x + total.add_(1), "writes")]:
        fuser, step = kernels.Fuser(kernels.Owner(never)), partial(as_step(function))
        for _ in range(3):
            with pytest.raises(kernels.NotFusableError, match=reason):
                fuser.scan(step, torch.zeros(1, 1), [torch.ones(1, 2, 1)], kernels.Span(1, 2))
    assert total == 0
    assert torch.equal(state, torch.get_rng_state())


@torch.no_grad()
def test_dropout_is_fused_whenever_it_is_off():
    layer, fuser = nn.Dropout(), kernels.Fuser(kernels.Owner(never))
    given = (partial(as_step(layer)), torch.zeros(1, 1), [torch.ones(1, 2, 1)], kernels.Span(1, 2))
    for _ in range(2):
        layer.train()
        state = torch.get_rng_state()
        with pytest.raises(kernels.NotFusableError, match="random"):
            fuser.scan(*given)
        assert torch.equal(state, torch.get_rng_state())
        layer.eval()
        assert all(fuser.scan(*given)[1]["y"].eq(1).all() for _ in range(3))


@torch.no_grad()
def test_a_step_that_keeps_a_log_is_refused_and_loses_none_of_it():
    log, calls = [], iter(range(1000))

    def noting(x):
        log.append(next(calls))
        return x

    with pytest.raises(kernels.NotFusableError, match="changes an attribute"):
        fused_scan(as_step(noting), torch.zeros(1, 1), [torch.ones(1, 2, 1)])
    assert log == list(range(next(calls)))


@pytest.mark.parametrize(("run", "steps"), [(-1, slice(0, 1)), (-2, slice(-1, None))])
@torch.no_grad()
def test_a_kernel_is_checked_at_late_runs_and_late_steps(run, steps, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_loaded", {})
    monkeypatch.setitem(elementwise.ARITHMETIC, "sin", lambda x: x.apply("sin") * 1.001)
    inputs = torch.zeros(9, 20, 1, dtype=torch.float64)
    fused_scan(as_step(torch.sin), torch.zeros(9, 1), [inputs])
    inputs[run, steps] = 1
    with pytest.raises(kernels.NotFusableError, match=f"on the {['last', 'first'][run]} steps"):
        fused_scan(as_step(torch.sin), torch.zeros(9, 1), [inputs])


class Exploding(Pendulum):
    def transition(self, x, step):
        return super().transition(x, step) + (2 - step.time).log()


@pytest.mark.parametrize(
    ("kind", "weight"),
    [(Pendulum, torch.nan), pytest.param(Exploding, 1.0, marks=pytest.mark.exhaustive)],
)
def test_a_loss_that_is_nan_is_not_repeated_in_torch(kind, weight, monkeypatch):
    model, lengths, backward = kind().double(), [], reference.backward

    def counted(step, recording, span, *given, **named):
        lengths.append(span.steps)
        return backward(step, recording, span, *given, **named)

    monkeypatch.setattr(reference, "backward", counted)
    with warnings.catch_warnings(record=True, action="always") as said:
        (weight * mbf.EKF(model).compile()(randn(2, 9, 1)).log_likelihood.sum()).backward()
    assert model.gravity.grad.isnan()
    assert 9 not in lengths
    assert not any("in torch" in str(each.message) for each in said)
