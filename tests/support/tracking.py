"""Small scenes, and a tracker that enumerates every association."""

import itertools
import math

import numpy as np
import torch

import torchmbf as mbf

NAN = math.nan
RATES = {
    "detection_probability": 0.8,
    "clutter_rate": 0.5,
    "birth_rate": 0.4,
    "survival_probability": 0.9,
}
POLAR_REGION = [(0.0, 2000.0), (-math.pi, math.pi)]


class Radar(mbf.Model):
    """Range and bearing, from the origin or from the control's place."""

    def __init__(self):
        super().__init__(
            [0.0] * 4,
            [1e6, 1e6, 25.0, 25.0],
            [0.01, 0.01, 0.04, 0.04],
            [4.0, 1e-4],
            positions=[[0, 1]],
            observation_angles=[1],
        )

    def transition(self, x, step):
        return torch.cat([x[..., :2] + x[..., 2:] * step.dt, x[..., 2:]], -1)

    def observe(self, x, step):
        east, north = (x[..., :2] - (0 if step.control is None else step.control)).unbind(-1)
        return torch.stack([(east**2 + north**2).sqrt(), torch.atan2(north, east)], -1)


def points_tracker(make=mbf.EKF, side=1000.0, **settings):
    model = mbf.models.Points(detection_std=2.0, acceleration_std=0.5, velocity_std=3.0).double()
    return mbf.tracking.Tracker(make(model), region=[(-side, side)] * 2, **RATES | settings)


def padded(scans, size=2):
    """One run `[1, T, M, size]` from lists of detections."""
    rows = [torch.tensor(scan, dtype=torch.float64).reshape(-1, size) for scan in scans]
    return torch.nn.utils.rnn.pad_sequence(rows, True, NAN)[None]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def enumerated(missed, paired, unclaimed):
    """The exact marginals of the pairs, and the total weight, from plain weights."""
    tracks, detections = paired.shape
    marginals, total = np.zeros(paired.shape), 0.0
    for choice in itertools.product(range(-1, detections), repeat=tracks):
        pairs = [(k, j) for k, j in enumerate(choice) if j >= 0]
        if len({j for _, j in pairs}) == len(pairs):
            weight = math.prod(paired[k, j] if j >= 0 else missed[k] for k, j in enumerate(choice))
            weight *= math.prod(unclaimed[j] for j in range(detections) if j not in choice)
            total += weight
            for pair in pairs:
                marginals[pair] += weight
    return marginals / total, total


def by_the_book(scans, times, ratios, area=4e6):
    """`points_tracker` hypothesis by hypothesis. `ratios` are the scores' two densities."""
    chance, clutter, births, survival = RATES.values()
    sensor, noise, tracks, undetected, total = np.eye(2, 4), 4 * np.eye(2), [], 0.0, 0.0
    for scan, dt, scored in zip(scans, np.diff(times, prepend=-1), ratios, strict=True):
        move = np.kron([[1, dt], [0, 1]], np.eye(2))
        process = 0.25 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
        tracks = [(r * survival**dt, move @ m, move @ c @ move.T + process) for r, m, c in tracks]
        undetected = undetected * survival**dt + births
        new = np.array([chance * undetected * own for own, _ in scored]) / area
        unclaimed = new + np.array([clutter * false for _, false in scored]) / area
        paired, posteriors = np.zeros((len(tracks), len(scan))), {}
        for (k, (r, m, c)), (j, z) in itertools.product(enumerate(tracks), enumerate(scan)):
            spread, error = sensor @ c @ sensor.T + noise, z - sensor @ m
            gain = c @ sensor.T @ np.linalg.inv(spread)
            density = np.exp(-error @ np.linalg.solve(spread, error) / 2)
            paired[k, j] = (
                r * chance * scored[j][0] * density / np.linalg.det(math.tau * spread) ** 0.5
            )
            posteriors[k, j] = m + gain @ error, c - gain @ spread @ gain.T
        marginals, weight = enumerated([1 - r * chance for r, _, _ in tracks], paired, unclaimed)
        total += math.log(weight) - clutter - chance * undetected
        for k, (r, m, c) in enumerate(tracks):
            parts = [((1 - marginals[k].sum()) * r * (1 - chance) / (1 - r * chance), m, c)]
            parts += [(marginals[k, j], *posteriors[k, j]) for j in range(len(scan))]
            r = sum(w for w, _, _ in parts)
            mean = sum(w * m for w, m, _ in parts) / r
            tracks[k] = (
                r,
                mean,
                sum(w * (c + np.outer(m - mean, m - mean)) for w, m, c in parts) / r,
            )
        born = (1 - marginals.sum(0)) * new / unclaimed
        tracks += [
            (r, np.r_[z, 0.0, 0.0], np.diag([4.0, 4, 9, 9]))
            for r, z in zip(born, scan, strict=True)
        ]
        tracks, undetected = [x for x in tracks if x[0] > 1e-3], undetected * (1 - chance)
        yield tracks, total
