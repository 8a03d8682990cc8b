"""Numbers that the working type cannot resolve are warned of, and others are not."""

import numpy as np
import pytest
import torch

import torchmbf as mbf
from tests.support.checks import assert_equal, assert_sound, no_warning, seeded
from tests.support.filters import ALL, ANY_LIKELIHOOD, KALMAN, PARTICLE, build, each, run, smooth
from tests.support.models import BUILT_IN, RECEIVERS, custom, measurements

NORTHING, UNIX = 5_400_000.2, 1.7e9


class Survey(mbf.Model):
    """A northing and its rate, measured to 2 cm from `origin`. All is given as float64 NumPy."""

    def __init__(self, origin=0.0):
        super().__init__(
            np.array([NORTHING, 0.1]),
            np.diag([0.01, 0.01]),
            np.diag([1e-4, 1e-4]),
            np.array([[4e-4]]),
            linear=[1],
            state_names=["north", "rate"],
            observation_names=["fix"],
        )
        self.origin = origin

    def transition(self, x, step):
        return torch.cat([x[..., :1] + x[..., 1:], x[..., 1:]], -1)

    def observe(self, x, step):
        return x[..., :1] - self.origin


FIXES = (NORTHING + 0.1 * np.arange(4.0)).reshape(1, 4, 1)


@each(ALL)
def test_map_coordinates_in_float32_are_warned_of_once(name):
    chosen = build(name, Survey())
    with pytest.warns(mbf.FilterWarning, match=r"entry fix.*\.double\(\)") as caught:
        chosen(FIXES)
    assert [warning.filename for warning in caught] == [__file__]
    with no_warning():
        chosen(FIXES)


@each(ALL)
@pytest.mark.parametrize("keep", [(), ("cov",)], ids=str)
def test_a_coarse_state_is_warned_of_though_the_measurements_are_small(name, keep):
    with pytest.warns(mbf.FilterWarning, match="state entry north"):
        run(name, Survey(origin=5.4e6), FIXES - 5.4e6, keep=keep)


@each(ALL)
def test_streaming_warns_of_it_too(name):
    stream = build(name, Survey(origin=5.4e6))
    with pytest.warns(mbf.FilterWarning, match="state entry north"):
        stream.step(stream.init(1), FIXES[:, 0] - 5.4e6)


@each(ALL)
def test_the_fix_that_is_named_works(name):
    with no_warning():
        out = run(name, Survey().double(), FIXES, 500)
    assert (out.mean[0, :, 0] - torch.tensor(FIXES[0, :, 0])).abs().max() < 0.02


def test_close_sigma_points_are_warned_of():
    model = mbf.models.DampedAgent()
    with pytest.warns(mbf.FilterWarning, match="raise alpha"):
        build("UKF", model, alpha=1e-3)(measurements(model))


@each(KALMAN)
def test_a_prior_too_vague_for_float32_is_warned_of(name):
    def smoothed(variance, dtype):
        model = mbf.models.LinearGaussian(initial_cov=variance * np.eye(2)).to(dtype)
        return smooth(name, model, torch.arange(6.0).view(1, 6, 1)).cov

    with pytest.warns(mbf.FilterWarning, match="prior standard deviation of 1e.07.*initial_cov"):
        smoothed(1e14, torch.float32)
    with no_warning():
        assert_equal(smoothed(1e8, torch.float32), smoothed(1e14, torch.float64), 1e-2)


@each(PARTICLE)
def test_particles_from_such_a_prior_are_warned_of_too(name):
    with pytest.warns(mbf.FilterWarning, match=r"float32 .*state entry.*\.double\(\)"):
        run(name, mbf.models.LinearGaussian(initial_cov=1e14 * np.eye(2)), torch.ones(1, 4, 1))


@pytest.mark.parametrize("kind", BUILT_IN)
@torch.no_grad()
def test_the_built_in_models_give_no_warning(kind):
    model = BUILT_IN[kind]()
    data = model.simulate(2, 5, generator=seeded())
    for name in ANY_LIKELIHOOD if kind == "volatility" else ALL:
        with no_warning():
            run(name, model, data.observations, initial_mean=data.initial_mean)


def clocked(reads_time):
    def transition(x, step):
        return 0.9 * x + (step.time.sin() if reads_time else step.dt)

    moments = [0.0, 0.0], [1.0, 1.0], [1.0, 1.0], [1.0]
    return custom(transition, lambda x, step: x[..., :1], *moments, linear=[1]).float()


