"""Test the kernels on this machine's GPU, time every engine, and show where a rule chose wrongly.

    python experiments/benchmark/gpu_check.py [--runs 1 1024] [--particles 100] [--filters EKF DBF]

The times are of whole calls in float32, as the median of the repeats after a first call.
"""

import argparse
import copy
import itertools
import statistics
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch
from cuda_kernels import FILTERS, KALMAN, build

import torchmbf as mbf
from torchmbf import kernels
from torchmbf.app.config import devices
from torchmbf.kernels.cuda import kernel, trial

ENGINES = ("thread", "block", "torch", "cpu")
# A choice is wrong if it takes so many times as long as the best.
TOLERANCE = 1.25
# The most runs times particles, without and with gradients, and the most particles for one thread.
MOST_POINTS, MOST_FOR_A_THREAD = (2**24, 2**20), 10_000


class Dense(mbf.Model):
    """Its transition has a square layer, to find from which width cuBLAS is faster."""

    def __init__(self, width):
        super().__init__(torch.zeros(4), torch.eye(4), 0.1 * torch.eye(4), torch.eye(3))
        sizes = itertools.pairwise((4, width, width, 4))
        layers = [x for size in sizes for x in (torch.nn.Linear(*size), torch.nn.Tanh())]
        self.network = torch.nn.Sequential(*layers)

    def transition(self, x, step):
        return self.network(x)

    def observe(self, x, step):
        return x[..., :3]


def run_tests(marks):
    command = [sys.executable, "-m", "pytest", "-q", "-m", marks, "--tb=line", "-rfE", "tests/cuda"]
    return subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 0


def timed(chosen, observations, backward):
    """The seconds of one call, and its mean log-likelihood, which waits for the device."""
    start = time.perf_counter()
    with torch.set_grad_enabled(backward):
        generator = torch.Generator().manual_seed(0)
        total = chosen(observations, keep=(), generator=generator).log_likelihood.mean()
    if backward:
        learned = [x for x in chosen.parameters() if x.requires_grad]
        total = total + 0 * torch.autograd.grad(total, learned)[0].sum()
    value = total.item()
    return time.perf_counter() - start, value


def measure(engine, plain, observations, backward, repeats):
    """As `timed`. A kernel that falls back to torch raises its warning."""
    device = "cpu" if engine == "cpu" else "cuda"
    chosen, given = copy.deepcopy(plain).to(device), observations.to(device)
    with warnings.catch_warnings(), kernels.planning(allowed=False), ExitStack() as stack:
        warnings.filterwarnings("error", ".*in torch", mbf.FilterWarning)
        if engine in ENGINES[:2]:
            variant = ENGINES.index(engine)
            stack.enter_context(
                mock.patch.object(kernel.GpuKernel, "variant", return_value=variant)
            )
        chosen = chosen if engine == "torch" else chosen.compile()
        turns = [timed(chosen, given, backward) for _ in range(1 + repeats)][1:]
    return statistics.median(seconds for seconds, _ in turns), turns[0][1]


def engine_by_rule(plain, observations, backward):
    """What takes a long call on the GPU unasked."""
    variants, execute = [], kernel.GpuKernel.execute

    def noting(self, variant, job):
        variants.append(variant)
        return execute(self, variant, job)

    chosen = copy.deepcopy(plain).cuda()
    with mock.patch.object(kernel.GpuKernel, "execute", noting), kernels.planning(steps=10**6):
        timed(chosen, observations.cuda(), backward)
    return ENGINES[variants[-1]] if chosen.last_engine == "fused" else "torch"


def wrong_choices(times, engine, device):
    """What the rules lose: that for the engine on a GPU, and that of `device=auto`."""
    best = min((name for name in times if name != "cpu"), key=times.get)
    on = {"cuda": times[engine], "cpu": times["cpu"]}
    pairs = ((engine, best, times), (device, min(on, key=on.get), on))
    return [
        f"{chosen} takes {taken[chosen] / taken[better]:.1f} times as long as {better}"
        for chosen, better, taken in pairs
        if taken[chosen] > TOLERANCE * taken[better]
    ]


