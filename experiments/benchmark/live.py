"""Live data: a 4-state Kalman filter that is handed one NumPy reading at a time, in float64.

Each contestant updates, has its mean read, and predicts. Only torchmbf checks its input, allows
missing entries and computes a log-likelihood.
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


def filterpy_kalman(problem, data):
    from filterpy.kalman import KalmanFilter

    *system, mean, cov = matrices(problem)
    readings = data.observations[0].astype(float)

    def run():
        kalman, means = KalmanFilter(len(mean), readings.shape[1]), []
        kalman.F, kalman.H, kalman.Q, kalman.R = system
        kalman.x, kalman.P = mean.copy(), cov.copy()
        for y in readings:
            kalman.update(y)
            means.append(kalman.x)
            kalman.predict()
        return np.stack(means)[None]

    return run


def textbook_kalman(problem, data):
    moves, sensors, process, noise, *prior = matrices(problem)
    readings = data.observations[0].astype(float)

    def run():
        (mean, cov), means = prior, []
        for y in readings:
            cross = sensors @ cov
            gain = np.linalg.solve(cross @ sensors.T + noise, cross).T
            mean, cov = mean + gain @ (y - sensors @ mean), cov - gain @ cross
            means.append(mean)
            mean, cov = moves @ mean, moves @ cov @ moves.T + process
        return np.stack(means)[None]

    return run


def ours(problem, data, loop, **options):
    os.environ["TORCHMBF_FUSE"] = "1"
    ekf = mbf.EKF(problems.make_model(problem.model).double())
    return loop(ekf, data.observations[0].astype(float), **options)


def streamed(ekf, readings, history=0.0):
    start = ekf.stream(history=history)

    def run():
        stream, means = copy.copy(start), []
        for y in readings:
            stream.update(y)
            means.append(stream.mean)
            stream.predict()
        return torch.stack(means)[None]

    return run


def with_states(ekf, readings):
    ekf.compile()

    def run():
        state, means = ekf.init(1), []
        for y in readings[:, None]:
            state, estimate = ekf.update(state, y)
            means.append(estimate.mean)
            state = ekf.predict(state)
        return torch.stack(means, 1)

    return run


CONTEST = (
    problems.Problem("linear4", runs=1, steps=10_000),
    {
        "filterpy": filterpy_kalman,
        "textbook NumPy": textbook_kalman,
        "EKF.stream": partial(ours, loop=streamed),
        "EKF.stream with history": partial(ours, loop=streamed, history=50.0),
        "EKF.update and predict": partial(ours, loop=with_states),
    },
)
