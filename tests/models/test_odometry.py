import math

import pytest
import torch

import torchmbf as mbf
from torchmbf.models import OdometryRobot

LANDMARKS = [[0.0, 0.0], [4.0, 0.0], [0.0, 3.0]]


def drive(times, control, **options):
    """The forecast from the origin, with no readings."""
    model = OdometryRobot(LANDMARKS, initial_position=[0, 0], **options).double()
    times = torch.tensor(times, dtype=torch.float64)
    controls = torch.tensor(control, dtype=torch.float64).expand(1, len(times), 2)
    nothing = torch.full((1, 1, model.observation_size), torch.nan, dtype=torch.float64)
    return mbf.EKF(model).forecast(nothing, len(times) - 1, times=times, controls=controls)


@pytest.mark.parametrize("times", [[0, 2], [0, 0.03, 0.03, 0.5, 2]])
def test_the_robot_follows_a_circle_however_time_is_cut(times):
    options = {"speed_scale": 1.5, "yaw_rate_scale": 0.5, "yaw_rate_bias": 0.25}
    end = drive(times, [1.0, 1.25], heading_std=0.1, heading_noise=0.2, **options)
    assert end.mean[0, -1].tolist() == pytest.approx([3 * math.sin(1), 3 - 3 * math.cos(1), 1])
    assert end.cov[0, -1, 2, 2].item() == pytest.approx(0.1**2 + 2 * 0.2**2)


def test_the_readings_equal_a_calculation_by_hand():
    options = {"range_scale": 2.0, "range_bias": [0.1, 0.2, 0.3], "initial_heading": math.pi / 2}
    end = drive([0, 1], [1.0, 0.0], bearings=True, **options)
    expected = end.observation_mean[0, 0]
    assert expected[:3].tolist() == pytest.approx([2.1, 2 * 17**0.5 + 0.2, 4.3])
    assert expected[3:].cos().tolist() == pytest.approx([-1, -(17**-0.5), 1])
    assert expected[4].sin().item() == pytest.approx(-4 * 17**-0.5)
    model = OdometryRobot(LANDMARKS[:2], ["a", "b"], bearings=True, range_std=[1, 2], bearing_std=3)
    assert model.observation_cov.diag().tolist() == [1, 4, 9, 9]
    assert list(model.observation_names) == ["a_range", "b_range", "a_bearing", "b_bearing"]


def test_each_calibration_has_a_gradient_even_from_a_landmark():
    names = ("range_scale", "range_bias", "range_std", "bearing_std", "speed_scale")
    names += ("yaw_rate_scale", "yaw_rate_bias", "position_noise", "heading_noise")
    model = OdometryRobot(LANDMARKS, bearings=True, initial_position=[0, 0]).learn(*names)
    controls = torch.tensor([[[1.0, 0.0], [1.0, 0.5], [1.0, 0.5]]])
    data = model.simulate(1, 3, controls=controls, generator=torch.Generator().manual_seed(0))
    mbf.EKF(model)(data.observations.detach(), controls=controls).log_likelihood.sum().backward()
    gradients = torch.stack([p.grad for p in model.parameters() if p.requires_grad])
    assert len(gradients) == len(names)
    assert (gradients.isfinite() & (gradients != 0)).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: OdometryRobot([1.0, 2.0]), "landmarks must"),
        (lambda: OdometryRobot(LANDMARKS, ["a"]), "1 names"),
        (lambda: OdometryRobot(LANDMARKS, range_bias=[0, 0]), "range_bias"),
        (lambda: OdometryRobot(LANDMARKS, initial_position=[0, 0, 0]), "initial_position"),
        (lambda: OdometryRobot(LANDMARKS[:1]), "position_std"),
        (lambda: OdometryRobot(LANDMARKS).simulate(1, 2), "two controls"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
