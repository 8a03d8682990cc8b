"""torchmbf's entries."""

import torch
from problems import DEVICE, ClosedFormPendulum, make_model

import torchmbf as mbf


def run_filter(problem, data, name, compiled=False, closed_forms=False, backward=False):
    model = (ClosedFormPendulum() if closed_forms else make_model(problem.model)).to(DEVICE)
    gaussian = name == "EKF"
    chosen = getattr(mbf, name)(model, *(() if gaussian else (problem.particles,)))
    if backward:
        model.learn("spring")
    if compiled:
        chosen.compile()
    observations, prior = (torch.tensor(x, device=DEVICE) for x in data[1:])

    def run():
        # The outputs are those of the peers: covariances from Kalman filters, else only means.
        with torch.inference_mode(not backward):
            out = chosen(observations, initial_mean=prior, keep=("cov",) if gaussian else ())
            if backward:
                out.log_likelihood.mean().backward()
        return out.mean.detach()

    return run
