"""BFGS: where it ends, when it is chosen, and what it survives."""

import math

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from scipy.optimize import minimize
from torch.utils.data import DataLoader

import torchmbf as mbf
from torchmbf.models import LinearGaussian
from torchmbf.training import Batch, FilterData, FilterModule, fit, methods


def local_level(y, level_var, noise_var):
    """The negative log-likelihood of a random walk in noise, from the prior N(0, 1)."""
    mean, var, total = 0.0, 1.0, 0.0
    for value in y:
        spread = var + noise_var
        total += (math.log(math.tau * spread) + (value - mean) ** 2 / spread) / 2
        mean, var = mean + var / spread * (value - mean), var * noise_var / spread + level_var
    return total


def walk(level_var, noise_var):
    return LinearGaussian([[1.0]], [[1.0]], [[level_var]], [[noise_var]], [0.0], [[1.0]])


def test_one_long_run_in_float32_is_fitted_from_far_away():
    runs = walk(0.1, 4.0).simulate(1, 2000, generator=torch.Generator().manual_seed(0))
    y = runs.observations.flatten().tolist()
    exact = minimize(lambda u: local_level(y, *np.exp(u)), [-2.0, 1.0], method="Nelder-Mead").x
    result = fit(mbf.EKF(walk(100.0, 0.01).learn("process_cov", "observation_cov")), runs)
    assert (result.optimizer, result.converged) == ("bfgs", True)
    found = [result.values[name].item() for name in ("process_cov", "observation_cov")]
    assert found == pytest.approx(np.exp(exact), rel=5e-3)


@pytest.mark.parametrize("how", ["nan", "raises", "one run"])
def test_a_trial_at_which_the_filter_fails_is_only_too_long(how, runs, make_model):
    wanted = fit(mbf.EKF(make_model()), runs).values["observation_cov"]
    edge, broken = 0.9 * wanted.item(), []

    class Fragile(FilterModule):
        def forward(self, batch, generator=None):
            if self.filter.model.observation_cov < edge:
                broken.append(how)
                if how == "raises":
                    raise ValueError("the innovation covariance is singular")
                spoiled = batch.observations.clone()
                spoiled[: 1 if how == "one run" else None] = 1e200
                batch = batch._replace(observations=spoiled)
            return super().forward(batch, generator)

    result = fit(Fragile(mbf.EKF(make_model())), runs, optimizer="bfgs")
    assert broken
    assert (result.converged, result.failed_runs) == (True, 0)
    assert result.values["observation_cov"].item() == pytest.approx(wanted.item(), rel=5e-3)


def test_an_unfinished_fit_says_so_and_resumes_to_the_same_end(runs, make_model, tmp_path):
    def run(**options):
        return fit(mbf.EKF(make_model().learn("process_cov")), runs, **options)

    with pytest.warns(mbf.FilterWarning, match="not converged: .* after 2 epochs"):
        first = run(epochs=2, output_dir=tmp_path)
    assert (first.converged, first.standard_errors) == (False, None)
    whole, resumed = run(), run(resume=tmp_path / "last.ckpt")
    assert resumed.history == whole.history
    torch.testing.assert_close(resumed.standard_errors, whole.standard_errors)
    with pytest.raises(ValueError, match="had the optimizer bfgs, but this has adam"):
        run(resume=tmp_path / "last.ckpt", optimizer="adam")
    with pytest.raises(ValueError, match="only Adam takes clip"):
        run(resume=tmp_path / "last.ckpt", clip=2.0)


def test_the_batches_do_not_change_the_result_and_the_module_is_left_as_it_was(runs, make_model):
    module = FilterModule(mbf.EKF(make_model()))
    result = fit(module, FilterData(runs, batch_size=3), optimizer="bfgs")
    torch.testing.assert_close(result.values, fit(mbf.EKF(make_model()), runs).values)
    assert module.automatic_optimization
    assert isinstance(module.configure_optimizers(), torch.optim.Adam)
    assert len(result) == 5


def test_squared_error_converges_in_any_unit(runs):
    def fitted(unit):
        model = LinearGaussian([[1.0]], [[1.0]], [[unit**2]], [[9 * unit**2]], [0.0], [[unit**2]])
        module = FilterModule(
            mbf.EKF(model.double().learn("observation_cov")), loss="squared_error"
        )
        result = fit(module, Batch(unit * runs.observations, unit * runs.states[..., :1]))
        assert "the loss is squared_error" in result.why_no_standard_errors
        return result.values["observation_cov"].item() / unit**2

    assert fitted(1e-4) == pytest.approx(fitted(1.0), rel=1e-4)


def test_a_gate_is_fitted_across_its_jumps_and_the_fit_claims_no_convergence():
    runs = walk(0.1, 1.0).simulate(30, 8, generator=torch.Generator().manual_seed(0))
    runs.observations[::3, 4] += 30
    ekf = mbf.EKF(walk(0.1, 100.0).learn("observation_cov"), outliers=mbf.Gate())
    with pytest.warns(mbf.FilterWarning, match="may have stopped short"):
        result = fit(ekf, FilterData(runs, validation=0))
    assert (result.converged, result.standard_errors) == (None, None)
    at_the_truth = mbf.EKF(walk(0.1, 1.0), outliers=mbf.Gate())(runs.observations).log_likelihood
    assert 30 * result.history[-1]["log_likelihood"] > at_the_truth.sum() - 1


class WatchesGradients(Callback):
    def on_after_backward(self, *_):
        pass


@pytest.mark.filterwarnings("ignore::torchmbf.FilterWarning")
@pytest.mark.parametrize(
    ("module", "data", "options", "expected"),
    [
        ({}, {}, {"patience": None, "clip": None, "callbacks": Callback()}, "bfgs"),
        ({"learning_rate": 0.1}, {}, {}, "adam"),
        ({"truncate": 20}, {}, {}, "adam"),
        ({}, {"batch_size": 64}, {}, "adam"),
        ({}, {"window": 3}, {}, "adam"),
        ({}, {}, {"clip": 1.0}, "adam"),
        ({}, {}, {"patience": 10}, "adam"),
        ({}, {}, {"accumulate_grad_batches": 2}, "adam"),
        ({}, {}, {"callbacks": WatchesGradients()}, "adam"),
    ],
)
def test_any_setting_of_adams_chooses_adam(module, data, options, expected, runs, make_model):
    module = FilterModule(mbf.EKF(make_model()), **module)
    assert fit(module, FilterData(runs, **data), epochs=1, **options).optimizer == expected


def test_random_filters_networks_and_dataloaders_get_adam(runs, make_model):
    with_network = make_model()
    with_network.net = torch.nn.Linear(1, 1)
    for filter, data in [
        (mbf.RBPF(make_model(), 8), FilterData(runs)),
        (mbf.EKF(with_network), FilterData(runs)),
        (mbf.EKF(make_model()), DataLoader(runs.observations)),
    ]:
        assert methods.choose_optimizer("auto", FilterModule(filter), data, [], None) == "adam"
    with pytest.raises(ValueError, match="RBPF draws random numbers"):
        fit(mbf.RBPF(make_model(), 8), runs, optimizer="bfgs")
    with pytest.raises(ValueError, match="optimizer must be one of"):
        fit(mbf.EKF(make_model()), runs, optimizer="sgd")
