"""`converged=True` means that the maximum was reached, from any start and in any units."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchmbf as mbf
from torchmbf.models import LinearGaussian
from torchmbf.training import Batch, fit

NOISE = np.random.default_rng(1).normal(size=(2, 100))
SERIES = NOISE[0].cumsum() + 2 * NOISE[1]
PRIOR = 1e4
NAMES = ("process_cov", "observation_cov")


def loss(level_var, noise_var):
    mean, var, total = 0.0, PRIOR, 0.0
    for value in SERIES:
        spread = var + noise_var
        total += (math.log(spread) + (value - mean) ** 2 / spread) / 2
        mean, var = mean + var / spread * (value - mean), var * noise_var / spread + level_var
    return total


BEST = minimize(lambda u: loss(*np.exp(u)), [0.0, 1.0], method="Nelder-Mead")


def fitted(unit, level_var, noise_var, dtype=torch.float64, **options):
    one = torch.ones(1, 1, dtype=dtype)
    model = LinearGaussian(one, one, level_var * one, noise_var * one, [0.0], PRIOR * unit**2 * one)
    runs = Batch(torch.tensor(unit * SERIES, dtype=dtype)[None, :, None])
    return fit(mbf.EKF(model.learn(*NAMES)), runs, **options)


@pytest.mark.parametrize(
    ("unit", "level_var", "noise_var", "dtype"),
    [
        (1e4, 1, 1, torch.float64),
        (1, 1e-20, 1, torch.float64),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                (1, 1, 1e-20, torch.float64),
                (1, 1e20, 1e20, torch.float64),
                (1e-10, 1, 1, torch.float64),
                (1e4, 1, 1, torch.float32),
                (1e-6, 1, 1, torch.float32),
                (1, 1e-20, 1, torch.float32),
                (1, 1e8, 1e-8, torch.float32),
            ]
        ),
    ],
)
def test_a_local_level_reaches_the_maximum(unit, level_var, noise_var, dtype):
    result = fitted(unit, level_var, noise_var, dtype)
    assert (result.converged, result.undetermined) == (True, ())
    assert loss(*(result.values[name].item() / unit**2 for name in NAMES)) < BEST.fun + 0.01


@pytest.mark.filterwarnings("ignore:no epoch validated better")
def test_adam_on_a_plateau_does_not_claim_to_have_converged():
    # The noise is at its best for a level that does not move, so the gradient vanishes.
    noise_var = math.exp(minimize(lambda u: loss(1e-20, math.exp(u[0])), [2.0]).x[0])
    with pytest.warns(mbf.FilterWarning, match="not converged: it ended about"):
        result = fitted(1, 1e-20, noise_var, optimizer="adam", epochs=4)
    assert result.converged is False
    assert result.values["process_cov"].item() < 1e-18


@pytest.mark.exhaustive
def test_a_fit_resumes_exactly_after_it_has_left_a_plateau(tmp_path):
    whole = fitted(1, 1e-20, 1)
    losses = [epoch["loss"] for epoch in whole.history]
    leap = 2 + int(np.diff(losses[1:]).argmin())
    assert 2 < leap < len(losses) - 1
    with pytest.warns(mbf.FilterWarning, match="not converged"):
        fitted(1, 1e-20, 1, epochs=leap, output_dir=tmp_path)
    assert fitted(1, 1e-20, 1, resume=tmp_path / "last.ckpt").history == whole.history
