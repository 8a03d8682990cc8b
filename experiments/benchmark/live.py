"""Live data: a 4-state Kalman filter that is handed one NumPy reading at a time, in float64.

Each contestant updates and predicts, and in `live_means` has its mean read between the two. Only
torchmbf checks its input, allows missing entries and computes a log-likelihood.
"""

import copy
import os
from functools import partial

import numpy as np
import problems
import torch

import torchmbf as mbf


def matrices(problem):
    model = problems.make_model(problem.model).double()
    names = ("transition_matrix", "observation_matrix", "process_cov", "observation_cov")
    return [
        getattr(model, name).detach().numpy() for name in (*names, "initial_mean", "initial_cov")
    ]


class LastStep(problems.Problem):
    """Only the last mean is asked for."""

    def error(self, mean, data):
        return super().error(mean, data._replace(states=data.states[:, -1:]))


def parted(problem, data):
    """The readings after which nothing is read, and those after which the mean is."""
    readings = list(data.observations[0].astype(float))
    unread = len(readings) - 1 if isinstance(problem, LastStep) else 0
    return readings[:unread], readings[unread:]


def filterpy_kalman(problem, data):
    from filterpy.kalman import KalmanFilter

    *system, mean, cov = matrices(problem)
    unread, read = parted(problem, data)

    def run():
        kalman, means = KalmanFilter(len(mean), len(read[0])), []
        kalman.F, kalman.H, kalman.Q, kalman.R = system
        kalman.x, kalman.P = mean.copy(), cov.copy()
        for y in unread:
            kalman.update(y)
            kalman.predict()
        for y in read:
            kalman.update(y)
            means.append(kalman.x)
            kalman.predict()
        return np.stack(means)[None]

    return run


def textbook_kalman(problem, data):
    moves, sensors, process, noise, *prior = matrices(problem)
    unread, read = parted(problem, data)

    def run():
        (mean, cov), means = prior, []
        for y in unread + read:
            cross = sensors @ cov
            gain = np.linalg.solve(cross @ sensors.T + noise, cross).T
            mean, cov = mean + gain @ (y - sensors @ mean), cov - gain @ cross
            means.append(mean)
            mean, cov = moves @ mean, moves @ cov @ moves.T + process
        return np.stack(means[len(unread) :])[None]

    return run


def ours(problem, data, loop, **options):
    os.environ["TORCHMBF_FUSE"] = "1"
    ekf = mbf.EKF(problems.make_model(problem.model).double())
    return loop(ekf, *parted(problem, data), **options)


def streamed(ekf, unread, read, history=0.0):
    start = ekf.stream(history=history)

    def run():
        stream, means = copy.copy(start), []
        for y in unread:
            stream.update(y)
            stream.predict()
        for y in read:
            stream.update(y)
            means.append(stream.mean)
            stream.predict()
        return torch.stack(means)[None]

    return run


def with_states(ekf, unread, read):
    ekf.compile()
    readings = [y[None] for y in unread + read]

    def run():
        state, means = ekf.init(1), []
        for y in readings:
            state, estimate = ekf.update(state, y)
            means.append(estimate.mean)
            state = ekf.predict(state)
        return torch.stack(means[len(unread) :], 1)

    return run


ENTRIES = {
    "filterpy": filterpy_kalman,
    "textbook NumPy": textbook_kalman,
    "EKF.stream": partial(ours, loop=streamed),
}
OTHERS = {
    "EKF.stream with history": partial(ours, loop=streamed, history=50.0),
    "EKF.update and predict": partial(ours, loop=with_states),
}
CONTESTS = {
    "live": (LastStep("linear4", runs=1, steps=10_000), ENTRIES),
    "live_means": (problems.Problem("linear4", runs=1, steps=10_000), ENTRIES | OTHERS),
}
