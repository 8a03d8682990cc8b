"""HOTA of `BoxTracker` on MOTChallenge sequences that its fit has not seen.

    python experiments/tracking/mot17.py FOLDER [--folds A,B C,D]

First come the values that all sequences give together, which are the defaults of `BoxTracker`
and `Boxes`. Then each fold is tracked with the values that the other folds give. It needs
`trackeval`, and scores ByteTrack too if the package `trackers` is installed.
"""

import argparse
import itertools
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

import torchmbf as mbf

STRIDES = (1, 6)
# Round guesses, so that no fit starts from the defaults, which have seen every sequence.
START = {
    "detection_probability": 0.95,
    "survival_probability": 0.75,
    "clutter_rate": 5.0,
    "birth_rate": 2.0,
    "hiding_rate": 1.0,
    "showing_rate": 1.5,
    "camera_jitter": 0.01,
    "camera_speed": 0.03,
    "object_score": 3.0,
    "birth_score": 8.0,
    "clutter_score": 3.0,
}
MODEL_START = {
    "detection_std": (0.015, 0.02, 0.02, 0.03),
    "drift_std": (0.04, 0.055, 0.04, 0.055),
    "acceleration_std": (0.16, 0.16, 0.05, 0.05),
    "velocity_std": (0.9, 0.45, 0.1, 0.1),
}
# A detector repeats its errors from frame to frame, which the likelihood takes for motion and for
# evidence. So these are then scaled, one at a time, for as long as the training HOTA rises.
SEARCHED = [
    "object_score",
    "birth_score",
    "duplicate_ratio",
    "detection_std",
    "clutter_score",
    "clutter_rate",
    "birth_rate",
    "acceleration_std",
    "drift_std",
    "camera_jitter",
    "camera_speed",
    "hiding_rate",
    "showing_rate",
    "velocity_std",
]
FACTORS = (2.0, 1.5)
# The likelihood is fitted on so many frames of each sequence, at each stride.
FRAMES = 100


def excerpt(scene):
    parts = {
        name: getattr(scene, name)[:, :FRAMES] for name in ("detections", "scores", "identities")
    }
    return replace(scene, **parts, times=scene.times[:FRAMES], truth=None)


@torch.no_grad()
def tracked(call, videos):
    return [(x.annotations, mbf.data.mot_rows(call(x.scene), x.stamps)) for x in videos]


