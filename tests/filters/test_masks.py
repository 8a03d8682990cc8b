"""A masked entry counts as NaN, however deep it lies in lists and whichever argument holds it."""

from collections import deque

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_same_result, randn
from torchmbf.data.batch import as_batch

MODEL = mbf.models.LinearGaussian(
    observation_matrix=np.eye(2), control_matrix=[[0.0], [1.0]]
).double()
Y, CONTROLS = randn(2, 3, 2), randn(2, 3, 1)


def hidden(values, depth, kind=list):
    """The values with the last one masked, as arrays inside `depth` levels of lists."""
    array = np.ma.array(np.array(values))
    array[(-1,) * array.ndim] = np.ma.masked

    def nested(part, depth):
        return kind(nested(x, depth - 1) for x in part) if depth and np.ndim(part) else part

    return nested(array, depth)


def blank(values):
    values = values.clone()
    values.view(-1)[-1] = torch.nan
    return values


each_depth = pytest.mark.parametrize("depth", range(4))


@each_depth
@pytest.mark.parametrize("kind", [list, tuple, deque])
def test_a_masked_reading_is_missing(depth, kind):
    ekf = mbf.EKF(MODEL)
    assert_same_result(ekf(hidden(Y.numpy(), depth, kind)), ekf(blank(Y)), 0)


@each_depth
def test_so_it_is_in_a_stream_a_batch_and_the_truth(depth):
    ekf = mbf.EKF(MODEL)
    first = Y[:, 0]
    means = [ekf.step(ekf.init(2), y)[1].mean for y in (hidden(first.numpy(), depth), blank(first))]
    assert torch.equal(*means)
    batch = as_batch(mbf.training.Batch(hidden(Y.numpy(), depth), hidden(Y.numpy(), depth)))
    errors = mbf.metrics.errors(MODEL, ekf(Y), hidden(Y.numpy(), depth))
    for values in (batch.observations, batch.states, errors):
        assert torch.equal(values.isnan(), blank(Y).isnan())


@each_depth
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("controls", CONTROLS.numpy()),
        ("times", [[0, 1, 2], [0, 1, 2]]),
        ("lengths", [3, 2]),
        ("initial_mean", np.zeros((2, 2))),
        ("initial_cov", [np.eye(2)] * 2),
        ("covariates", np.ones((2, 3, 2, 1))),
    ],
)
def test_a_mask_on_what_cannot_be_missing_is_refused(name, values, depth):
    mbf.EKF(MODEL)(Y, **{name: values})
    with pytest.raises(ValueError, match=name):
        mbf.EKF(MODEL)(Y, **{name: hidden(values, depth)})


@pytest.mark.parametrize("depth", range(2))
def test_so_it_is_on_a_streams_interval_and_a_metrics_lengths(depth):
    ekf = mbf.EKF(MODEL)
    with pytest.raises(ValueError, match="dt must be finite"):
        ekf.step(ekf.init(2), Y[:, 0], dt=hidden([1.0, 1.0], depth))
    with pytest.raises(ValueError, match="lengths"):
        mbf.metrics.errors(MODEL, ekf(Y), Y, lengths=hidden([3, 2], depth))


@pytest.mark.parametrize("depth", range(3))
@pytest.mark.parametrize(
    "name", ["initial_mean", "process_cov", "state_locations", "register_constant"]
)
def test_so_it_is_in_a_models_arguments(name, depth):
    given = {
        "initial_mean": np.zeros(2),
        "initial_cov": np.eye(2),
        "process_cov": np.eye(2),
        "observation_cov": np.eye(2),
        "state_locations": np.eye(2),
        "observation_locations": np.eye(2),
    }
    masked = {key: hidden(x, depth) if key == name else x for key, x in given.items()}
    with pytest.raises(ValueError, match=f"{name}.* finite"):
        mbf.Model(**masked).register_constant("register_constant", hidden(np.eye(2), depth))
