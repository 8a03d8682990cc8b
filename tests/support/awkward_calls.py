"""Odd sizes, NaN weights and failed runs, for a process that runs under the sanitizers."""

import os
import warnings

import torch

import torchmbf as mbf
from tests.kernels.test_products import assert_a_neural_ekf_agrees
from tests.support.checks import randn, seeded
from tests.support.models import as_model, custom, random_system


def main():
    del os.environ["LD_PRELOAD"]  # The compiler is not under test.
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", ".*in torch")
    model = custom(
        lambda x, step: x.sin() + step.control.log(),
        lambda x, step: x.sum(-1, keepdim=True).sqrt(),
        *([1.0, 1.0], [1.0, 1.0], [0.1, 0.1], [0.1]),
        blocks=[[0], [1]],
    )
    residual = mbf.Resampler("residual", threshold=0.9)
    for chosen in (mbf.BootstrapPF(model, 13, resampler=residual).float(), mbf.MPF(model, 34)):
        for runs in (1, 37):
            controls = torch.ones(runs, 5, 1)
            controls[2::3, 1] = -1
            observations = torch.ones(runs, 5, 1, requires_grad=isinstance(chosen, mbf.BootstrapPF))
            lengths = 5 - torch.arange(runs) % 4
            out = chosen.compile()(
                observations, controls=controls, lengths=lengths, generator=seeded()
            )
            assert out.failed.any() == (runs > 1)
            if observations.requires_grad:
                out.log_likelihood[~out.failed].sum().backward()
    out = mbf.EKF(as_model(random_system(9, 7))).compile()(randn(5, 3, 7))
    assert not out.failed.any()
    assert_a_neural_ekf_agrees(19)


if __name__ == "__main__":
    main()
