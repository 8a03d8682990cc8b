"""NVIDIA's run-time compiler, which comes with torch's CUDA builds and needs no GPU."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import suppress
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchmbf.kernels.errors import NotFusableError

# The prototypes of nvrtc.h. Each returns 0 or the code of an error.
_PROTOTYPES = {
    "nvrtcVersion": [c_void_p, c_void_p],
    "nvrtcCreateProgram": [c_void_p, c_char_p, c_char_p, c_int, c_void_p, c_void_p],
    "nvrtcCompileProgram": [c_void_p, c_int, c_void_p],
    "nvrtcDestroyProgram": [c_void_p],
    **{
        f"nvrtcGet{part}{suffix}": [c_void_p, c_void_p]
        for part in ("CUBIN", "ProgramLog")
        for suffix in ("", "Size")
    },
}
_BUILTINS = "nvrtc-builtins64_*.dll" if sys.platform == "win32" else "libnvrtc-builtins.so.*"
# Hexadecimal floats need C++17. The assembler reports registers and spills if it is verbose.
_OPTIONS = ("--std=c++17", "--disable-warnings", "--ptxas-options=--verbose")


class Built(NamedTuple):
    """Machine code for one architecture, and what the compiler said of it."""

    image: bytes
    log: str


class Nvrtc:
    """A loaded NVRTC library."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        for name, arguments in _PROTOTYPES.items():
            getattr(library, name).argtypes = arguments
        library.nvrtcGetErrorString.restype = c_char_p
        major, minor = c_int(), c_int()
        self._call("nvrtcVersion", byref(major), byref(minor))
        self.version = f"{major.value}.{minor.value}"

    def build(self, text: str, architecture: str) -> Built:
        """Compile a source for an architecture such as `sm_80`."""
        program = c_void_p()
        self._call("nvrtcCreateProgram", byref(program), text.encode(), b"kernel.cu", 0, None, None)
        try:
            words = [word.encode() for word in (f"--gpu-architecture={architecture}", *_OPTIONS)]
            options = (c_char_p * len(words))(*words)
            status = self._library.nvrtcCompileProgram(program, len(words), options)
            log = self._read("ProgramLog", program).rstrip(b"\0").decode(errors="replace")
            if status:
                errors = [line for line in log.splitlines() if "error" in line]
                detail = (errors or [self._library.nvrtcGetErrorString(status).decode()])[0]
                raise NotFusableError(
                    f"NVRTC {self.version} cannot build it for {architecture}: {detail[:300]}"
                )
            return Built(self._read("CUBIN", program), log)
        finally:
            self._library.nvrtcDestroyProgram(byref(program))

    def _read(self, part: str, program: c_void_p) -> bytes:
        size = c_size_t()
        self._call(f"nvrtcGet{part}Size", program, byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        self._call(f"nvrtcGet{part}", program, buffer)
        return buffer.raw

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            reason = self._library.nvrtcGetErrorString(status).decode()
            raise NotFusableError(f"{name} failed with {reason}")


@cache
def find() -> Nvrtc:
    """The NVRTC of torch's own CUDA version, or with a CPU build of torch any that is installed."""
    majors = [torch.version.cuda.partition(".")[0]] if torch.version.cuda else ["13", "12"]
    for path in (path for major in majors for path in _candidates(major)):
        with suppress(OSError):
            # NVRTC opens these by name alone, which finds them only if they are loaded already.
            for builtins in path.parent.glob(_BUILTINS) if path.is_absolute() else ():
                ctypes.CDLL(str(builtins))
            return Nvrtc(ctypes.CDLL(str(path)))
    raise NotFusableError(
        f"NVRTC {' or '.join(majors)} was not found; it is in torch's CUDA builds, and in "
        "NVIDIA's package nvidia-cuda-nvrtc"
    )


def _candidates(major: str) -> Iterator[Path]:
    """NVIDIA's Python packages, torch's own libraries, and wherever the system's loader looks."""
    name = f"nvrtc64_{major}0_0.dll" if sys.platform == "win32" else f"libnvrtc.so.{major}"
    for folder in sys.path:
        for place in ("nvidia/*/lib", "torch/lib"):
            yield from sorted(Path(folder).absolute().glob(f"{place}/{name}"))
    yield Path(name)
