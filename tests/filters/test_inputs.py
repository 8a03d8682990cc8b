"""What a call accepts, and how it refuses the rest."""

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_same_result
from tests.support.filters import ALL, PARTICLE, build, each, run
from tests.support.models import measurements

MODEL = mbf.models.DampedAgent(initial_mean=(1.0, 1.0, 0.0, 1.0))
Y = measurements(MODEL, runs=2, steps=5)


@each(ALL)
@pytest.mark.parametrize(
    "y", [Y[0], Y.mT, Y[None], Y[..., :1], Y[:, :0], Y[:0]], ids=lambda y: str(y.shape)
)
def test_observations_of_another_shape_are_refused_with_both_shapes(name, y):
    with pytest.raises(ValueError, match=r"observations must have shape \[.*3\]") as error:
        run(name, MODEL, y)
    assert str(list(y.shape)) in str(error.value)


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.double,
        torch.Tensor.half,
        torch.Tensor.long,
        torch.Tensor.tolist,
        lambda y: y.numpy(),
        lambda y: y.numpy().astype(">f8"),
        lambda y: y.numpy().astype(np.int8),
        lambda y: y.flip(1).numpy()[:, ::-1],
        lambda y: y.mT.contiguous().mT,
    ],
)
@each(["EKF", "BootstrapPF"])
def test_other_types_are_converted_and_never_truncate_the_result(name, convert):
    y = Y.round()
    out = run(name, MODEL, convert(y))
    assert out.mean.dtype == torch.float32
    assert_same_result(out, run(name, MODEL, y), 0)


def test_a_masked_array_s_mask_means_missing():
    masked = np.ma.masked_greater(Y.numpy(), 1.0)
    assert_same_result(
        run("EKF", MODEL, masked), run("EKF", MODEL, Y.masked_fill(Y > 1, torch.nan))
    )


@each(ALL)
def test_a_call_leaves_its_inputs_unchanged(name):
    given = {"times": torch.arange(5.0).double(), "initial_mean": torch.ones(2, 4)}
    y = Y.masked_fill(Y > 1, torch.nan)
    before = [value.clone() for value in (y, *given.values())]
    run(name, MODEL, y, lengths=[5, 2], **given)
    torch.testing.assert_close([y, *given.values()], before, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("observations", Y.masked_fill(Y > 1, torch.inf)),
        ("observations", Y.double() * 1e60),
        ("observations", Y.to(torch.complex64)),
        ("observations", Y.to("meta")),
        ("observations", "track.csv"),
        ("observations", None),
        ("times", torch.arange(4.0)),
        ("times", torch.zeros(2, 5, 1)),
        ("times", [0, 1, 3, 2, 4]),
        ("times", [0, 1, float("nan"), 3, 4]),
        ("times", np.arange(5).astype("datetime64[s]")),
        ("controls", torch.zeros(2, 5)),
        ("controls", torch.zeros(2, 4, 1)),
        ("controls", torch.full((2, 5, 1), torch.nan)),
        ("lengths", [5]),
        ("lengths", [5, 0]),
        ("lengths", [5, 6]),
        ("lengths", [5, 2.5]),
        ("initial_mean", torch.zeros(4)),
        ("initial_mean", torch.full((2, 4), torch.nan)),
        ("keep", ["covariance"]),
        ("keep", None),
        ("truncate", 0),
        ("generator", 3),
    ],
)
def test_a_wrong_argument_is_refused_by_name(argument, value):
    with pytest.raises((ValueError, TypeError), match=argument):
        mbf.BootstrapPF(MODEL, 8)(**{"observations": Y, argument: value})


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("observation", Y),
        ("observation", Y[:1, 0]),
        ("time", torch.zeros(3)),
        ("dt", torch.zeros(2, 1)),
        ("dt", -1.0),
        ("control", torch.zeros(2)),
        ("state", None),
    ],
)
def test_a_wrong_streamed_argument_is_refused_by_name(argument, value):
    ekf = mbf.EKF(MODEL)
    with pytest.raises((ValueError, TypeError), match=argument):
        ekf.step(**{"state": ekf.init(2), "observation": Y[:, 0], argument: value})


@each(PARTICLE)
@pytest.mark.parametrize("count", [0, -3, 2.5, "100", None])
def test_a_wrong_number_of_particles_is_refused(name, count):
    with pytest.raises(ValueError, match="num_particles"):
        build(name, MODEL, count)


@each(ALL)
def test_what_is_not_a_model_is_refused(name):
    with pytest.raises(TypeError, match=r"torchmbf\.Model"):
        build(name, mbf.models.DampedAgent)


@each(PARTICLE)
def test_what_is_not_a_resampler_is_refused(name):
    with pytest.raises(TypeError, match="Resampler"):
        build(name, MODEL, resampler="systematic")


@each(["RBPF", "DBF", "SDBF", "MBFA"])
def test_a_model_with_nothing_for_the_particles_is_refused(name):
    with pytest.raises(ValueError, match=r"nonlinear entry.*EKF"):
        build(name, mbf.models.LinearGaussian(linear=[0, 1]))


@pytest.mark.parametrize(
    ("given", "fix"),
    [
        ({"times": np.arange(5).astype("datetime64[s]")}, "give seconds"),
        ({"times": np.arange(5).astype("timedelta64[s]").tolist()}, "give seconds"),
        ({"observations": [Y[0], Y[1, :3]]}, "pass `lengths`"),
        ({"observations": [[[1.0, None, 2.0]]]}, "written as NaN"),
        ({"observations": Y.numpy().astype(object)}, r"astype\(float\)"),
        ({"observations": MODEL.simulate(2, 5)}, r"such as \.observations"),
    ],
)
def test_what_is_not_an_array_of_numbers_is_refused_with_the_fix(given, fix):
    with pytest.raises(TypeError, match=fix):
        mbf.EKF(MODEL)(**{"observations": Y} | given)
