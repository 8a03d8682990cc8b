"""Resampling schemes, and the resampler's options."""

import math

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_mean, doubles, randn, seeded
from torchmbf.messages import Particles
from torchmbf.messages.draws import Draws, draw_keys
from torchmbf.messages.resampling import resample
from torchmbf.messages.schemes import SCHEMES

each_scheme = pytest.mark.parametrize(
    "scheme", ["systematic", "stratified", "multinomial", "residual"]
)
WEIGHTS = doubles([0.5, 0.3, 0.15, 0.05])


class FixedUniforms:
    """Stands in for `Draws`, and gives the same uniform number every time."""

    def __init__(self, value):
        self.value = value

    def uniform(self, count):
        return self.value.expand(-1, count)


def draws(runs, dtype=torch.float64):
    return Draws(draw_keys((runs,), torch.device("cpu"), seeded()), dtype)


def offspring(scheme, weights, runs=10_000):
    ancestors = SCHEMES[scheme](weights.expand(runs, -1), draws(runs, weights.dtype))
    return torch.nn.functional.one_hot(ancestors.long(), len(weights)).sum(1)


def resampled(values, weights, **options):
    particles = Particles(values, weights.log())
    return resample(mbf.Resampler(**options), particles, weights, draws(len(values))).particles


@each_scheme
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "weights", [WEIGHTS, WEIGHTS.flip(0), doubles([0, 0.7, 0, 0.3, 0]), doubles([1.0])], ids=str
)
def test_mean_offspring_is_n_times_the_weight(scheme, dtype, weights):
    assert_mean(offspring(scheme, weights.to(dtype)), len(weights) * weights)


def test_each_scheme_has_its_own_spread():
    weights = randn(8).softmax(0)
    expected = 8 * weights
    assert (offspring("systematic", weights) - expected).abs().max() < 1
    assert 1 < (offspring("stratified", weights) - expected).abs().max() < 2
    assert (offspring("residual", weights) >= expected.floor()).all()
    assert_mean((offspring("multinomial", weights) - expected) ** 2, expected * (1 - weights))


@each_scheme
@pytest.mark.parametrize("count", [3, 100, 4097, 100_000])
@pytest.mark.parametrize("offset", [0.0, 0.5, 1 - 2**-24])
def test_extreme_offsets_never_pick_a_missing_or_weightless_particle(scheme, count, offset):
    weights = torch.ones(6, count)
    weights[1, 0], weights[2, -1], weights[3, ::2], weights[4, 1::2], weights[5, 1:] = 0, 0, 0, 0, 0
    weights /= weights.sum(-1, keepdim=True)
    ancestors = SCHEMES[scheme](weights, FixedUniforms(torch.full((6, 1), offset)))
    assert ancestors.shape == weights.shape
    assert 0 <= ancestors.min() <= ancestors.max() < count
    assert (weights.gather(1, ancestors) > 0).all()


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("count", [41, 47, 100, 1000])
def test_equal_float32_weights_keep_nearly_every_particle(scheme, count):
    weights = torch.full((20, count), 1 / count)
    ancestors = SCHEMES[scheme](weights, draws(20, torch.float32))
    assert min(len(row.unique()) for row in ancestors) >= 0.95 * count


@each_scheme
def test_nan_weights_give_valid_indices(scheme):
    ancestors = SCHEMES[scheme](torch.full((2, 5), torch.nan), draws(2, torch.float32))
    assert 0 <= ancestors.min() <= ancestors.max() < 5


@pytest.mark.parametrize("gradient", ["stop", "soft", "transport", "none"])
def test_a_threshold_resamples_only_the_runs_below_it(gradient):
    values, weights = randn(2, 4, 2), doubles([[0.3, 0.3, 0.2, 0.2], [0.97, 0.01, 0.01, 0.01]])
    out = resampled(values, weights, threshold=0.5, gradient=gradient)
    assert_equal(out.values[0], values[0])
    assert_equal(out.weights[0], weights[0])
    assert out.weights[1].max() < 0.5


@each_scheme
def test_soft_resampling_is_unbiased(scheme):
    values = torch.eye(4, dtype=torch.float64).expand(10_000, -1, -1)
    out = resampled(values, WEIGHTS.expand(10_000, -1), scheme=scheme, gradient="soft")
    assert_mean((out.log_weights.exp()[..., None] * out.values).sum(1), WEIGHTS)


def test_stop_gradient_differentiates_an_expectation_through_its_weights():
    logits = WEIGHTS.log().repeat(10_000, 1).requires_grad_()
    values = randn(1, 4, 1).expand(10_000, -1, -1)
    out = resampled(values, logits.softmax(-1))
    assert_equal(out.log_weights, -math.log(4), 0)
    (slopes,) = torch.autograd.grad((out.log_weights.exp() * out.values[..., 0]).sum(), logits)
    assert_mean(slopes, WEIGHTS * (values[0, :, 0] - WEIGHTS @ values[0, :, 0]))


def test_transport_keeps_the_mean_and_does_not_depend_on_units():
    values, weights, units = randn(2, 30, 2), randn(2, 30, seed=1).softmax(-1), doubles([1e6, 1e-6])
    options = {"gradient": "transport", "iterations": 300}
    out = resampled(values, weights, **options)
    assert_equal(out.values.mean(1), (weights[..., None] * values).sum(1), 1e-4)
    assert_equal(resampled(values * units, weights, **options).values / units, out.values)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("scheme", "sytematic"),
        ("gradient", "gumbel"),
        ("threshold", 50),
        ("softness", 0.0),
        ("regularization", 0.0),
        ("iterations", 0),
    ],
)
def test_a_wrong_option_is_refused_by_name(option, value):
    with pytest.raises(ValueError, match=option):
        mbf.Resampler(**{option: value})


class ParallelScan(TorchFunctionMode):
    """Takes running sums by doubling, as a GPU may. Unless `on_cpu`, tensors claim to be there."""

    def __init__(self, on_cpu):
        super().__init__()
        self.on_cpu = on_cpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_cpu.__get__:
            return self.on_cpu
        if func is not torch.Tensor.cumsum or not args[0].is_floating_point():
            return func(*args, **(kwargs or {}))
        total = args[0]
        for power in range(total.shape[-1].bit_length()):
            total = total + torch.nn.functional.pad(total, (2**power, 0))[..., : total.shape[-1]]
        return total


@each_scheme
def test_a_weight_of_zero_is_never_drawn_however_the_scan_rounds(scheme):
    weights = torch.rand(4, 50_000, generator=seeded())
    weights[weights < 0.5], weights[:, -100:] = 0, 0
    weights /= weights.sum(-1, keepdim=True)

    def zeros_drawn(on_cpu):
        draws = Draws(draw_keys((4,), weights.device, seeded()), weights.dtype)
        with ParallelScan(on_cpu):
            ancestors = SCHEMES[scheme](weights, draws)
        return (weights.gather(-1, ancestors.long()) == 0).sum()

    assert zeros_drawn(on_cpu=True) > 0  # so this scan does need the guard
    assert zeros_drawn(on_cpu=False) == 0
