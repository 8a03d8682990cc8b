"""Time torchmbf and its peers in turn, on the same data.

    python experiments/benchmark/run.py [contest ...] [--repeats 9]

Each contestant lives in a process of its own, so that thread pools and peak memory are its own.
They take turns, so a drift in the machine's speed falls on all of them alike.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from functools import partial

import numpy as np
import other_peers
import psutil
import torch
import torch_peers
from ours import run_filter
from problems import DEVICE, Problem, simulate

from torchmbf.linalg import keep_freed_memory


def ours(name, **options):
    return partial(run_filter, name=name, **options)


def kalman_contest(size, runs, steps, gaps, peer):
    entries = {"EKF": ours("EKF")} | (
        {"EKF compiled": ours("EKF", compiled=True)} if size < 5 else {}
    )
    return Problem(f"linear{size}", runs, steps, gaps=gaps), peer | entries


def pendulum_contest(name):
    return Problem("pendulum", steps=100), {
        f"{name} compiled, closed forms": ours(name, compiled=True, closed_forms=True),
        f"{name} compiled, derived": ours(name, compiled=True),
    }


TORCH_KF = {"torch-kf": torch_peers.torch_kf_filter}
PLAIN = {
    "torch.linalg, covariances": torch_peers.plain_kalman,
    "torch.linalg, square roots": torch_peers.plain_square_root_kalman,
}

# The first entry of each contest is the one that the others are measured against.
CONTESTS = {
    "particles": (
        Problem(steps=100),
        {
            "pydpf": torch_peers.pydpf_bootstrap,
            "plain JAX": other_peers.jax_bootstrap,
            "BootstrapPF": ours("BootstrapPF"),
            "BootstrapPF compiled": ours("BootstrapPF", compiled=True),
            "DBF compiled": ours("DBF", compiled=True),
        },
    ),
    "textbook": (
        Problem(steps=100),
        {"textbook DBF": torch_peers.textbook_dbf, "DBF": ours("DBF")},
    ),
    "ekf": (
        Problem(),
        {
            "dynamax": other_peers.dynamax_ekf,
            "EKF": ours("EKF"),
            "EKF compiled": ours("EKF", compiled=True),
        },
    ),
    "kalman": kalman_contest(4, 1024, 300, True, TORCH_KF),
    "kalman_shared": kalman_contest(4, 1024, 300, False, TORCH_KF),
    "gradient": (
        Problem(runs=64),
        {
            "pydpf": partial(torch_peers.pydpf_bootstrap, backward=True),
            "BootstrapPF compiled": ours("BootstrapPF", compiled=True, backward=True),
        },
    ),
    "one_large_run": (
        Problem(runs=1, steps=100, particles=100_000),
        {
            "pydpf": torch_peers.pydpf_bootstrap,
            "BootstrapPF compiled": ours("BootstrapPF", compiled=True),
        },
    ),
    "one_long_run": (
        Problem(runs=1, steps=10_000),
        {"filterpy": other_peers.filterpy_ekf, "EKF compiled": ours("EKF", compiled=True)},
    ),
    "mbfa": (
        Problem("five_targets", runs=32, steps=30, particles=500),
        {"MBFA": ours("MBFA"), "MBFA compiled": ours("MBFA", compiled=True)},
    ),
    "pendulum_ekf": pendulum_contest("EKF"),
    "pendulum_dbf": pendulum_contest("DBF"),
    "states_40": kalman_contest(40, 128, 50, True, PLAIN),
    "states_100": kalman_contest(100, 64, 30, True, PLAIN),
}


def serve(contest, label, connection):
    """Run one contestant whenever asked, and answer with its time, error and memory."""
    problem, entries = CONTESTS[contest]
    data = simulate(problem)
    keep_freed_memory()  # torchmbf's filters do this, so every contestant gets it
    run = entries[label](problem, data)
    resident = psutil.Process().memory_info().rss
    while connection.recv():
        start = time.perf_counter()
        mean = run()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        seconds = time.perf_counter() - start
        mean = mean.cpu().numpy() if isinstance(mean, torch.Tensor) else np.asarray(mean)
        rmse = float(np.sqrt(np.square(mean - data.states).sum(-1).mean()))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak = peak * (1 if sys.platform == "darwin" else 1024) - resident
        if DEVICE.type == "cuda" and torch.cuda.max_memory_allocated():
            peak = torch.cuda.max_memory_allocated()
        connection.send((seconds, rmse, peak / 2**20))


def hold(contest, repeats):
    problem, entries = CONTESTS[contest]
    context, pipes, results = multiprocessing.get_context("spawn"), {}, {}
    for round_ in range(repeats + 1):
        if round_ == 1:
            psutil.cpu_times_percent()
        for label in entries:
            if round_ == 0:
                pipes[label], theirs = context.Pipe()
                context.Process(target=serve, args=(contest, label, theirs)).start()
                theirs.close()
            time.sleep(0.2)  # Lets the previous contestant's threads stop spinning.
            pipes[label].send(True)
            results.setdefault(label, []).append(pipes[label].recv())
    for pipe in pipes.values():
        pipe.send(False)

    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    print(f"\n{contest}: {problem}; the host took {stolen:.0f}% of the CPU time")
    print(" " * 32 + " median s           range  faster     RMSE  peak MiB  warm-up s")
    reference = None
    for label, (first, *rest) in results.items():
        times = [seconds for seconds, _, _ in rest]
        median = statistics.median(times)
        reference = reference or median
        spread = f"{min(times):.3f}-{max(times):.3f}"
        print(
            f"{label:32}{median:9.3f}{spread:>16}{reference / median:8.2f}{rest[-1][1]:9.4f}"
            f"{rest[-1][2]:10.0f}{max(first[0] - median, 0):11.1f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("contests", nargs="*", help=f"any of {', '.join(CONTESTS)}; default all")
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--cached", action="store_true", help="use torch's compile cache")
    arguments = parser.parse_args()
    if unknown := set(arguments.contests) - set(CONTESTS):
        parser.error(f"no contest named {', '.join(unknown)}")
    print(f"{DEVICE}, {torch.get_num_threads()} threads, torch {torch.__version__}, float32")
    print("Warm-up is what the first call takes beyond the median: compiling, where there is any.")
    with tempfile.TemporaryDirectory() as cache:
        if not arguments.cached:
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        for contest in arguments.contests or CONTESTS:
            hold(contest, arguments.repeats)


if __name__ == "__main__":
    main()
