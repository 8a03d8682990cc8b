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

import laws
import live
import neural
import other_peers
import psutil
import seasonal
import torch
import torch_peers
import tracking
from ours import on_one_thread, run_filter, stream
from problems import DEVICE, Problem

# A turn repeats its call for at least this long.
TURN_SECONDS = 0.25


def ours(name, **options):
    return partial(run_filter, name=name, **options)


COVARIANCES = {"EKF, covariances": ours("EKF", form="covariance")}


def kalman_contest(size, runs, steps, gaps, others):
    return Problem(f"linear{size}", runs, steps, gaps=gaps), others | {"EKF": ours("EKF")}


def five_targets_contest(name):
    entries = {f"{name} {engine}": ours(name, engine=engine) for engine in ("torch", "compiled")}
    return Problem("five_targets", runs=32, steps=100, particles=500), entries


def pendulum_contest(name):
    return Problem("pendulum", steps=300), {
        f"{name}, closed forms": ours(name, closed_forms=True),
        f"{name}, derived": ours(name),
    }


def sparse_contest(full_step):
    return Problem("beacons", runs=1, steps=2000, filled=0.05, full_step=full_step), {
        "NumPy": other_peers.numpy_ekf,
        "EKF": ours("EKF"),
        "EKF, streamed": partial(stream, name="EKF"),
        "EKF torch": ours("EKF", engine="torch"),
    }


def ensemble_contest(members, **settings):
    return Problem("lorenz96", runs=1, steps=1000, particles=members), {
        "DAPPER": partial(other_peers.dapper_enkf, **settings),
        "DAPPER, its statistics": partial(other_peers.dapper_enkf, statistics=True, **settings),
        "EnKF": ours("EnKF", **settings),
    }


def training_contest(job, *others, **sizes):
    problem = neural.Training(job, **sizes)
    entries = {"by hand": partial(neural.train, engine="hand")}
    if problem.particles and job == "dynamics":
        entries["pydpf"] = partial(neural.train, engine="pydpf")
    name = "BootstrapPF" if problem.particles else "EKF"
    name = "GuidedPF" if job == "proposal" else name
    engines = {name: "auto", f"{name} torch": "torch"} | {f"{name}, {x}": x for x in others}
    return problem, entries | {k: partial(neural.ours, engine=v) for k, v in engines.items()}


LONG_RUN = Problem(runs=1, steps=10_000)
EKFS = {"dynamax": other_peers.dynamax_ekf, "plain C": other_peers.c_ekf, "EKF": ours("EKF")}
TORCH_KF = {"torch-kf": torch_peers.torch_kf_filter}
PLAIN = {
    "torch.linalg, covariances": torch_peers.plain_kalman,
    "torch.linalg, square roots": torch_peers.plain_square_root_kalman,
}

# The first entry of each contest is the one that the others are measured against.
CONTESTS = {
    "one_long_run": (LONG_RUN, EKFS | COVARIANCES | {"AdaptiveDBF": ours("AdaptiveDBF")}),
    "long_kalman": kalman_contest(
        4, 1, 10_000, 0.1, {"statsmodels": other_peers.statsmodels_kalman}
    ),
    "long_gradient": (
        LONG_RUN,
        {
            "dynamax": partial(other_peers.dynamax_ekf, backward=True),
            "EKF": ours("EKF", backward=True),
        },
    ),
    "stream": (
        LONG_RUN,
        {
            "filterpy": other_peers.filterpy_ekf,
            "EKF": partial(stream, name="EKF"),
            "EKF.stream": partial(live.ours, loop=live.streamed),
        },
    ),
    **live.CONTESTS,
    "seasonal": seasonal.CONTEST,
    **tracking.CONTESTS,
    "ekf": (Problem(), EKFS | {"EKF torch": ours("EKF", engine="torch")}),
    "particles": (
        Problem(steps=100),
        {
            "pydpf": torch_peers.pydpf_bootstrap,
            "plain JAX": other_peers.jax_bootstrap,
            "BootstrapPF torch": ours("BootstrapPF", engine="torch"),
        }
        | {name: ours(name) for name in ("BootstrapPF", "DBF", "AdaptiveDBF")},
    ),
    "gradient": (
        Problem(runs=64),
        {
            "pydpf": partial(torch_peers.pydpf_bootstrap, backward=True),
            "BootstrapPF": ours("BootstrapPF", backward=True),
        },
    ),
    "one_run_on_all_threads": (
        Problem(runs=1, steps=100, particles=100_000),
        {
            "BootstrapPF, one thread": partial(on_one_thread, name="BootstrapPF"),
            "BootstrapPF": ours("BootstrapPF"),
        },
    ),
    "one_large_run": (
        Problem(runs=1, steps=100, particles=100_000),
        {"pydpf": torch_peers.pydpf_bootstrap, "BootstrapPF": ours("BootstrapPF")},
    ),
    **{
        f"five_{name.lower()}": five_targets_contest(name) for name in ("EKF", "DBF", "MPF", "MBFA")
    },
    "textbook": (
        Problem(steps=100),
        {"textbook DBF": torch_peers.textbook_dbf, "DBF torch": ours("DBF", engine="torch")},
    ),
    "kalman": kalman_contest(4, 1024, 300, 0.1, TORCH_KF),
    "kalman_shared": kalman_contest(4, 1024, 300, 0, TORCH_KF),
    "pendulum": pendulum_contest("EKF"),
    "sparse": sparse_contest(None),
    "sparse_one_full": sparse_contest(1000),
    "enkf": ensemble_contest(24, inflation=1.013),
    "letkf": ensemble_contest(7, inflation=1.04, radius=7.28),
    "states_40": kalman_contest(40, 128, 50, 0.1, PLAIN | COVARIANCES),
    "states_100": kalman_contest(100, 64, 30, 0.1, PLAIN | COVARIANCES),
    "neural_ekf_8": training_contest("dynamics", "functional_call", states=8),
    "neural_ekf_32": training_contest("dynamics", states=32, hidden=(128,)),
    "neural_pf_8": training_contest("dynamics", states=8, particles=100),
    "neural_pf_32": training_contest("dynamics", states=32, hidden=(128,), particles=100),
    "neural_ekf_deep": training_contest("dynamics", states=12, hidden=(40, 24), activation="SiLU"),
    "neural_pf_deep": training_contest(
        "dynamics", states=5, hidden=(48, 48, 48), activation="ELU", particles=100
    ),
    "encoder": training_contest("encoder", "fullgraph", runs=16, steps=30),
    "learned_likelihood": training_contest(
        "likelihood", runs=16, steps=30, activation="ReLU", particles=100
    ),
    "learned_proposal": training_contest(
        "proposal", runs=16, steps=30, activation="ReLU", particles=100
    ),
    **laws.CONTESTS,
}