Y, TIMES = torch.zeros(1, 3, 1), UNIX + np.arange(3.0)


@each(ALL)
def test_unix_times_are_warned_of_only_where_they_are_rounded(name):
    for times in (torch.tensor(TIMES).float(), TIMES.astype(np.float32)):
        with pytest.warns(mbf.FilterWarning, match="times are given in float32"):
            run(name, clocked(False).double(), Y, times=times)
    with pytest.warns(mbf.FilterWarning, match=r"reads step\.time.*subtract"):
        run(name, clocked(True), Y, times=TIMES)
    with no_warning():
        run(name, clocked(False), Y, times=TIMES)
        run(name, clocked(True).double(), Y, times=TIMES)
        run(name, clocked(True), Y, times=torch.tensor(TIMES - UNIX).float())


def test_a_noise_scale_that_reads_unix_times_is_warned_of():
    class Daily(mbf.models.LinearGaussian):
        def process_noise_scale(self, step):
            return 2 + step.time.sin()

    with pytest.warns(mbf.FilterWarning, match=r"reads step\.time"):
        run("EKF", Daily(), Y, times=TIMES)


def test_an_infinite_streamed_measurement_is_not_blamed_on_the_type():
    stream = build("EKF", clocked(False))
    with no_warning():
        assert stream.step(stream.init(1), Y[:, 0] + torch.inf)[1].failed.all()


def test_a_streamed_unix_time_is_warned_of():
    stream = build("EKF", clocked(True))
    with pytest.warns(mbf.FilterWarning, match=r"reads step\.time"):
        stream.step(stream.init(1), Y[:, 0], time=UNIX)


@each(ALL)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_refused_by_name(name, dtype):
    converted = build(name, clocked(False)).to(dtype)
    for attempt in (
        lambda: build(name, clocked(False).to(dtype)),
        lambda: converted(Y),
        lambda: converted.init(1),
        lambda: converted.model.simulate(1, 2),
    ):
        with pytest.raises(TypeError, match=rf"{dtype}.*\.float\(\)"):
            attempt()


@pytest.mark.parametrize("learned", [(), ("initial_mean", "observation_cov")], ids=str)
def test_a_float32_model_becomes_float64_as_it_was_given(learned):
    model = Survey().learn(*learned)
    assert model.initial_mean.dtype == torch.float32
    build("EKF", model).double()
    assert model.initial_mean.tolist() == [NORTHING, 0.1]
    assert model.observation_cov.item() == pytest.approx(4e-4, rel=1e-15, abs=0)


def test_a_value_that_was_changed_is_not_put_back():
    model = Survey()
    model.initial_mean.data[1] = 7.0
    assert model.double().initial_mean[1] == 7.0


@pytest.mark.parametrize(
    "make",
    [
        *BUILT_IN.values(),
        lambda: mbf.models.SensorNetwork(2, grid=4),
        lambda: mbf.models.RssTracking(np.array(RECEIVERS) + NORTHING),
    ],
)
def test_a_converted_built_in_model_equals_one_built_in_float64(make):
    converted = make().double().state_dict()
    torch.set_default_dtype(torch.float64)
    try:
        direct = make().state_dict()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(converted, direct, rtol=0, atol=0)


@pytest.mark.parametrize("tilt", [1e-2, 1e-3, 3e-4, 1e-4])
def test_a_projection_in_float32_is_a_covariance(tilt):
    q = torch.nn.functional.normalize(torch.tensor([1.0, tilt, 0.0, 0.0]), dim=0)
    eye = torch.eye(4)
    projection = eye - q[:, None] * q
    fixed = mbf.models.LinearGaussian(eye, eye, projection)
    assert_equal(fixed.process_cov, projection, 1e-6)
    methods = {"process_noise": lambda self, x, step: projection}
    varying = custom(*[lambda x, step: x] * 2, [0.0] * 4, eye, eye, eye, methods, linear=[3])
    for name in ALL:
        assert_sound(run(name, varying.float(), torch.zeros(1, 2, 4)))


def test_a_small_variance_still_may_not_be_wrong_beside_a_large_one():
    for cov in ([[1e6, 0.0], [0.0, -1e-6]], [[1e6, 2.0], [2.0, 1e-6]]):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            mbf.models.LinearGaussian(process_cov=cov)
