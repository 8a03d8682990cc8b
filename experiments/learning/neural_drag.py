"""Learn the agent's drag as a small neural network, through DBF and without the truth.

python experiments/learning/neural_drag.py
"""

import argparse
import math

import torch
from timing import Clock
from torch import nn

import torchmbf as mbf
from torchmbf.models import DampedAgent
from torchmbf.training import FilterData, FilterModule, fit, validate


class NeuralDrag(DampedAgent):
    """The agent with a network of the velocity in place of its drag. It starts with no drag."""

    def __init__(self, width=16):
        super().__init__(drag=0.0)
        # Without biases the force is odd in the velocity, and so vanishes at rest.
        self.network = nn.Sequential(
            nn.Linear(2, width, bias=False), nn.Tanhshrink(), nn.Linear(width, 2, bias=False)
        )
        nn.init.zeros_(self.network[-1].weight)

    def transition(self, x, step):
        change = 4 * self.network(x[..., 2:] / 4) * step.dt  # Speeds are some 4 m/s.
        return super().transition(x, step) + torch.cat([change * step.dt / 2, change], -1)


class ReleasedAnywhere(DampedAgent):
    """The true agent, started in any direction and at any size up to its usual one."""

    def sample_initial_mean(self, batch_size, generator):
        size, turn = torch.rand(2, batch_size, 1, generator=generator)
        pairs = torch.view_as_complex(self.initial_mean.view(2, 2))
        return torch.view_as_real(pairs * torch.polar(size, math.tau * turn)).flatten(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--runs", type=int, default=400, help="to train and validate on")
    parser.add_argument("--steps", type=int, default=10, help="in each of those")
    parser.add_argument("--test-steps", type=int, default=300)
    arguments = parser.parse_args()
    torch.manual_seed(0)

    clock = Clock()
    recordings = ReleasedAnywhere().simulate(arguments.runs, arguments.steps)._replace(states=None)
    model = NeuralDrag()
    module = FilterModule(mbf.DBF(model), learning_rate=0.05)
    result = fit(module, FilterData(recordings), epochs=arguments.epochs)
    losses = [result.history[epoch]["loss"] for epoch in (0, result.best_epoch)]
    print(f"validation loss from {losses[0]:.2f} to {losses[1]:.2f}; {clock}", flush=True)

    test = FilterData(
        DampedAgent().simulate(100, arguments.test_steps), validation=0, batch_size=100
    )
    models = {"no drag": DampedAgent(drag=0.0), "network": model, "true drag": DampedAgent()}
    rmse = {}
    for name, candidate in models.items():
        scores = validate(mbf.DBF(candidate), test)
        rmse[name] = scores["rmse"]
        print(f"{name}: RMSE {scores['rmse']:.4f}, {scores['failed_runs']} failed runs")
    closed = (rmse["no drag"] - rmse["network"]) / (rmse["no drag"] - rmse["true drag"])
    print(f"gap closed: {closed:.1%}; {clock}")


if __name__ == "__main__":
    main()
