"""Recover the agent's spring and both measurement standard deviations, without the truth.

python experiments/learning/agent.py --factor 2
"""

import argparse

import torch
from timing import Clock

import torchmbf as mbf
from torchmbf.training import FilterData, FilterModule, fit

TRUE = {"spring": 1.5, "position_measurement_std": 0.05, "speed_measurement_std": 0.05}
FILTERS = ("EKF", "RBPF", "AdaptiveDBF", "DBF")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--factor", type=float, default=2.0, help="how wrong the start is")
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=FILTERS)
    parser.add_argument("--particles", type=int, default=100)
    parser.add_argument("--epochs", type=int, default=16)
    parser.add_argument("--runs", type=int, default=320)
    parser.add_argument("--steps", type=int, default=16)
    arguments = parser.parse_args()

    source = torch.Generator().manual_seed(0)
    runs = mbf.models.DampedAgent(**TRUE).simulate(
        arguments.runs, arguments.steps, generator=source
    )
    for name in arguments.filters:
        clock = Clock()
        model = mbf.models.DampedAgent(**{key: x * arguments.factor for key, x in TRUE.items()})
        options = {} if name == "EKF" else {"num_particles": arguments.particles}
        module = FilterModule(getattr(mbf, name)(model.learn(*TRUE), **options), learning_rate=0.15)
        data = FilterData(runs._replace(states=None))
        result = fit(module, data, epochs=arguments.epochs, patience=None)
        errors = ", ".join(f"{key} {result.values[key] / x - 1:+.1%}" for key, x in TRUE.items())
        print(f"{name}: {errors}; best epoch {result.best_epoch}; {clock}", flush=True)


if __name__ == "__main__":
    main()
