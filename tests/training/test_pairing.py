"""Runs stay paired with their own parameters."""

import warnings

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

import torchmbf as mbf
from tests.training.two_devices import Decays
from torchmbf.training import Batch, FilterData, FilterModule, fit, validate

STEPS = 8


def series(count):
    """The runs, and each one's coefficient by least squares."""
    source = torch.Generator().manual_seed(0)
    truth = Decays(torch.linspace(-0.9, 0.9, count))
    y = truth.simulate(count, STEPS, generator=source).observations.detach()
    return Batch(y), ((y[:, 1:] * y[:, :-1]).sum(1) / y[:, :-1].square().sum(1)).flatten()


def start(count):
    return mbf.EKF(Decays(torch.zeros(count)))


@pytest.mark.parametrize(
    ("count", "optimizer", "options", "warning"),
    [
        (4, "adam", {}, None),
        (2, "bfgs", {}, None),
        (10, "bfgs", {"batch_size": 3, "validation": 0.3}, "no run is held out and every batch"),
        pytest.param(70, "bfgs", {}, None, marks=pytest.mark.exhaustive),
        pytest.param(6, "adam", {"batch_size": 4}, "all 6 runs", marks=pytest.mark.exhaustive),
    ],
)
def test_each_run_gets_its_own_value(count, optimizer, options, warning):
    runs, wanted = series(count)
    data = FilterData(runs, **options)
    with warnings.catch_warnings(record=True, action="always") as heard:
        result = fit(start(count), data, optimizer=optimizer)
    torch.testing.assert_close(result.values["decay"].flatten(), wanted, atol=0.02, rtol=0)
    assert (result.converged, data.held_out) == (True, ())
    said = [str(x.message) for x in heard if x.category is mbf.FilterWarning]
    assert [warning in message for message in said] == ([True] if warning else [])


def test_validation_and_ones_own_trainer_keep_the_order_too():
    runs, wanted = series(70)
    ekf = mbf.EKF(Decays(wanted))
    exact = ekf(runs.observations).log_likelihood
    assert validate(ekf, runs)["log_likelihood"] == pytest.approx(exact.mean().item())
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (out,) = trainer.predict(FilterModule(ekf), FilterData(runs))
    torch.testing.assert_close(out.log_likelihood, exact)


def test_the_same_data_are_split_again_for_a_model_that_shares_its_parameter():
    data = FilterData(series(10)[0])
    assert validate(start(10), data)["runs"] == 10
    assert validate(start(1), data)["runs"] == len(data.held_out) == 2


def test_a_parameter_that_forward_sets_for_each_batch_ties_nothing():
    class Encodes(FilterModule):
        def forward(self, batch, generator=None):
            self.filter.model.decay = torch.nn.Parameter(batch.observations[:, :1].tanh())
            return super().forward(batch, generator)

    assert validate(Encodes(start(10)), FilterData(series(10)[0]))["runs"] == 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda runs: FilterData(runs, window=4), "window cannot be used"),
        (lambda runs: FilterData(runs, validation=series(3)[0]), "one run for each of the 4"),
        (lambda runs: DataLoader(runs.observations, 4, shuffle=True), "shuffle=False"),
        (lambda runs: series(5)[0], "a parameter for each run"),
    ],
)
def test_what_cannot_be_paired_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        fit(start(4), data(series(4)[0]))
