"""Boxes in a video."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmbf as mbf
from torchmbf.tracking import BoxTracker


@pytest.fixture(autouse=True)
def in_torch(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")


def walkers(steps, rate=30, count=5):
    """Boxes `[T, count, 4]` of people who walk side by side."""
    left = 200 + 90.0 * np.arange(count) + 60 * np.arange(steps)[:, None] / rate
    return np.stack(np.broadcast_arrays(left, 300, left + 40, 400), -1)


@pytest.mark.parametrize("rate", [5, 30])
def test_identities_follow_their_boxes_in_any_order_and_through_hiding(rate):
    stream, rng = BoxTracker((1280, 720), rate).stream(), np.random.default_rng(0)
    owners = {}
    for step, boxes in enumerate(walkers(rate // 2 + 10, rate)):
        is_hidden = 6 <= step < 6 + rate // 2
        order = rng.permutation(5 - is_hidden)
        labels = stream.update(boxes[order], np.full(len(order), 0.92))
        for label, owner in zip(labels, order, strict=True):
            assert step < 2 or owners.setdefault(owner, label) == label >= 0
        assert step not in (5, 5 + rate // 2) or len(stream.labels) == len(order)
    assert labels.dtype == np.int64
    corners = mbf.models.Boxes.corners(stream.mean).numpy()
    assert np.sort(corners, 0) == pytest.approx(boxes, abs=2)


def test_a_jolt_of_the_camera_moves_a_hidden_track_too():
    boxes = torch.tensor(walkers(9))[None]
    boxes[:, 8:, :, ::2] += 14
    boxes[:, 6:, 0] = torch.nan
    places = [
        BoxTracker((1280, 720), **camera)(boxes, torch.full((1, 9, 5), 0.92))
        .mean[0, -2:, 0, 0]
        .diff()
        for camera in ({}, {"camera_jitter": 0.0, "camera_speed": 0.0})
    ]
    assert (places[0] - places[1]).item() == pytest.approx(14, abs=3)


def test_smoothing_fills_a_gap_and_ends_a_track_at_its_last_box():
    boxes = torch.tensor(walkers(16, count=1))[None]
    boxes[:, [5, 6, 7, 12, 13, 14, 15]] = torch.nan
    out = BoxTracker((1280, 720), camera_jitter=1e-4, camera_speed=0.0).smooth(
        boxes, torch.full((1, 16, 1), 0.92)
    )
    assert out.present.sum(-1)[0].tolist() == [1] * 12 + [0] * 4
    assert out.mean[0, 6, 0, 0] == pytest.approx(232, abs=0.5)


def test_the_size_of_a_pixel_does_not_matter():
    boxes, scores = torch.tensor(walkers(5))[None], torch.full((1, 5, 5), 0.7)
    small, large = (BoxTracker((1280 * k, 720 * k)).double()(boxes * k, scores) for k in (1, 3))
    assert_close(small.existence, large.existence)
    assert_close(3 * small.mean[small.present], large.mean[large.present])


def test_bad_boxes_are_named():
    stream = BoxTracker((640, 480)).stream()
    with pytest.raises(ValueError, match=r"detections\[1\] has a negative size"):
        stream.update(np.array([[0, 0, 9, 9], [50, 50, 20, 80]]), np.ones(2))
    with pytest.warns(mbf.FilterWarning, match=r"detections\[1\] lies outside"):
        labels = stream.update(
            [[-30, 0, 5, 90], [700, 0, 740, 90], [9, 9, 9, 9]], [0.99, 0.99, 0.01]
        )
    assert labels.tolist() == [0, -1, -1]
    assert stream.update(np.empty((0, 4)), np.empty(0)).shape == (0,)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error::torchmbf.FilterWarning")
@pytest.mark.parametrize("count", [5, 120])
def test_fused_boxes_equal_those_in_torch(count):
    boxes = torch.tensor(walkers(5, count=count))[None]
    boxes[..., 1::2] += 700 * torch.arange(count)[:, None].remainder(8)
    scores = torch.full(boxes.shape[:3], 0.9)
    plain, fused = (BoxTracker((12000, 6000), camera_jitter=0.002).double() for _ in range(2))
    found, expected = (x.smooth(boxes, scores) for x in (fused.compile(), plain))
    assert fused.last_engine == "fused"
    assert_close(
        [found.mean, found.existence, found.association],
        [expected.mean, expected.existence, expected.association],
    )
