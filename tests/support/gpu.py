"""The CUDA path without a GPU: the kernel is built for the host, and the driver is a stand-in."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import torch

from tests.support import replay
from torchmbf.kernels.cuda import driver, kernel, nvrtc, trial

SOURCES = Path(__file__).with_name("cuda")
# Both halves matter, so a handle that is cut to 32 bits is noticed.
STREAM = 0x7F12_3456_789A


class HostCompiler:
    """Takes NVRTC's place. `texts` are the sources that it has built."""

    linking = ("-shared", "-fPIC")

    def __init__(self, *flags):
        self.flags, self.version, self.texts = flags, f"host {flags}", []

    def build(self, text, architecture):
        self.texts.append(text)
        command = [
            "g++",
            "-std=c++17",
            "-nostdinc++",
            "-pthread",
            "-I.",
            *self.linking,
            *self.flags,
        ]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.cu").write_text(text)
            subprocess.run(
                [*command, SOURCES / "host.cpp", "-o", "image", "-lm"], cwd=folder, check=True
            )
            return nvrtc.Built(Path(folder, "image").read_bytes(), "")


def build_driver(folder):
    path = Path(folder, "stand_in.so")
    subprocess.run(
        ["gcc", "-shared", "-fPIC", SOURCES / "driver.c", "-o", path, "-ldl"], check=True
    )
    return path


class StandIn:
    """Sends every fused call on the CPU down the CUDA path, for as long as the patches last."""

    def __init__(self, patch, library, *flags):
        self.library, self.compiler = ctypes.CDLL(str(library)), HostCompiler(*flags)
        self.stream = SimpleNamespace(cuda_stream=STREAM)
        for name, value in {"launches": 0, "only": -1, "refusal": 0}.items():
            self.variable(name).value = value
        patch.setattr(driver, "LIBRARY", str(library))
        patch.setattr(nvrtc, "find", lambda: self.compiler)
        patch.setattr(trial, "require_passed", lambda gpu: None)
        patch.setattr(kernel, "serves", lambda device: True)
        patch.setattr(kernel, "find", cache(kernel.find.__wrapped__))
        patch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
        patch.setattr(torch.cuda, "current_stream", lambda device: self.stream)

    def variable(self, name):
        return ctypes.c_int64.in_dll(self.library, name)

    @property
    def launches(self):
        return self.variable("launches").value

    @property
    def launched(self):
        numbers = list((ctypes.c_uint64 * 9).in_dll(self.library, "launched"))
        rest = dict(zip(("shared", "stream", "device"), numbers[6:], strict=True))
        return {"grid": numbers[:3], "block": numbers[3:6], **rest}


def run_elsewhere(patch, library, sanitizer, folder):
    """A stand-in whose kernels are programs under a sanitizer, and a list of their block sizes."""
    launcher, sizes, memory = replay.launcher_of(sanitizer), [], []
    stand_in, launch = (
        StandIn(patch, library, *replay.SANITIZERS[sanitizer]),
        kernel.Variant._launch,
    )
    stand_in.compiler.linking = ("-DGRID", "-fno-exceptions", "-x", "c", replay.MAIN, "-x", "none")

    def load(self, image, name):
        (path := folder / f"program{hash(image)}").write_bytes(image)
        path.chmod(0o700)
        return path

    def noting(self, job, arrays):
        memory[:] = [arrays["externs"], *job.externs]
        memory.extend(array for name, array in arrays.items() if name != "externs")
        launch(self, job, arrays)

    def run(self, program, blocks, threads, stream, call):
        replay.replay([*launcher, program], blocks, threads, [call, memory[0]], memory[1:])
        sizes.append(threads)

    patch.setattr(driver.CudaContext, "load", load)
    patch.setattr(driver.CudaContext, "launch", run)
    patch.setattr(kernel.Variant, "_launch", noting)
    return stand_in, sizes


def build_device(folder):
    """What `fake_gpu.py` loads."""
    home = Path(torch.__file__).parent
    command = ["g++", "-std=c++20", "-shared", "-fPIC", SOURCES / "device.cpp", "-o", "device.so"]
    command += [f"-I{home}/include", f"-L{home}/lib", f"-Wl,-rpath,{home}/lib"]
    subprocess.run([*command, "-lc10", "-ltorch_cpu"], cwd=folder, check=True)
    build_driver(folder)
