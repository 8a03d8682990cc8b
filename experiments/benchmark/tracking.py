"""Tracking: ten targets that cross among clutter, crowds of two sizes, and boxes in a video.

The video is made up, unless the environment variable MOT names a MOTChallenge sequence's folder.
"""

import os
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

import torchmbf as mbf

ACCELERATION_VARIANCE, DETECTION_STD, VELOCITY_STD, HALF_SIDE = 0.05, 5.0, 5.0, 500.0
BIRTH_RATE, SURVIVAL, CUTOFF = 0.1, 0.99, 20.0
MOVE = np.kron([[1, 1], [0, 1]], np.eye(2))
PROCESS_COV = ACCELERATION_VARIANCE * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def padded(scans):
    """Arrays `[M, ·]` of any lengths as one tensor `[T, M, ·]`."""
    tensors = [torch.tensor(scan, dtype=torch.float32) for scan in scans]
    return torch.nn.utils.rnn.pad_sequence(tensors, True, torch.nan)


def gospa(found, true):
    costs = np.minimum(((found[:, None] - true) ** 2).sum(-1), CUTOFF**2)
    unmatched = abs(len(found) - len(true))
    return (costs[linear_sum_assignment(costs)].sum() + unmatched * CUTOFF**2 / 2) ** 0.5


class Crossing(NamedTuple):
    """Ten targets appear in the first 30 scans, meet at scan 50, and vanish in the last 30."""

    runs: int = 20
    detection_probability: float = 0.9
    clutter_rate: float = 15.0

    ERROR = "GOSPA"

    def simulate(self):
        """For each scan of each run in turn, the true positions and the detections."""
        rng, truths, scans = np.random.default_rng(2025), [], []
        for _ in range(self.runs):
            heading = np.exp(2j * np.pi * rng.random(10)) * rng.uniform(3, 7, 10)
            states = [np.c_[rng.normal(0, 20, (10, 2)), heading.real, heading.imag]]
            noises = rng.multivariate_normal(np.zeros(4), PROCESS_COV, (99, 10))
            for noise in noises[:50]:
                states.insert(0, np.linalg.solve(MOVE, (states[0] - noise).T).T)
            for noise in noises[50:]:
                states.append(states[-1] @ MOVE.T + noise)
            first, last = rng.integers(0, 31, 10), rng.integers(70, 101, 10)
            for step, state in enumerate(states):
                truths.append(state[(first <= step) & (step < last), :2])
                seen = truths[-1][rng.random(len(truths[-1])) < self.detection_probability]
                clutter = rng.uniform(-HALF_SIDE, HALF_SIDE, (rng.poisson(self.clutter_rate), 2))
                scan = rng.permutation(np.r_[rng.normal(seen, DETECTION_STD), clutter])
                scans.append(scan[(abs(scan) <= HALF_SIDE).all(1)])
        return truths, scans

    def error(self, found, data):
        if isinstance(found, mbf.tracking.Tracks):
            pairs = zip(found.mean.flatten(0, 1), found.present.flatten(0, 1), strict=True)
            found = [mean[present, :2].numpy() for mean, present in pairs]
        return np.mean(list(map(gospa, found, data[0])))


def points_tracker(half_side=HALF_SIDE, **settings):
    os.environ["TORCHMBF_FUSE"] = "1"
    model = mbf.models.Points(
        acceleration_std=ACCELERATION_VARIANCE**0.5,
        detection_std=DETECTION_STD,
        velocity_std=VELOCITY_STD,
    )
    region = [(-half_side, half_side)] * 2
    return mbf.tracking.Tracker(
        mbf.EKF(model), region=region, survival_probability=SURVIVAL, **settings
    ).compile()


def crossing(problem, data):
    tracker = points_tracker(
        detection_probability=problem.detection_probability,
        clutter_rate=problem.clutter_rate,
        birth_rate=BIRTH_RATE,
    )
    return partial(tracker, padded(data[1]).unflatten(0, (problem.runs, -1)), keep=())


def numpy_tracker(problem, data):
    """The same filter as one would write it for this scene alone, with messages that converge."""
    chance, clutter = problem.detection_probability, problem.clutter_rate
    noise, least = DETECTION_STD**2 * np.eye(2), 1e-3 if clutter < 30 else 1e-4
    newborn = np.diag([DETECTION_STD**2] * 2 + [VELOCITY_STD**2] * 2)

    def one_run(scans):
        exists, means, covs, undetected = np.zeros(0), np.zeros((0, 4)), np.zeros((0, 4, 4)), 0.0
        for scan in scans:
            exists, undetected = SURVIVAL * exists, SURVIVAL * undetected + BIRTH_RATE
            means, covs = means @ MOVE.T, MOVE @ covs @ MOVE.T + PROCESS_COV
            spread, errors = covs[:, :2, :2] + noise, scan - means[:, None, :2]
            precision, new = np.linalg.inv(spread), chance * undetected
            peaks = (
                chance * exists / (1 - chance * exists) / np.linalg.det(2 * np.pi * spread) ** 0.5
            )
            odds = peaks[:, None] * np.exp(-(errors @ precision * errors).sum(-1) / 2)
            odds *= (2 * HALF_SIDE) ** 2 / (clutter + new)
            rivals = np.ones_like(odds)
            for _ in range(200):
                claims = odds / rivals
                offers = odds / (1 + (claims.sum(1, keepdims=True) - claims).clip(0))
                before, rivals = rivals, 1 + (offers.sum(0) - offers).clip(0)
                if abs(rivals / before - 1).max(initial=0) < 1e-4:
                    break
            lurking = exists * (1 - chance) / (1 - chance * exists)
            mass = lurking + claims.sum(1)
            weighted, gain = (
                (claims / mass[:, None])[..., None] * errors,
                covs[:, :, :2] @ precision,
            )
            centre = weighted.sum(1)[..., None]
            scatter = (
                weighted.mT @ errors
                - centre * centre.mT
                - (1 - lurking / mass)[:, None, None] * spread
            )
            exists = np.r_[mass / (1 + claims.sum(1)), new / (clutter + new) / (1 + offers.sum(0))]
            means = np.r_[means + (gain @ centre)[..., 0], np.c_[scan, 0 * scan]]
            covs = np.r_[covs + gain @ scatter @ gain.mT, np.tile(newborn, (len(scan), 1, 1))]
            exists, means, covs = (x[exists > least] for x in (exists, means, covs))
            undetected *= 1 - chance
            yield means[exists > 0.5, :2]

    return lambda: [x for run in range(problem.runs) for x in one_run(data[1][100 * run :][:100])]


