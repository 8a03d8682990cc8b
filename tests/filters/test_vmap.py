"""`vmap` over a filter's call gives what a loop over the slices gives."""

import pytest
import torch
from torch.func import functional_call, grad, vmap

import torchmbf as mbf
from tests.support.checks import randn, seeded
from tests.support.filters import ALL, build, some
from tests.support.models import Coupled, as_model, custom, measurements, random_system


def assert_like_a_loop(function, *given):
    expected = torch.stack([function(*parts) for parts in zip(*given, strict=True)])
    found = vmap(function, randomness="same")(*given)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert not torch.equal(found[0], found[1])


def two_batches(model):
    y = measurements(model)[:, :2]
    both = torch.stack([y, 0.9 * y])
    both[1, 0, 1, 0] = torch.nan
    return both


@pytest.mark.parametrize("name", some(ALL, set(ALL) - {"EKF", "DBF", "BootstrapPF"}))
def test_over_data_and_parameters_and_gradients(name):
    chosen = build(name, Coupled().learn("process_cov"))
    path, start = next((k, x) for k, x in chosen.named_parameters() if "process_cov" in k)
    values, y = torch.stack([start, start + 0.1]).detach(), two_batches(chosen.model)

    def total(value, y):
        result = functional_call(chosen, {path: value}, y, {"generator": seeded()})
        return result.log_likelihood.sum()

    assert_like_a_loop(lambda y: total(values[0], y), y)
    assert_like_a_loop(lambda value: total(value, y[0]), values)
    assert_like_a_loop(grad(total), values, y)


@pytest.mark.parametrize("name", some(["EKF", "BootstrapPF"], ["BootstrapPF"]))
def test_smoothing_and_forecasts(name):
    chosen, y = build(name, Coupled()), two_batches(Coupled())
    assert_like_a_loop(lambda y: chosen.smooth(y, generator=seeded()).mean, y)
    assert_like_a_loop(lambda y: chosen.forecast(y, 2, generator=seeded()).mean, y)


def test_a_large_state():
    chosen = mbf.EKF(as_model(random_system(14, 13)))
    assert_like_a_loop(lambda y: chosen(y).cov + chosen(y).mean[..., None], randn(2, 1, 2, 13))


def driven():
    def move(x, step):
        return x * step.dt + step.control.log()

    return mbf.EKF(custom(move, lambda x, step: x, [0.0], [1.0], [1.0], [1.0]))


def test_over_every_input():
    chosen, names = driven(), ("times", "controls", "lengths", "initial_mean", "initial_cov")

    def mean(y, *rest):
        return chosen(y, **dict(zip(names, rest, strict=True))).mean

    times, lengths = randn(2, 2, 3).abs().cumsum(-1), torch.tensor([[3, 2], [1, 3]])
    prior = randn(2, 2, 1), randn(2, 2, 1, 1).exp()
    assert_like_a_loop(mean, randn(2, 2, 3, 1), times, randn(2, 2, 3, 1).exp(), lengths, *prior)


def test_bad_input_and_failed_runs_are_found_in_any_slice():
    chosen, y, controls = driven(), randn(2, 3, 1), torch.ones(3, 2, 3, 1, dtype=torch.float64)
    failed = vmap(lambda controls: chosen(y, controls=controls).failed)
    controls[2, 1, 0] = -1
    with pytest.warns(mbf.FilterWarning, match="1 of 6 runs failed.* run 5 at step 1"):
        assert failed(controls).nonzero().tolist() == [[2, 1]]
    controls[2, 1, 0] = torch.inf
    with pytest.raises(ValueError, match=r"controls\[2, 1, 0, 0\] is not finite"):
        failed(controls)


def test_one_slice_with_correlated_noise_counts_for_all_and_is_forgotten():
    model = custom(lambda x, step: x, lambda x, step: x.tile(2), [0.0], [1.0], [1.0], [1.0, 1.0])
    chosen, y = mbf.BootstrapPF(model, 5), randn(1, 2, 2)
    roots = torch.tensor([[[1.0, 0], [0, 1]], [[1, 0], [0.9, 1]]], dtype=torch.float64)
    model._observation_cov_root.data = roots[1]

    def total(root):
        values = {"model._observation_cov_root": root}
        return functional_call(chosen, values, y, {"generator": seeded()}).log_likelihood

    assert_like_a_loop(total, roots)
    before = [total(roots[1]) for _ in range(3)][-1]
    vmap(total, randomness="same")(roots[:1])
    assert torch.equal(total(roots[1]), before)
