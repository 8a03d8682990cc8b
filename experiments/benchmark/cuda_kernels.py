"""Compile every filter's CUDA kernels with NVRTC, and list their instructions and registers.

    python experiments/benchmark/cuda_kernels.py [--filters EKF DBF] [--architectures sm_80 sm_90]

It needs no GPU. The model is the agent in float32, or a fleet of two for the filters with blocks.
The backward kernel takes the gradients of every result with respect to the noise covariances.

The instructions are those of the busiest thread in one step: each function's machine code, times
the passes through its deepest loops. That counts both sides of a branch, and leaves out what the
functions call, such as the slow path of a division.
"""

import argparse
import math
import re
import struct
import time
from unittest import mock

import torch

import torchmbf as mbf
from torchmbf.kernels import fuser
from torchmbf.kernels.cuda import kernel, nvrtc, source

PARTICLES, MEMBERS = 256, 20
KALMAN = ("EKF", "UKF", "IMM", "FixedLag")
# The bytes of an instruction, from sm_70 on.
WIDTH = 16
LOOP = re.compile(r"( *)for \(i32 ([i-n]\w*) = (.*?); \2 < (.*?); \2(?: \+= (\d+)|\+\+)\)")
FILTERS = ("EKF", "UKF", "IMM", "EnKF", "BootstrapPF", "RBPF", "DBF", "SDBF", "MPF", "MBFA")
FILTERS += ("GuidedPF", "AdaptiveDBF", "AdaptiveMBF", "FixedLag")
WITH_BLOCKS = ("MPF", "MBFA", "AdaptiveMBF")


class RecordedError(Exception):
    """Ends a call once its step has been recorded."""


def build(name, model, particles=PARTICLES):
    if name == "IMM":
        return mbf.IMM.from_noise_levels(model)
    if name == "FixedLag":
        return mbf.FixedLag(mbf.EKF(model), 3)
    if name in ("EKF", "UKF"):
        return getattr(mbf, name)(model)
    return getattr(mbf, name)(model, MEMBERS if name == "EnKF" else particles)


def sources(name, particles=PARTICLES):
    """The kernels of each pass, and their threads for a run, as a GPU would get them."""
    model = mbf.models.Fleet(2) if name in WITH_BLOCKS else mbf.models.DampedAgent()
    model.learn("process_cov", "observation_cov")
    observations = model.simulate(2, 3).observations.detach()

    def stop(target, recorded, *_):
        raise RecordedError(*recorded)

    try:
        with mock.patch.object(fuser, "Kernels", stop):
            build(name, model, particles).compile()(observations)
    except RecordedError as error:
        forward, backward = error.args
    reverse = backward.recording.routine
    for direction, *given in (
        ("forward", forward.recording.routine, forward.outputs),
        ("backward", reverse, len(reverse.emitted)),
    ):
        both = kernel.GpuKernel(None, *given)
        for threads in both.threads[: 1 + both.variant(1)]:
            yield direction, threads, source.write(*given, threads)


def passes(text):
    """For each function of a step, how often its first thread passes through its deepest loops."""

    def first_threads(bound):
        # A bound is a number, `part`, or a part's share of a length.
        share = re.fullmatch(r"\(i64\)(part|\(part\+1\))\*(\d+)/(\d+)\*1", bound)
        if share:
            return int(share[2]) // int(share[3]) * (share[1] != "part")
        return 0 if bound == "part" else int(bound)

    found = {}
    for name, body in re.findall(r"^(?:PART|BLOCK)\((body\w*)\) {$(.*?)^}", text, re.M | re.S):
        found[name], around = 1, {}
        for indent, _, begin, end, step in LOOP.findall(body):
            around = {depth: count for depth, count in around.items() if depth < len(indent)}
            length = first_threads(end) - first_threads(begin)
            around[len(indent)] = math.ceil(length / int(step or 1))
            found[name] = max(found[name], math.prod(around.values()))
    return found


def instructions(compiler, text, architecture):
    """Counted in a build whose loops are not unrolled, from the sizes in its table of symbols."""
    rolled = LOOP.sub(lambda loop: f'_Pragma("unroll 1") {loop[0]}', text)
    image, counts, total = compiler.build(rolled, architecture).image, passes(text), 0
    (start,), (size, count) = (
        struct.unpack_from("Q", image, 40),
        struct.unpack_from("HH", image, 58),
    )
    sections = [struct.unpack_from("IIQQQQI", image, start + n * size) for n in range(count)]
    *_, offset, length, names = next(section for section in sections if section[1] == 2)
    for at, *_, nbytes in struct.iter_unpack("IBBHQQ", image[offset : offset + length]):
        symbol = image[sections[names][4] + at :].partition(b"\0")[0].decode()
        if name := re.search(r"\d(body(?:_\d+)?)P", symbol) or re.search(r"\d(body\w*?)EP", symbol):
            total += counts[name[1]] * nbytes // WIDTH
    return total


def usage(log):
    """A thread's registers and stack, and the bytes that all functions store and load in spills."""
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    stack = max(map(int, re.findall(r"(\d+) bytes (?:cumulative stack size|stack frame)", log)))
    spills = [re.findall(rf"(\d+) bytes spill {kind}", log) for kind in ("stores", "loads")]
    return registers, stack, *(sum(map(int, found)) for found in spills)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--filters", nargs="+", default=FILTERS, choices=FILTERS)
    parser.add_argument("--architectures", nargs="+", default=["sm_80", "sm_90"])
    parser.add_argument("--particles", type=int, default=PARTICLES)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    compiler = nvrtc.find()
    points = f"{arguments.particles} particles, or {MEMBERS} members"
    print(f"NVRTC {compiler.version}; {points}; sizes in bytes")
    columns = "filter | pass | threads for a run | for | instructions | registers | stack | spilled"
    print(columns, "reloaded | a block's workspace | CPU seconds", sep=" | ")
    for name in arguments.filters:
        for direction, threads, (text, workspace) in sources(name, arguments.particles):
            for architecture in arguments.architectures:
                start = time.process_time()
                figures = usage(compiler.build(text, architecture).log)
                seconds = f"{time.process_time() - start:.1f}"
                row = (name, direction, threads, architecture)
                count = instructions(compiler, text, architecture)
                print(*row, count, *figures, workspace, seconds, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
