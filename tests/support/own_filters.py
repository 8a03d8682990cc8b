"""Kalman filters as a user would write them, which know nothing of smoothing."""

import math

import torch

import torchmbf as mbf
from torchmbf.messages import condition


class InHalves(mbf.Filter):
    """An EKF with `measure` and `advance`, which reports no covariance."""

    def start(self, prior, draws):
        return prior

    def measure(self, predicted, context):
        expected = context.measurement.linearize(predicted.mean).predict(predicted.root)
        filtered, fit = condition(predicted, expected, context.observation)
        return filtered, {"mean": filtered.mean[:, 0], "log_likelihood": fit.log_density[:, 0]}

    def advance(self, filtered, context):
        return context.transition.linearize(filtered.mean).predict(filtered.root).compact()


class InOneStep(mbf.Filter):
    """The textbook's covariance form, with only `recurse`, and with a fading memory if asked."""

    def __init__(self, model, fading=1.0):
        super().__init__(model)
        self.fading = fading

    def start(self, prior, draws):
        return prior.mean[:, 0], prior.cov[:, 0]

    def recurse(self, predicted, context):
        (mean, cov), seen = predicted, context.observation.seen
        value, view, noise = (x[:, 0] for x in context.measurement.linearize(mean[:, None]))
        seen = torch.ones_like(value) if seen is None else seen[:, 0]
        noise, error = noise * seen[..., None], (context.observation.value[:, 0] - value) * seen
        spread = view @ cov @ view.mT + noise @ noise.mT + (1 - seen).diag_embed()
        gain = torch.linalg.solve(spread, view @ cov).mT
        mean, cov = mean + (gain @ error[..., None])[..., 0], cov - gain @ spread @ gain.mT
        distance = (error * torch.linalg.solve(spread, error[..., None])[..., 0]).sum(-1)
        fit = -(distance + spread.logdet() + seen.sum(-1) * math.log(math.tau)) / 2
        report = {"mean": mean, "cov": cov, "log_likelihood": fit}
        value, move, noise = (x[:, 0] for x in context.transition.linearize(mean[:, None]))
        return (value, self.fading * move @ cov @ move.mT + noise @ noise.mT), report
