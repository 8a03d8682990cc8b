"""torchmbf's entries."""

import os

import torch
from problems import DEVICE, ClosedFormPendulum, make_model

import torchmbf as mbf


def build(problem, name, engine, closed_forms=False, **options):
    """`engine` is "auto", as a user gets it without asking, "compiled" or "torch"."""
    os.environ["TORCHMBF_FUSE"] = "0" if engine == "torch" else "1"
    model = (ClosedFormPendulum() if closed_forms else make_model(problem.model)).to(DEVICE)
    chosen = getattr(mbf, name)(model, *(() if name == "EKF" else (problem.particles,)), **options)
    return chosen.compile() if engine == "compiled" else chosen


def run_filter(problem, data, name, engine="auto", closed_forms=False, backward=False, **options):
    chosen = build(problem, name, engine, closed_forms, **options)
    if backward:
        (learned,) = [x for x in chosen.model.learn("spring").parameters() if x.requires_grad]
    observations, prior = (torch.tensor(x, device=DEVICE) for x in data[1:])
    # The outputs are those of the peers: covariances from Kalman filters, else only means.
    keep = ("cov",) if name == "EKF" and not backward else ()

    def run():
        with torch.inference_mode(not backward):
            out = chosen(observations, initial_mean=prior, keep=keep)
            if backward:
                out.log_likelihood.mean().backward()
                learned.data += 1e-6  # As in a fit, no call has the values of the one before.
        return out.mean.detach()

    return run


def on_one_thread(problem, data, **options):
    torch.set_num_threads(1)
    return run_filter(problem, data, **options)


def stream(problem, data, name):
    chosen = build(problem, name, "compiled")
    observations = torch.tensor(data.observations, device=DEVICE).unbind(1)

    def run():
        state, means, covs = chosen.init(problem.runs), [], []
        for y in observations:
            state, estimate = chosen.step(state, y)
            means.append(estimate.mean)
            covs.append(estimate.cov)
        return torch.stack(means, 1)

    return run