def is_ours(entry):
    return getattr(entry, "func", None) in (
        laws.ours,
        live.ours,
        neural.ours,
        seasonal.ours,
        *tracking.OURS,
        run_filter,
        stream,
    )


def serve(contest, label, connection):
    """Run one contestant whenever asked, and answer with its time, error and memory."""
    problem, entries = CONTESTS[contest]
    os.environ["TORCHMBF_FUSE"] = "0"  # No contestant finds the generator warmed up.
    data = problem.simulate()
    if not is_ours(entries[label]) or label.endswith("torch"):
        # After this, glibc keeps freed memory, which spares the baselines many page faults.
        torch.empty(31 * 2**20, dtype=torch.uint8)
    run = entries[label](problem, data)
    resident = psutil.Process().memory_info().rss
    while (least := connection.recv()) is not None:
        start, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - start < least:
            result, calls = run(), calls + 1
            if DEVICE.type == "cuda":
                torch.cuda.synchronize()
        seconds = (time.perf_counter() - start) / calls
        error = problem.error(result, data)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak = peak * (1 if sys.platform == "darwin" else 1024) - resident
        if DEVICE.type == "cuda" and torch.cuda.max_memory_allocated():
            peak = torch.cuda.max_memory_allocated()
        connection.send((seconds, error, peak / 2**20))


def start(contest, label):
    """A new process, and the time of its first call."""
    context = multiprocessing.get_context("spawn")
    pipe, theirs = context.Pipe()
    context.Process(target=serve, args=(contest, label, theirs)).start()
    theirs.close()
    return pipe, turn(pipe, 0)[0]


def turn(pipe, least):
    time.sleep(0.1)  # Lets the previous contestant's threads stop spinning.
    pipe.send(least)
    return pipe.recv()


def hold(contest, repeats):
    problem, entries = CONTESTS[contest]
    pipes, firsts = {}, {}
    for label, entry in entries.items():
        with tempfile.TemporaryDirectory() as cache:
            os.environ["TORCHMBF_CACHE"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
            pipes[label], built = start(contest, label)
            firsts[label] = [built]
            if is_ours(entry) and os.listdir(cache):
                pipe, cached = start(contest, label)
                pipe.send(None)
                firsts[label].append(cached)
    psutil.cpu_times_percent()
    turns = [[turn(pipe, TURN_SECONDS) for pipe in pipes.values()] for _ in range(repeats)]
    for pipe in pipes.values():
        pipe.send(None)

    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    print(f"\n{contest}: {problem}; the host took {stolen:.0f}% of the CPU time")
    columns = f"median ms             range  faster{problem.ERROR:>9}  peak MiB  build s  cached s"
    print(" " * 28 + columns)
    reference = None
    for label, results in zip(entries, zip(*turns, strict=True), strict=True):
        times = [1000 * seconds for seconds, _, _ in results]
        median = statistics.median(times)
        reference = reference or median
        spread = f"{min(times):.1f}-{max(times):.1f}"
        extra = "".join(f"{max(first - median / 1000, 0):9.1f}" for first in firsts[label])
        print(
            f"{label:28}{median:9.1f}{spread:>18}{reference / median:8.2f}{results[-1][1]:9.4f}"
            f"{results[-1][2]:10.0f}{extra}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("contests", nargs="*", help=f"any of {', '.join(CONTESTS)}; default all")
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    if unknown := set(arguments.contests) - set(CONTESTS):
        parser.error(f"no contest named {', '.join(unknown)}")
    print(f"{DEVICE}, {torch.get_num_threads()} threads, torch {torch.__version__}, float32")
    print("Build and cached are what a process's first call takes beyond the median.")
    print(f"In training with default settings, that call includes {neural.WARM_UP} more steps.")
    for contest in arguments.contests or CONTESTS:
        hold(contest, arguments.repeats)


if __name__ == "__main__":
    main()
