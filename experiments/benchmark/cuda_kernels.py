"""Compile every filter's CUDA kernels with NVRTC, and list their registers and spills.

    python experiments/benchmark/cuda_kernels.py [--filters EKF DBF] [--architectures sm_80 sm_90]

It needs no GPU. The model is the agent in float32, or a fleet of two for the filters with blocks.
The backward kernel takes the gradients of every result with respect to the noise covariances.
"""

import argparse
import re
import time
from unittest import mock

import torch

import torchmbf as mbf
from torchmbf.kernels import fuser
from torchmbf.kernels.cuda import nvrtc, source

PARTICLES, MEMBERS = 100, 20
FILTERS = ("EKF", "UKF", "IMM", "EnKF", "BootstrapPF", "RBPF", "DBF", "SDBF", "MPF", "MBFA")
FILTERS += ("GuidedPF", "AdaptiveDBF", "AdaptiveMBF", "FixedLag")
WITH_BLOCKS = ("MPF", "MBFA", "AdaptiveMBF")


class RecordedError(Exception):
    """Ends a call once its step has been recorded."""


def build(name, model):
    if name == "IMM":
        return mbf.IMM.from_noise_levels(model)
    if name == "FixedLag":
        return mbf.FixedLag(mbf.EKF(model), 3)
    if name in ("EKF", "UKF"):
        return getattr(mbf, name)(model)
    return getattr(mbf, name)(model, MEMBERS if name == "EnKF" else PARTICLES)


def sources(name):
    """The kernel of each pass, as `compile()` would build it on a GPU."""
    model = mbf.models.Fleet(2) if name in WITH_BLOCKS else mbf.models.DampedAgent()
    model.learn("process_cov", "observation_cov")
    observations = model.simulate(2, 3).observations.detach()

    def stop(target, recorded, *_):
        raise RecordedError(*recorded)

    try:
        with mock.patch.object(fuser, "Kernels", stop):
            build(name, model).compile()(observations)
    except RecordedError as error:
        forward, backward = error.args
    yield "forward", source.write(forward.recording.routine, forward.outputs)
    routine = backward.recording.routine
    yield "backward", source.write(routine, len(routine.emitted))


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
    arguments = parser.parse_args()
    torch.manual_seed(0)
    compiler = nvrtc.find()
    print(f"NVRTC {compiler.version}; {PARTICLES} particles, or {MEMBERS} members; sizes in bytes")
    print("filter | pass | for | registers | stack | spilled | reloaded | workspace | CPU seconds")
    for name in arguments.filters:
        for direction, (text, workspace) in sources(name):
            for architecture in arguments.architectures:
                start = time.process_time()
                figures = usage(compiler.build(text, architecture).log)
                row = (name, direction, architecture, *figures, workspace)
                print(*row, f"{time.process_time() - start:.1f}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