def stone_soup(problem, data):
    """Its global nearest neighbour tracker, which confirms a track at the third detection."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    axis = linear.ConstantVelocity(ACCELERATION_VARIANCE)
    predictor = KalmanPredictor(linear.CombinedLinearGaussianTransitionModel([axis, axis]))
    sensor = LinearGaussian(4, (0, 2), DETECTION_STD**2 * np.eye(2))
    updater = KalmanUpdater(sensor)
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 3.5))
    prior = GaussianState(np.zeros(4), np.diag([0, VELOCITY_STD**2] * 2))
    times = [datetime(2000, 1, 1) + timedelta(seconds=step) for step in range(100)]

    def one_run(scans):
        detector = [
            (time, {Detection(row, timestamp=time, measurement_model=sensor) for row in scan})
            for time, scan in zip(times, scans, strict=True)
        ]
        parts = {"data_associator": associator, "updater": updater}
        initiator = MultiMeasurementInitiator(
            prior,
            deleter=UpdateTimeStepsDeleter(1),
            measurement_model=sensor,
            min_points=3,
            **parts,
        )
        for _, tracks in MultiTargetTracker(
            initiator, UpdateTimeStepsDeleter(3), detector, **parts
        ):
            yield np.array([track.state_vector[[0, 2], 0] for track in tracks], float).reshape(
                -1, 2
            )

    return lambda: [x for run in range(problem.runs) for x in one_run(data[1][100 * run :][:100])]


class Crowd(NamedTuple):
    """A hundred objects and ten false detections a square kilometre."""

    steps: int = 100

    ERROR = "objects"

    def simulate(self):
        return None

    def error(self, tracks, data):
        return tracks.present.sum(-1).float().mean().item()


def crowd(problem, data, count):
    rates = {"initial_count": count, "birth_rate": 0.0175 * count, "clutter_rate": 0.1 * count}
    tracker = points_tracker(HALF_SIDE * (count / 100) ** 0.5, **rates)
    scene = tracker.simulate(1, problem.steps, generator=torch.Generator().manual_seed(0))
    return partial(tracker, scene, keep=())


class Video(NamedTuple):
    source: str = os.environ.get("MOT", "20 walkers")

    ERROR = "labels"

    def simulate(self):
        """The image's size, the frame rate, and each frame's corners and scores."""
        if "MOT" in os.environ:
            scene = mbf.data.read_mot(self.source).scene
            frames = torch.cat([scene.detections, scene.scores[..., None]], -1)[0].float().numpy()
            size = [high for _, high in scene.region[:2]]
            return size, 1 / float(scene.times[1]), [rows[rows[:, 4] >= 0] for rows in frames]
        rng, frames = np.random.default_rng(0), []
        halves = rng.uniform(50, 120, (20, 1)) * [0.4, 1]
        start, end = rng.uniform((100, 200), (1800, 900), (2, 20, 2))
        for share in np.linspace(0, 1, 600):
            centres = start + share * (end - start)
            boxes = rng.normal(np.c_[centres - halves, centres + halves], 0.02 * halves[:, 1:])
            frames.append(
                np.c_[boxes, rng.beta(12, 2, 20)][rng.random(20) < 0.95].astype("float32")
            )
        return (1920, 1080), 30.0, frames

    def error(self, labels, data):
        return len({label for frame in labels for label in frame.tolist() if label >= 0})


def byte_track(problem, data):
    import supervision
    import trackers

    frames = [supervision.Detections(rows[:, :4], confidence=rows[:, 4]) for rows in data[2]]

    def run():
        tracker = trackers.ByteTrackTracker(frame_rate=data[1])
        return [tracker.update(frame).tracker_id for frame in frames]

    return run


def boxes(problem, data, live):
    os.environ["TORCHMBF_FUSE"] = "1"
    tracker, whole = mbf.tracking.BoxTracker(*data[:2]).compile(), padded(data[2])[None]
    if not live:
        return lambda: tracker(whole[..., :4], whole[..., 4], keep=()).association[0]
    stream, frames = tracker.stream(), [(rows[:, :4], rows[:, 4]) for rows in data[2]]

    def run():
        stream.reset()
        return [stream.update(*frame) for frame in frames]

    return run


OURS = (crossing, crowd, boxes)
POINTS = {"NumPy": numpy_tracker, "Tracker": partial(crossing)}
CONTESTS = {
    "crossing": (Crossing(), POINTS),
    "crossing_clutter": (Crossing(4, 0.7, 60.0), POINTS),
    "crossing_once": (Crossing(1), {"Stone Soup": stone_soup} | POINTS),
    "crowd": (Crowd(), {f"{n} objects": partial(crowd, count=n) for n in (1000, 100)}),
    "boxes": (
        Video(),
        {
            "ByteTrack": byte_track,
            "BoxTracker": partial(boxes, live=False),
            "BoxTracker.stream": partial(boxes, live=True),
        },
    ),
}