def quick_hota(video):
    """A function of tracks that is close to HOTA, and much faster than `trackeval`."""
    rows = video.annotations[np.isin(video.annotations[:, 7], (1, 2, 7, 8, 12))]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    counts = (rows[:, 6] != 0) & (rows[:, 7] == 1)  # A track on one of the others is ignored.
    owners = rows[:, 1].astype(int)

    def score(found):
        first, last = (np.searchsorted(rows[:, 0], found[:, 0], side) for side in ("left", "right"))
        places = np.minimum(
            first[:, None] + np.arange((last - first).max(initial=1)), len(rows) - 1
        )
        one, other = found[:, 2:6].T[..., None], rows[:, 2:6].T[:, places]
        sides = np.minimum(one[:2] + one[2:], other[:2] + other[2:]) - np.maximum(
            one[:2], other[:2]
        )
        shared = sides.clip(0).prod(0) * (places < last[:, None])
        overlaps = shared / (one[2:].prod(0) + other[2:].prod(0) - shared)
        nearest, overlap = places[np.arange(len(found)), overlaps.argmax(1)], overlaps.max(1)
        labels, order = found[:, 1].astype(int), np.argsort(-overlap)
        best = order[np.unique(nearest[order], return_index=True)[1]]
        lengths = np.bincount(
            labels[counts[nearest] | (overlap < 0.5)], minlength=labels.max(initial=0) + 1
        )
        total = 0.0
        for least in (0.2, 0.5, 0.7, 0.85):
            hits = best[(overlap[best] >= least) & counts[nearest[best]]]
            codes, both = np.unique(
                owners[nearest[hits]] * len(lengths) + labels[hits], return_counts=True
            )
            either = (
                np.bincount(owners)[codes // len(lengths)] + lengths[codes % len(lengths)] - both
            )
            total += ((both**2 / either).sum() / (counts.sum() + lengths.sum() - len(hits))) ** 0.5
        return total / 4

    return score


def fitted(videos, epochs):
    """A tracker for these videos, which are given for each stride."""

    def make(**sizes):
        ekf = mbf.EKF(mbf.models.Boxes(**MODEL_START))
        return mbf.tracking.BoxTracker(
            (1920, 1080), filter=ekf, duplicate_ratio=30.0, **START, **sizes
        )

    videos = [video for each in videos.values() for video in each]
    learner = make(max_detections=96, slots=128).learn(*START, *MODEL_START)
    options = {"loss": "identities", "epochs": epochs, "learning_rate": 0.3, "truncate": 20}
    values = mbf.training.fit(learner, [excerpt(x.scene) for x in videos], **options).values
    tracker, judges = make(max_detections=32), list(map(quick_hota, videos))
    values["duplicate_ratio"] = tracker.duplicate_ratio.clone()

    def score(values):
        for name, value in values.items():
            getattr(tracker.model if name in MODEL_START else tracker, name).copy_(value)
        found = tracked(partial(tracker, keep=()), videos)
        return sum(judge(rows) for judge, (_, rows) in zip(judges, found, strict=True))

    with mbf.kernels.planning(repeats=len(SEARCHED)):
        best = score(values)
        for factor, name in itertools.product(FACTORS, SEARCHED):
            for step in (factor, 1 / factor):
                before = best
                while (
                    found := score(trial := values | {name: values[name] * step})
                ) > best * 1.001:
                    best, values = found, trial
                if best > before:
                    break
        score(values)
    return tracker, values


def byte_track(video):
    import supervision
    import trackers

    scene, rows = video.scene, []
    tracker = trackers.ByteTrackTracker(frame_rate=1 / float(scene.times[1]))
    frames = zip(video.stamps, scene.detections[0].numpy(), scene.scores[0].numpy(), strict=True)
    for frame, boxes, scores in frames:
        found = tracker.update(
            supervision.Detections(boxes[scores >= 0], confidence=scores[scores >= 0])
        )
        for label, box in zip(found.tracker_id, found.xyxy, strict=True):
            rows += [[frame, label + 1, *box[:2], *(box[2:] - box[:2]), 1, -1, -1, -1]] * (
                int(label) >= 0
            )
    return video.annotations, np.reshape(rows, (-1, 10))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--folds", nargs="+", default=[f"MOT17-{n:02}" for n in (2, 5, 9, 13)])
    parser.add_argument("--epochs", type=int, default=16)
    arguments = parser.parse_args()

    def read(*folds):
        paths = [arguments.folder / name for fold in folds for name in fold.split(",")]
        return {k: [mbf.data.read_mot(path, stride=k) for path in paths] for k in STRIDES}

    results = {}
    values = fitted(read(*arguments.folds), arguments.epochs)[1]
    for name, value in values.items():
        print(name, *(f"{x:.3g}" for x in value.flatten()), flush=True)
    for fold in arguments.folds:
        print(f"Fitting without {fold}", flush=True)
        tracker, _ = fitted(read(*(x for x in arguments.folds if x != fold)), arguments.epochs)
        for stride, videos in read(fold).items():
            found = {
                "BoxTracker": tracked(tracker, videos),
                "smoothed": tracked(tracker.smooth, videos),
            }
            if find_spec("trackers"):
                found["ByteTrack"] = list(map(byte_track, videos))
            for name, pairs in found.items():
                results.setdefault((stride, name), []).append(pairs)
    print(f"stride | tracker | {' | '.join(arguments.folds)} | all | DetA | AssA | IDF1 | MOTA")
    for (stride, name), folds in results.items():
        scores = [mbf.metrics.hota(pairs)["hota"] for pairs in folds]
        scores += mbf.metrics.hota([pair for pairs in folds for pair in pairs]).values()
        print(stride, name, *(f"{x:.1f}" for x in scores), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
