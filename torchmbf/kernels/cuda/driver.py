"""The calls of the CUDA driver API that load a kernel and launch it."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_uint, c_void_p
from typing import Any

from torchmbf.kernels.errors import NotFusableError

LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
# The prototypes of cuda.h, which also maps the names of the context's calls to their `_v2`.
_PROTOTYPES = {
    "cuInit": [c_uint],
    "cuDriverGetVersion": [c_void_p],
    "cuGetErrorName": [c_int, c_void_p],
    "cuDeviceGet": [c_void_p, c_int],
    "cuDevicePrimaryCtxRetain": [c_void_p, c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [c_void_p],
    "cuModuleLoadData": [c_void_p, c_char_p],
    "cuModuleGetFunction": [c_void_p, c_void_p, c_char_p],
    # The function; the grid, the block and the shared bytes; the stream, parameters and `extra`.
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p],
}


class CudaContext:
    """A device's primary context, which is the one that holds torch's memory and streams.

    It is retained, and its modules stay loaded, until the process ends.
    """

    def __init__(self, index: int) -> None:
        try:
            self._library = ctypes.CDLL(LIBRARY)
        except OSError as error:
            raise NotFusableError(f"the CUDA driver could not be loaded: {error}") from error
        for name, arguments in _PROTOTYPES.items():
            getattr(self._library, name).argtypes = arguments
        device, version, self._handle = c_int(), c_int(), c_void_p()
        self._call("cuInit", 0)
        self._call("cuDriverGetVersion", byref(version))
        self.version = version.value
        self._call("cuDeviceGet", byref(device), index)
        self._call("cuDevicePrimaryCtxRetain", byref(self._handle), device)

    def load(self, image: bytes, name: str) -> c_void_p:
        """The function of this name in a cubin."""
        module, function = c_void_p(), c_void_p()
        with self._current():
            self._call("cuModuleLoadData", byref(module), image)
            self._call("cuModuleGetFunction", byref(function), module, name.encode())
        return function

    def launch(
        self, function: c_void_p, blocks: int, threads: int, stream: int, call: ctypes.Structure
    ) -> None:
        """Queue a kernel of one parameter, which the driver copies before it returns."""
        parameters = (c_void_p * 1)(ctypes.addressof(call))
        sizes = (blocks, 1, 1, threads, 1, 1, 0)
        with self._current():
            self._call("cuLaunchKernel", function, *sizes, stream, parameters, None)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """A thread, such as autograd's, may have no context yet, or that of another device."""
        self._call("cuCtxPushCurrent_v2", self._handle)
        try:
            yield
        finally:
            self._library.cuCtxPopCurrent_v2(byref(c_void_p()))

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            text = c_char_p()
            self._library.cuGetErrorName(status, byref(text))
            reason = text.value.decode() if text.value else f"error {status}"
            raise NotFusableError(f"the CUDA driver's {name} failed with {reason}")