def contest(plain, runs, steps, backward, repeats):
    """One row of the report, and its wrong choices."""
    model, points = plain.model, plain.num_points
    observations = model.simulate(runs, steps, generator=torch.Generator().manual_seed(0))[1]
    given = (plain, observations.detach(), backward)
    engine = engine_by_rule(*given)
    unsuited = {"thread"} if points > MOST_FOR_A_THREAD else {"block"} if points < 32 else set()
    names = [name for name in ENGINES if name == engine or name not in unsuited]
    found = {name: measure(name, *given, repeats) for name in names}
    times, values = ({name: x[n] for name, x in found.items()} for n in range(2))
    weights = sum(x.numel() for x in model.parameters())
    job = devices.Job(runs, steps, points, model.state_size, weights)
    cpu, gpu = devices.seconds(job, torch.get_num_threads())
    device = "cuda" if gpu < cpu else "cpu"
    cells = [f"{1000 * times[name]:.2f}" if name in times else "" for name in ENGINES]
    cells += [f"{max(values.values()) - min(values.values()):.1e}", engine, device]
    return " | ".join(cells), wrong_choices(times, engine, device)


def cases(names, runs, particles, widths):
    """Each row's label, filter and runs."""
    for name in names:
        for count in particles[: 1 if name in KALMAN else None]:
            agent = mbf.models.DampedAgent().learn("process_cov", "observation_cov")
            plain = build(name, agent, count)
            yield from ((name, plain, each) for each in runs)
    for width in widths:
        yield f"layers of {width}", mbf.BootstrapPF(Dense(width), particles[0]), 256


def benchmark(rows, steps, repeats):
    """Whether every kernel was used."""
    sound, wrong = True, []
    print(f"{steps} steps; times in ms; a thread or a block for each run, torch, the fused CPU")
    print("filter | runs | points", *ENGINES, "spread of log-likelihoods | rule | auto", sep=" | ")
    for (name, plain, runs), backward in itertools.product(rows, (False, True)):
        if runs * plain.num_points > MOST_POINTS[backward]:
            continue
        label = f"{name}{', gradients' * backward} | {runs} | {plain.num_points}"
        try:
            row, faults = contest(plain, runs, steps, backward, repeats)
            wrong += [f"{label} | {fault}" for fault in faults]
        except mbf.FilterWarning as warning:
            row, sound = f"FAILED: {warning}", False
        except torch.OutOfMemoryError:
            row = "out of memory"
        print(f"{label} | {row}", flush=True)
    print(f"\nWrong choices: {len(wrong)}", *wrong, sep="\n")
    return sound


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, nargs="+", default=[1, 32, 1024, 16_384])
    parser.add_argument("--particles", type=int, nargs="+", default=[100, 2000, 100_000, 500_000])
    parser.add_argument("--widths", type=int, nargs="*", default=[32, 96])
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--filters", nargs="+", default=["EKF", "BootstrapPF"], choices=FILTERS)
    parser.add_argument("--no-tests", action="store_true")
    parser.add_argument("--all-tests", action="store_true", help="every filter, which takes long")
    given = parser.parse_args()
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device, so nothing was checked")
    try:
        gpu = kernel.find(torch.device("cuda", torch.cuda.current_device()))
        trial.require_passed(gpu)
    except kernels.NotFusableError as error:
        sys.exit(str(error))
    passed = given.no_tests or run_tests("cuda" if given.all_tests else "cuda and not exhaustive")
    print(
        f"\n{torch.cuda.get_device_name()} ({gpu.architecture}); torch {torch.__version__}", end=""
    )
    print(f"; NVRTC {gpu.compiler.version}; {torch.get_num_threads()} CPU threads")
    print(f"CUDA tests: {'not run' if given.no_tests else 'passed' if passed else 'FAILED'}")
    rows = cases(given.filters, given.runs, given.particles, given.widths)
    sys.exit(not (benchmark(rows, given.steps, given.repeats) and passed))


if __name__ == "__main__":
    main()
