"""What each release pickled opens whole, and its seeded results still hold, up to rounding."""

import pickle

import pytest
import torch

import torchmbf as mbf
from tests.releases.stored import (
    assert_holds,
    assert_same,
    built,
    each_stored,
    loaded,
)
from tests.support.checks import seeded
from tests.support.filters import some


def unpickled(case):
    return loaded(case["pickle"])


def from_state_dict(case):
    """Made anew, with the stored values. Version 0.1 rounded them to float32 on the way."""
    made = built(case)
    made.load_state_dict(case["state_dict"])
    return made


each_origin = pytest.mark.parametrize("origin", [from_state_dict, unpickled])
# The quick tests unpickle each filter for its streams.
each_filter_origin = pytest.mark.parametrize(
    "origin", some([from_state_dict, unpickled], [unpickled])
)


@each_stored("filters")
@each_filter_origin
@torch.no_grad()
def test_a_filter_gives_the_results_that_it_gave(case, origin):
    chosen = origin(case)
    # These particles have a singular covariance. The release drew along a pivot of it that was
    # only rounding, of up to 2e-6 standard deviations, and the stored results hold that noise.
    is_noisy = type(chosen) is mbf.DBF and isinstance(chosen.model, mbf.models.MixedGrowth)
    for method, (given, fields) in case["calls"].items():
        found = getattr(chosen, method)(**given, generator=seeded())
        assert_holds(found, fields, 1e-5 if is_noisy else 1e-7)


@each_stored("filters")
@each_filter_origin
def test_a_filter_gives_the_gradient_that_it_gave(case, origin):
    chosen = origin(case)
    total = chosen(**case["calls"]["forward"][0], generator=seeded()).log_likelihood.sum()
    gradients = torch.autograd.grad(total, [x for x in chosen.parameters() if x.requires_grad])
    assert_same(torch.cat([x.flatten() for x in gradients]), case["gradient"], "the gradient")


@each_stored("filters")
@torch.no_grad()
def test_a_stream_goes_on_from_each_pickled_state(case):
    chosen = unpickled(case)
    for content, calls, wanted in case["streams"].values():
        state, generator, estimates = pickle.loads(content), seeded(2), []
        assert isinstance(state, mbf.State)
        for method, given in calls:
            state = getattr(chosen, method)(state, **given, generator=generator)
            if method != "predict":
                state, estimate = state
                estimates.append(estimate)
        for estimate, fields in zip(estimates, wanted, strict=True):
            assert_holds(estimate, fields)


@each_stored("models")
@each_origin
def test_a_model_simulates_what_it_did_and_can_be_filtered(case, origin):
    model = origin(case).double()
    runs = model.simulate(2, 3, **case["inputs"], generator=seeded())
    assert_holds(runs, case["runs"], 1e-6)  # It was stored in float32.
    torch.testing.assert_close(model.learned(), case["learned"])
    given = case["inputs"] | {"initial_mean": runs.initial_mean, "generator": seeded()}
    assert not mbf.BootstrapPF(model, 4)(runs.observations, **given).failed.any()


@each_stored("filters", ["0.2"])
def test_a_constructor_gives_the_values_that_it_gave(case):
    values = {k: x for k, x in built(case).state_dict().items() if not k.endswith("form_and_unit")}
    torch.testing.assert_close(values, case["state_dict"], rtol=1e-12, atol=1e-14)


@each_stored("objects")
def test_results_and_containers_open_whole(case):
    value = pickle.loads(case["pickle"])
    assert [name for name in case["attributes"] if not hasattr(value, name)] == []
    for name, wanted in case["tensors"].items():
        assert_same(getattr(value, name), wanted, name)
