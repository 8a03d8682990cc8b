"""Seeds and assertions that many tests share."""

import warnings
from contextlib import contextmanager

import torch
from scipy import stats

import torchmbf as mbf


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", mbf.FilterWarning)
        yield


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), dtype=torch.float64)


def doubles(values):
    return torch.as_tensor(values, dtype=torch.float64)


def assert_equal(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance` times the largest expected value, or times 1 if that is less."""
    actual, expected = doubles(actual).detach(), doubles(expected).detach()
    if expected.dim() == 0:
        expected = expected.expand_as(actual)
    scale = max(1.0, expected.abs().max().item()) if expected.numel() else 1.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)


def assert_same_result(actual, expected, tolerance=1e-9):
    for name in ("mean", "cov", "log_likelihood"):
        assert_equal(getattr(actual, name), getattr(expected, name), tolerance)


def assert_sound(result):
    assert not result.failed.any()
    for values in (result.mean, result.cov, result.log_likelihood):
        assert values.isfinite().all()


def assert_covariance(cov):
    """Symmetric and positive semidefinite, up to the rounding of each entry."""
    rounding = 8 * cov.shape[-1] * torch.finfo(cov.dtype).eps
    underflow = torch.finfo(cov.dtype).tiny / rounding
    cov = cov.detach().double()
    variances = cov.diagonal(dim1=-2, dim2=-1)
    assert (variances >= 0).all()
    scales = (variances + underflow).sqrt()
    correlation = cov / scales[..., None] / scales[..., None, :]
    assert (correlation - correlation.mT).abs().max() <= rounding
    assert torch.linalg.eigvalsh(correlation).min() >= -rounding


def standard_errors(samples, expected):
    """How far the mean over the first axis lies from `expected`, in its standard errors."""
    samples = samples.detach().double()
    error = samples.std(0) / len(samples) ** 0.5
    return (samples.mean(0) - doubles(expected).detach()).abs() / (error + 1e-12)


def assert_mean(samples, expected):
    """The samples' mean is `expected`, by t-tests with a joint false alarm rate of 1e-4."""
    distances = standard_errors(samples, expected)
    limit = stats.t.isf(0.5e-4 / distances.numel(), len(samples) - 1)
    assert distances.max() < limit, f"off by {distances.max():.1f} standard errors"


def assert_finite_gradients(loss, module):
    parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
    gradients = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
    broken = [name for name, g in zip(parameters, gradients, strict=True) if not g.isfinite().all()]
    assert not broken
    assert any(gradient.any() for gradient in gradients)
