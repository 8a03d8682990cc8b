"""Fitting a tracker."""

from dataclasses import replace

import pytest
import torch

import torchmbf as mbf
from tests.support.tracking import RATES, padded, points_tracker, seeded


def test_a_learned_probability_stays_one():
    tracker = points_tracker().learn("survival_probability")
    (free,) = (p for p in tracker.parameters() if p.requires_grad)
    assert tracker.survival_probability.item() == pytest.approx(0.9)
    for step in (-1e3, 1e3):
        free.data.fill_(step)
        assert 0 < tracker.survival_probability < 1
    assert tracker.freeze("survival_probability").learned() == {}
    with pytest.raises(ValueError, match="must start between 0 and 1"):
        points_tracker(detection_probability=1.0).learn("detection_probability")


def test_with_identities_the_clutter_rate_is_the_count_of_clutter():
    # Without them, the false detection that recurs would pass for an object.
    detections = padded([[[t, 0], [500, 500], [-300, 90 * t]][: 2 + t % 2] for t in range(4)])
    identities = torch.tensor([10**9, -1, -1]).expand(1, 4, 3)
    scene = mbf.tracking.Scene(detections, identities=identities)
    with mbf.kernels.planning(allowed=False):
        tracker = points_tracker(sweeps=1).learn("clutter_rate")
        result = mbf.training.fit(tracker, scene, loss="identities", optimizer="bfgs")
    error = result.standard_errors["clutter_rate"].item()
    assert result.converged
    assert result.values["clutter_rate"].item() == pytest.approx(6 / 4, abs=error / 4)
    assert error == pytest.approx(6**0.5 / 4, rel=0.1)


@pytest.mark.exhaustive
def test_without_truth_a_fit_finds_the_true_values():
    true = {
        "detection_std": 2.0,
        "acceleration_std": 0.5,
        "detection_probability": 0.8,
        "clutter_rate": 4.0,
    }
    scene = points_tracker(clutter_rate=4.0).simulate(16, 80, generator=seeded())
    model = mbf.models.Points(detection_std=5.0, acceleration_std=0.2, velocity_std=3.0)
    wrong = RATES | {"detection_probability": 0.5, "clutter_rate": 10.0}
    tracker = mbf.tracking.Tracker(mbf.EKF(model), region=[(-1000, 1000)] * 2, **wrong).learn(*true)
    result = mbf.training.fit(tracker, scene.detections)
    assert result.converged is not False
    assert {name: x.item() for name, x in result.values.items()} == pytest.approx(true, rel=0.1)


def test_what_a_fit_cannot_do_is_named():
    scene, tracker = mbf.tracking.Scene(padded([[[0, 0]]])), points_tracker()
    with pytest.raises(ValueError, match="nothing to learn"):
        mbf.training.fit(tracker, scene)
    tracker.learn("clutter_rate")
    for data, options, message in [
        (scene, {"loss": "identities"}, "needs a Scene that has them"),
        (
            replace(scene, identities=torch.tensor([[[0.5]]])),
            {"loss": "identities"},
            "whole number",
        ),
        (scene, {"resume": "last.ckpt"}, "does not take 'resume'"),
        (scene, {"optimizer": "bfgs", "truncate": 3}, "Adam's settings"),
    ]:
        with pytest.raises(ValueError, match=message):
            mbf.training.fit(tracker, data, **options)
