"""The likelihoods of many monthly series, each with variances of its own, in float64.

The model is that of the airline passengers: a local linear trend and a seasonal, 13 states in all.
"""

import os
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchmbf as mbf

# Of the level, the slope, the seasonal and the reading; each series has its own multiples of them.
VARIANCES = np.array([7e-4, 1e-7, 6.4e-5, 1.3e-4])
PRIOR_VARIANCE = 1e6


class Series(NamedTuple):
    runs: int = 1000
    steps: int = 144

    ERROR = "mean log p"

    def simulate(self):
        """Each series' variances `[B, 4]`, and its values `[B, T]`."""
        rng = np.random.default_rng(0)
        variances = VARIANCES * rng.lognormal(0, 0.5, (self.runs, 4))
        noise = np.sqrt(variances.T)[..., None] * rng.normal(size=(4, self.runs, self.steps))
        months = 0.1 * np.sin(np.arange(self.steps) * np.pi / 6)
        return variances, 5 + (noise[0] + noise[1].cumsum(1)).cumsum(1) + months + noise[3]

    def error(self, log_likelihoods, data):
        return float(log_likelihoods.mean())


class Airline(mbf.Model):
    def __init__(self, variances):
        noisy = torch.tensor([1.0] * 3 + [0.0] * 10, dtype=torch.float64)
        super().__init__([0.0] * 13, [PRIOR_VARIANCE] * 13, noisy, [1.0])
        self.register_constant("deviations", np.sqrt(variances)[:, None])

    def transition(self, x, step):
        level, slope, months = x.split([1, 1, 11], -1)
        return torch.cat([level + slope, slope, -months.sum(-1, True), months[..., :-1]], -1)

    def observe(self, x, step):
        return x[..., :1] + x[..., 2:3]

    def process_noise_scale(self, step):
        return torch.nn.functional.pad(self.deviations[..., :3], (0, 10))

    def observation_noise_scale(self, step):
        return self.deviations[..., 3:]


def statsmodels_loop(problem, data):
    """The models are built beforehand, and only `loglike` is timed."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    models = [UnobservedComponents(y, "lltrend", seasonal=12) for y in data[1]]
    for model in models:
        model.ssm.initialize_known(np.zeros(13), PRIOR_VARIANCE * np.eye(13))
        model.ssm.loglikelihood_burn = 0
    ordered = data[0][:, [3, 0, 1, 2]]
    return lambda: np.array(
        [model.loglike(own) for model, own in zip(models, ordered, strict=True)]
    )


def ours(problem, data, form):
    os.environ["TORCHMBF_FUSE"] = "1"
    ekf, y = mbf.EKF(Airline(data[0]), form=form), torch.tensor(data[1])[..., None]

    @torch.inference_mode()
    def run():
        return ekf(y, keep=()).log_likelihood

    for _ in range(30):  # Default settings are timed from then on.
        run()
        if ekf.last_engine == "fused":
            break
    return run


CONTEST = (
    Series(),
    {
        "statsmodels": statsmodels_loop,
        "EKF": partial(ours, form="square_root"),
        "EKF, covariances": partial(ours, form="covariance"),
    },
)
