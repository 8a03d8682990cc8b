"""Bias and variance of the four gradients through resampling, against the exact score.

python experiments/learning/gradient_estimators.py
"""

import argparse

import torch
from timing import Clock
from torch.distributions import MultivariateNormal

import torchmbf as mbf

TRUE = (0.8, 0.5)  # The decay and the measurement standard deviation of the data.
SCORED = (0.6, 0.7)  # Where the score is taken: away from the optimum, as during a fit.
PROCESS_VARIANCE = 0.25
RUNS_AT_ONCE = 100


class Coupled(mbf.Model):
    """`u' = decay·u + z/2`, `z' = z/2` and `y = u + z/2`, each with noise.

    The two parameters come in as controls, so one backward pass gives each run's own gradient.
    """

    def __init__(self):
        eye = torch.eye(2)
        super().__init__(torch.zeros(2), eye, PROCESS_VARIANCE * eye, torch.eye(1), linear=[1])

    def transition(self, x, step):
        u, z = x.split(1, -1)
        return torch.cat([step.control[..., :1] * u + z / 2, z / 2], -1)

    def observe(self, x, step):
        return x[..., :1] + x[..., 1:] / 2

    def observation_noise(self, step):
        return step.control[..., 1:, None].square()


def exact_score(y):
    """From the joint Gaussian law of all the measurements `[T]`, without any filter."""
    parameters = torch.tensor(SCORED, dtype=torch.float64, requires_grad=True)
    decay, std = parameters
    moves = decay * y.new_tensor([[1, 0], [0, 0]]) + y.new_tensor([[0, 0.5], [0, 0.5]])
    sources = torch.eye(2 * len(y), dtype=y.dtype).split(2)
    state, rows = sources[0], []
    for index, source in enumerate(sources):
        if index:
            state = moves @ state + PROCESS_VARIANCE**0.5 * source
        rows.append(state[0] + state[1] / 2)
    response = torch.stack(rows)
    cov = response @ response.T + std**2 * torch.eye(len(y))
    return torch.autograd.grad(MultivariateNormal(0 * y, cov).log_prob(y), parameters)[0]


def estimated_scores(filter, y, repeats):
    """`[repeats, 2]`: independent estimates for the same measurements."""
    scores = []
    for _ in range(repeats // RUNS_AT_ONCE):
        parameters = torch.tensor(SCORED).repeat(RUNS_AT_ONCE, 1).requires_grad_()
        controls = parameters[:, None].expand(-1, y.shape[1], -1)
        out = filter(y.expand(RUNS_AT_ONCE, -1, -1), controls=controls, keep=())
        scores += torch.autograd.grad(out.log_likelihood.sum(), parameters)
    return torch.cat(scores).double()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args()
    torch.manual_seed(0)

    model = Coupled()
    y = model.simulate(1, controls=torch.tensor(TRUE).expand(1, arguments.steps, 2)).observations
    exact = exact_score(y.flatten().double())
    print(f"exact score: decay {exact[0]:.3f}, standard deviation {exact[1]:.3f}")
    print("filter, particles, gradient, repeats | bias ± standard error, variance of each | cost")
    cases = [(50, name) for name in ("stop", "soft", "transport", "none")]
    for kind in (mbf.BootstrapPF, mbf.RBPF):
        for particles, gradient in [*cases, (500, "stop"), (500, "none")]:
            clock = Clock()
            repeats = max(RUNS_AT_ONCE, arguments.repeats // (5 if gradient == "transport" else 1))
            filter = kind(model, particles, resampler=mbf.Resampler(gradient=gradient))
            scores = estimated_scores(filter, y, repeats)
            bias, variance = scores.mean(0) - exact, scores.var(0)
            error = (variance / len(scores)).sqrt()
            cells = [f"{bias[i]:+.2f} ± {error[i]:.2f} | {variance[i]:.2f}" for i in range(2)]
            row = [kind.__name__, particles, gradient, len(scores), *cells, clock]
            print(*row, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
