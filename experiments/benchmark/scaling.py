"""How time grows with runs, particles and steps, and memory with steps.

python experiments/benchmark/scaling.py [--compile]
"""

import itertools
import statistics
import sys
import time

import torch
from problems import DEVICE
from torch.profiler import profile

import torchmbf as mbf

BASE = {"runs": 1024, "particles": 100, "steps": 20}


def prepare(name, runs, particles, steps, compiled=False):
    model = mbf.models.DampedAgent().to(DEVICE)
    chosen = mbf.EKF(model) if name == "EKF" else getattr(mbf, name)(model, particles)
    if compiled:
        chosen.compile()
    observations = model.simulate(runs, steps).observations
    return lambda: chosen(observations, keep=())


def seconds(run):
    start = time.perf_counter()
    run().mean.sum().item()
    return time.perf_counter() - start


def working_memory(run):
    """The peak of allocated tensor memory beyond the outputs, in MiB."""
    run()  # Compiling allocates too.
    with profile(profile_memory=True) as profiler:
        out = run()
    events = profiler.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    levels = list(itertools.accumulate(change for _, change in changes))
    del out
    return (max(levels) - levels[-1]) / 2**20


@torch.inference_mode()
def main():
    compiled = "--compile" in sys.argv
    print(f"Time for ten times as many, over that for {BASE}; median of 5 turns")
    for name in ("EKF", "BootstrapPF", "RBPF", "DBF", "AdaptiveDBF"):
        axes = [axis for axis in BASE if name != "EKF" or axis != "particles"]
        sizes = [BASE] + [BASE | {axis: 10 * BASE[axis]} for axis in axes]
        runs = [prepare(name, **size, compiled=compiled) for size in sizes]
        turns = [[seconds(run) for run in runs] for _ in range(6)][1:]
        base, *larger = map(statistics.median, zip(*turns, strict=True))
        growth = "  ".join(f"{a} {t / base:5.1f}" for a, t in zip(axes, larger, strict=True))
        memory = [working_memory(prepare(name, 100, 100, steps, compiled)) for steps in (70, 280)]
        print(f"{name:12} {growth:44} MiB at 70 and 280 steps: {memory[0]:.2f}, {memory[1]:.2f}")


if __name__ == "__main__":
    main()
